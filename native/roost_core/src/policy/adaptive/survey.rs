//! Picks a victim from the entries that an eviction looks at, in one shard or in several.

use std::sync::atomic::Ordering::Relaxed;

use super::guard::{LEAST_STAY, Protection, Writes};
use super::learner::{Learner, Model};
use super::usage::Usage;
use crate::table::Table;
use crate::{Entry, Shared};

/// A candidate for eviction is one number, the first to leave lowest, that ends with its hash.
pub type Candidate = u64;
const WORTH_SHIFT: u32 = 46;
pub const NOBODY: Candidate = u64::MAX;

/// The use level that a flood of writes does not displace.
const WELL_USED: u32 = 2;
/// Nor does it displace entries this many times smaller than the mean.
const TINY_SHARE: u64 = 8;

/// The least entries in a sample. Whole groups are read, so it is about half as many again.
const SAMPLE: usize = 16;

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
    tiny_bytes: u64,
    limits: Protection,
    /// The entries that are not protected, by worth and then by youth.
    pub(super) by_worth: Lowest,
    /// All the entries, by youth and then by use level.
    pub(super) by_age: Lowest,
    /// The shards of the first by worth and of the first by age.
    shards: [usize; 2],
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
        let is_flood = short_of_bytes && limits.writes == Writes::Flood;
        let used = is_flood.then(|| learner.budget.used());
        let tiny_bytes = used.map_or(0, |used| used.bytes / used.entries.max(1) / TINY_SHARE);
        Survey {
            learner,
            model,
            now,
            short_of_bytes,
            tiny_bytes,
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
        u64::from(worth) << WORTH_SHIFT | u64::from(!age & 0x3fff) << 32 | u64::from(entry.hash)
    }

    #[inline(always)]
    fn offer<S: Shared>(&mut self, entry: &Entry<S>) {
        let usage = Usage(entry.mark.load(Relaxed));
        let mut age = usage.age(self.now) + 1;
        let mut is_protected = self.is_protected(usage);
        match self.limits.writes {
            Writes::Flood if usage.level() >= WELL_USED || self.is_tiny(entry) => {
                (age, is_protected) = (0, true)
            }
            Writes::UsedOnce if usage.is_written() && usage.level() == 1 => age += age / 2,
            _ => {}
        }
        let order = u64::from(!age & 0xffff) << 8 | u64::from(usage.level());
        self.by_age.offer(order << 32 | u64::from(entry.hash));
        if !is_protected {
            self.by_worth.offer(self.worth(entry, usage));
        }
    }

    #[inline]
    fn is_tiny<S: Shared>(&self, entry: &Entry<S>) -> bool {
        self.short_of_bytes && self.learner.scales.size(entry) < self.tiny_bytes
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
        let usage = Usage(entry.mark.load(Relaxed));
        if self.limits.writes == Writes::Flood {
            usage.is_unused()
                && 4 * usage.age(self.now) >= 3 * self.limits.horizon
                && !self.is_tiny(entry)
        } else {
            !self.is_protected(usage)
                && self.worth(entry, usage) >> WORTH_SHIFT <= victim >> WORTH_SHIFT
        }
    }

    /// About how many entries it has looked at.
    pub fn seen(&self) -> usize {
        self.seen
    }

    /// The entry of least worth among those that are not protected, or else the oldest.
    #[inline]
    pub fn verdict(&self) -> Option<Verdict> {
        let is_by_age = self.by_worth.0 == NOBODY;
        let victim = if is_by_age { self.by_age.0 } else { self.by_worth.0 };
        (victim != NOBODY).then(|| Verdict {
            shard: self.shards[usize::from(is_by_age)],
            hash: victim as u32,
            is_by_age,
            is_doubtful: is_by_age && !self.is_near_horizon(victim),
        })
    }

    /// Whether a candidate by age is about as old as the entries that LRU would evict.
    #[inline]
    pub(super) fn is_near_horizon(&self, candidate: Candidate) -> bool {
        let (age, horizon) = (age_of(candidate), self.limits.horizon);
        if self.limits.is_behind {
            // Keys may be returning just before LRU would evict them.
            return 50 * age > 49 * horizon;
        }
        let eighths = if self.limits.writes == Writes::Flood { 3 } else { 7 };
        8 * age > eighths * horizon + 8
    }
}

/// Of a candidate by age.
#[inline]
fn age_of(candidate: Candidate) -> u32 {
    u32::from(!(candidate >> 40) as u16)
}
