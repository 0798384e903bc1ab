//! Picks a victim from the entries that an eviction looks at, in one shard or in several.

use bitfield_struct::bitfield;

use super::guard::{LEAST_STAY, Protection};
use super::learner::{Learner, Model};
use super::usage::Usage;
use crate::table::Table;
use crate::{Entry, Shared};

/// An entry that might be evicted, as one number. The lowest is the first to leave.
#[bitfield(u64)]
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Candidate {
    pub hash: u32,
    #[bits(14)]
    tiebreak: u32,
    #[bits(18)]
    score: u32,
}

pub const NOBODY: Candidate = Candidate(u64::MAX);

impl Candidate {
    #[inline(always)]
    fn of(hash: u32, score: u32, tiebreak: u32) -> Candidate {
        // Both are cut to size, since `NOBODY` has every bit of each.
        let (score, tiebreak) = (score & NOBODY.score(), tiebreak & NOBODY.tiebreak());
        Candidate::new().with_hash(hash).with_score(score).with_tiebreak(tiebreak)
    }

    /// Of a candidate by age.
    #[inline]
    fn age(self) -> u32 {
        NOBODY.score() - self.score()
    }
}

/// The use level that a flood of writes does not displace.
const WELL_USED: u32 = 2;

/// The least entries in a sample. Whole groups are read, so it is about half as many again.
const SAMPLE: usize = 16;
/// A shard with fewer entries than this leaves the choice to a wider look, at as many.
pub const LEAST_TO_CHOOSE_AMONG: usize = 4 * SAMPLE;

/// A sample finds the oldest entries to within about one part in this many of their age.
pub const LEEWAY: u32 = 8;

/// The two lowest candidates so far.
#[derive(Clone, Copy)]
pub struct Lowest(pub Candidate, pub Candidate);

impl Lowest {
    #[inline(always)]
    fn offer(&mut self, candidate: Candidate) {
        // One entry may be offered twice.
        let other = if candidate == self.0 { NOBODY } else { self.0.max(candidate) };
        (self.0, self.1) = (self.0.min(candidate), self.1.min(other));
    }
}

#[derive(Clone)]
pub(crate) struct Survey<'a> {
    learner: &'a Learner,
    model: &'a Model,
    now: u32,
    short_of_bytes: bool,
    limits: Protection,
    /// The entries that are not protected, by worth and then by youth.
    pub(super) by_worth: Lowest,
    /// The others, by youth and then by use level. They count only while `by_worth` has none.
    pub(super) by_age: Lowest,
    /// The shards of the first by worth and of the first by age.
    shards: [usize; 2],
    /// About how many entries it has looked at.
    seen: usize,
}

pub(crate) struct Verdict {
    pub shard: usize,
    pub hash: u32,
    /// It is protected, and leaves only because it is the oldest.
    pub is_by_age: bool,
    /// It is also well short of the horizon, so a wider look may find a better one.
    pub is_doubtful: bool,
}

impl<'a> Survey<'a> {
    #[inline]
    pub(super) fn new(learner: &'a Learner, model: &'a Model, short_of_bytes: bool) -> Survey<'a> {
        let now = learner.now();
        let mut limits = learner.guard.limits(model.shadow.horizon(now));
        if short_of_bytes {
            limits.protected[0] = limits.protected[0].max(LEAST_STAY);
        }
        Survey {
            learner,
            model,
            now,
            short_of_bytes,
            limits,
            by_worth: Lowest(NOBODY, NOBODY),
            by_age: Lowest(NOBODY, NOBODY),
            shards: [0; 2],
            seen: 0,
        }
    }

    #[inline(always)]
    pub(super) fn is_protected(&self, usage: Usage) -> bool {
        usage.age(self.now) < self.limits.protected[usize::from(usage.is_written())]
    }

    #[inline(always)]
    pub(super) fn worth<S: Shared>(&self, entry: &Entry<S>, usage: Usage) -> Candidate {
        let (age, scales) = (usage.age(self.now), &self.learner.scales);
        let mut worth = self.model.rank(usage, age);
        if !scales.are_level() {
            worth += scales.value(usage);
        }
        if self.short_of_bytes {
            worth += scales.smallness(entry);
        }
        Candidate::of(entry.hash, worth, !age)
    }

    #[inline(always)]
    fn offer<S: Shared>(&mut self, entry: &Entry<S>) {
        let usage = Usage::of(entry);
        let outlasts_flood = self.limits.is_flood && usage.level() >= WELL_USED;
        if !outlasts_flood && !self.is_protected(usage) {
            self.by_worth.offer(self.worth(entry, usage));
        } else if self.by_worth.0 == NOBODY {
            let age = if outlasts_flood { 0 } else { self.felt_age(usage) };
            self.by_age.offer(Candidate::of(entry.hash, !age, usage.level()));
        }
    }

    /// A spent entry makes way for those that are about to be used, which a sample might take.
    #[inline(always)]
    fn felt_age(&self, usage: Usage) -> u32 {
        let age = usage.age(self.now);
        if self.is_spent(usage, age) { age + age / LEEWAY } else { age }
    }

    /// A written entry is owed its first use, however rare those are.
    #[inline(always)]
    fn is_spent(&self, usage: Usage, age: u32) -> bool {
        !(usage.is_written() && usage.is_unused()) && self.model.is_spent(usage, age)
    }

    /// Looks at the entries with the `known` hashes, and at a sample from `position`.
    #[inline]
    pub fn look<S: Shared>(
        &mut self,
        shard: usize,
        table: &Table<S>,
        position: u32,
        known: [Option<u32>; 2],
        is_spared: impl Fn(&Entry<S>) -> bool,
    ) {
        let before = [self.by_worth.0, self.by_age.0];
        let find = |hash: u32| table.find(hash, |entry| !is_spared(entry));
        for (_, entry) in known.into_iter().flatten().filter_map(find) {
            self.offer(entry);
        }
        // A copy stays in registers, where `self` would be written for each entry.
        let mut copy = self.clone();
        table.sample(
            position,
            SAMPLE,
            #[inline(always)]
            |_, entry| {
                if !is_spared(entry) {
                    copy.offer(entry);
                }
            },
        );
        (self.by_worth, self.by_age) = (copy.by_worth, copy.by_age);
        self.seen += table.len().min(SAMPLE);
        if self.by_worth.0 != before[0] {
            self.shards[0] = shard;
        }
        if self.by_age.0 != before[1] {
            self.shards[1] = shard;
        }
    }

    /// Whether an entry is worth no more than an earlier `victim`, or is among the oldest of a
    /// flood.
    #[inline]
    pub(super) fn is_as_good<S: Shared>(&self, entry: &Entry<S>, victim: Candidate) -> bool {
        let usage = Usage::of(entry);
        if self.limits.is_flood {
            usage.is_unused() && 4 * usage.age(self.now) >= 3 * self.limits.horizon
        } else {
            !self.is_protected(usage) && self.worth(entry, usage).score() <= victim.score()
        }
    }

    /// Whether a wider look may end. It goes on for twice as long while the victim is doubtful.
    pub fn has_seen_enough(&self) -> bool {
        let is_doubtful = self.verdict().is_none_or(|verdict| verdict.is_doubtful);
        self.seen >= LEAST_TO_CHOOSE_AMONG << u32::from(is_doubtful)
    }

    /// The entry of least worth among those that are not protected, or else the oldest.
    #[inline]
    pub fn verdict(&self) -> Option<Verdict> {
        let is_by_age = self.by_worth.0 == NOBODY;
        let victim = if is_by_age { self.by_age.0 } else { self.by_worth.0 };
        (victim != NOBODY).then(|| Verdict {
            shard: self.shards[usize::from(is_by_age)],
            hash: victim.hash(),
            is_by_age,
            is_doubtful: is_by_age && !self.is_near_horizon(victim),
        })
    }

    /// Whether a candidate by age is about as old as the entries that LRU would evict.
    #[inline]
    fn is_near_horizon(&self, candidate: Candidate) -> bool {
        let horizon = self.limits.horizon;
        let leeway = match (self.limits.is_behind, self.limits.is_flood) {
            // Keys may be returning just before LRU would evict them.
            (true, _) => 0,
            (false, false) => horizon / LEEWAY,
            // The well-used entries that it keeps take room from the others.
            (false, true) => horizon * 5 / 8,
        };
        candidate.age() + leeway >= horizon
    }
}
