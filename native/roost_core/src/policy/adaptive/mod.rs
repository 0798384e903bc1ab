//! The default policy: evicts the entry that will earn the least for the room it takes.
//!
//! Each key has a `usage`, which puts it in a class and gives its age. The `history` keeps the
//! usage of evicted keys. The `learner` counts, for each class and age, how long keys wait and how
//! many return, present or not; `rates` turns that into ranks and `forecast` into the hit ratios
//! of other sizes. An eviction takes a `survey` of a few entries, and the lowest rank among them,
//! scaled by what to `favor`. The `shadow` says which keys LRU would hold, and the `guard` protects
//! more of those the more hits the ranks lose against it.
//!
//! Time is counted in new entries and returns. Nothing is learned before the first eviction.

mod favor;
mod forecast;
mod guard;
mod history;
mod learner;
mod misses;
mod rates;
mod shadow;
mod survey;
#[cfg(test)]
mod tests;
mod usage;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::policy::{Arrival, Policy, Standing};
use crate::table::{Place, Table};
use crate::{Cause, Entry, Score, Shared};
use history::{Absent, History, ROUND};
pub(crate) use learner::Learner;
use learner::{luck_of, scramble};
use misses::RecentMisses;
use survey::{Candidate, LEAST_TO_CHOOSE_AMONG, NOBODY, Survey, Verdict};
use usage::{OLDEST, TURNOVER, Usage};

const REMEMBERED_PER_ENTRY: u64 = 4;

/// Steps of the golden ratio cover the table more evenly than random samples do.
const GOLDEN_STEP: u32 = 0x9e37_79b9;
/// A newcomer that ranks below the last sample goes without a new one, this many times in a row.
const MOST_UNSAMPLED: u32 = 3;

/// A new entry is looked at once, when it is the oldest of the newest 1 in this many.
const NEWCOMER_SHARE: usize = 256;

/// The most evictions that a shard keeps to itself before it moves the shared clock.
const LARGEST_BATCH: u64 = 16;

/// One shard's part of the policy.
pub(crate) struct Adaptive {
    learner: Arc<Learner>,
    history: History,
    recent_misses: RecentMisses,
    /// The hashes of the newest loaded entries, oldest first.
    newcomers: VecDeque<u32>,
    /// The best candidates that the last sample left: by worth, and by age if its victim went by
    /// age.
    runner_up: Candidate,
    next_oldest: Candidate,
    last_victim: Candidate,
    unsampled: u32,
    /// Whether the byte bound is the one that forces evictions.
    short_of_bytes: bool,
    /// Evictions, refusals and other new entries since the last batch, and how many make the next.
    steps: u32,
    batch: u32,
    /// Whether an eviction has taken the step of the next new entry.
    has_evicted: bool,
    misses: u64,
    /// Since the last look at whether the clock has stalled.
    rewrites: usize,
    draws: u32,
    /// Where the last sample was taken.
    hand: u32,
}

impl Adaptive {
    pub fn new(learner: Arc<Learner>, shard: usize) -> Adaptive {
        Adaptive {
            learner,
            history: History::default(),
            recent_misses: RecentMisses::default(),
            newcomers: VecDeque::new(),
            runner_up: NOBODY,
            next_oldest: NOBODY,
            last_victim: Candidate::default(),
            unsampled: 0,
            short_of_bytes: false,
            steps: 0,
            batch: 0,
            has_evicted: false,
            misses: 0,
            rewrites: 0,
            hand: 0,
            draws: (shard as u32) << 24,
        }
    }

    /// A read has missed, whether or not the key will be stored again. Safe beside other readers.
    #[inline]
    pub fn missed(&self, hash: u32) {
        if self.recent_misses.note(hash) {
            self.count_miss(hash);
        }
    }

    #[inline]
    fn count_miss(&self, hash: u32) {
        let (learner, now) = (&*self.learner, self.learner.now());
        if self.history.is_open() && learner.is_counted(luck_of(hash, now) >> 16) {
            self.count_sampled_miss(hash, now);
        }
    }

    #[cold]
    fn count_sampled_miss(&self, hash: u32, now: u32) {
        self.learner.guard.count_miss();
        if let Some(absent) = self.history.peek(hash).filter(|it| it.for_lack_of_room) {
            self.learner.count_return(absent.usage, now, false);
        }
    }

    /// A key is read in order to be removed.
    pub fn taken<S: Shared>(&self, hash: u32, entry: Option<&Entry<S>>) {
        match entry {
            Some(entry) => self.learner.hit(entry),
            None => self.count_miss(hash),
        }
    }

    /// Whether the history knows this absent key. If not, it does from now on.
    pub fn seen_before<S: Shared>(&mut self, hash: u32, table: &Table<S>) -> bool {
        let is_known = self.history.contains(hash);
        if !is_known {
            self.misses += 1;
            self.fit_history();
            self.step(table);
            let now = self.learner.now();
            let refused = Absent { usage: Usage::new(now, 1), for_lack_of_room: false };
            self.history.remember(hash, refused, now);
        }
        is_known
    }

    /// A key of `table` got a new value.
    #[inline]
    pub fn rewritten<S: Shared>(&mut self, table: &Table<S>) {
        self.rewrites += 1;
        if self.rewrites > table.len() / 16 + 64 {
            self.rewrites = 0;
            self.learner.set_restoring(false);
            self.learner.tick_if_stalled(table, 6);
        }
    }

    /// A key is about to be admitted.
    #[inline]
    pub fn expect(&mut self, hash: u32) {
        self.history.prefetch(hash);
    }

    /// Moves a slice of the history to new blocks. Gives the page to go on from.
    pub fn relocate(&mut self, from: usize, bytes: u64) -> Option<usize> {
        self.history.relocate(from, bytes)
    }

    pub fn history_bytes(&self) -> u64 {
        self.history.bytes()
    }

    /// How many absent keys the history holds.
    pub fn remembered(&self) -> u64 {
        self.history.len()
    }

    #[inline]
    fn draw(&mut self) -> u32 {
        self.draws = self.draws.wrapping_add(1);
        scramble(self.draws)
    }

    #[inline]
    fn step<S: Shared>(&mut self, table: &Table<S>) {
        self.steps += 1;
        if self.steps >= self.batch {
            self.finish_batch(table);
        }
    }

    fn fit_history(&mut self) {
        let remembered =
            self.learner.history.unwrap_or(self.learner.capacity() * REMEMBERED_PER_ENTRY);
        self.history.fit(remembered.div_ceil(self.learner.shards));
    }

    /// Does all that touches shared state or follows the cache's size.
    #[inline(never)]
    fn finish_batch<S: Shared>(&mut self, table: &Table<S>) {
        let capacity = self.learner.capacity();
        if self.history.is_open() {
            self.fit_history();
        }
        self.short_of_bytes = self.learner.follow_bound();
        // The census looks back, so it takes the time from before the clock moves.
        let now = self.learner.now();
        let ticks = self.learner.advance(self.steps, self.misses, capacity);
        self.take_census(table, now, ticks, capacity as f32);
        if let Some(model) = self.learner.model() {
            model.shadow.trim(self.learner.now());
        }
        (self.steps, self.misses) = (0, 0);
        let shared_by = u64::from(TURNOVER) * self.learner.shards.max(8) / 4;
        self.batch = (capacity / shared_by).clamp(1, LARGEST_BATCH) as u32;
    }

    /// Estimates where keys spent the `ticks` of this batch, from a few present and absent ones.
    fn take_census<S: Shared>(&mut self, table: &Table<S>, now: u32, ticks: f32, capacity: f32) {
        let (position, luck) = (self.draw(), self.draw());
        let (learner, short_of_bytes) = (&*self.learner, self.short_of_bytes);
        let model = learner.model().filter(|_| learner.is_counted(luck));
        match model {
            None => self.history.sweep(now, self.steps, |_| {}),
            Some(model) => self.history.sweep(now, self.steps, |absent| {
                if absent.for_lack_of_room {
                    model.count_wait(absent.usage, now, ROUND);
                }
            }),
        }
        if !learner.owns_marks {
            return;
        }
        let mut present = smallvec::SmallVec::<[(Usage, f32); 16]>::new();
        table.sample(position, 1, |_, entry| {
            let usage = Usage::of(entry);
            if usage.age(now) > OLDEST {
                entry.mark.store(usage.at(now.wrapping_sub(OLDEST)).into_bits(), Relaxed);
            }
            present.push((
                usage,
                if short_of_bytes { learner.scales.size(entry) as f32 } else { 1.0 },
            ));
        });
        if let Some(model) = model {
            let waited = (ticks * capacity / present.len() as f32).round() as u32;
            for &(usage, _) in &present {
                model.count_wait(usage, now, waited);
            }
        }
        if learner.is_counted(luck) && !present.is_empty() {
            let unused = present.iter().filter(|it| it.0.is_written() && it.0.is_unused());
            let all = present.iter().map(|it| it.1).sum::<f32>().max(1.0);
            let (unused, stride) =
                (unused.map(|it| it.1).sum::<f32>() / all, learner.stride() as f32);
            learner.guard.review(unused, ticks * stride, stride / capacity);
        }
    }

    /// The victim, unless a look at other shards may find a much better one.
    #[inline]
    pub fn sure_victim<S: Shared>(
        &mut self,
        table: &Table<S>,
        spared: Option<Place>,
    ) -> Option<Place> {
        if table.len() < LEAST_TO_CHOOSE_AMONG && self.learner.shards > 1 {
            return None;
        }
        self.choose(table, spared).filter(|&(_, is_doubtful)| !is_doubtful).map(|(place, _)| place)
    }

    /// The victim, and whether it is doubtful.
    #[inline]
    fn choose<S: Shared>(
        &mut self,
        table: &Table<S>,
        spared: Option<Place>,
    ) -> Option<(Place, bool)> {
        let model = self.learner.start_learning(table);
        let mut survey = Survey::new(&self.learner, model, self.short_of_bytes);
        let spared = spared.map_or(std::ptr::null(), |place| table.get(place));
        let is_spared = |entry: &Entry<S>| std::ptr::eq(entry, spared);
        let find = |hash: u32| table.find(hash, |entry| !is_spared(entry));

        let is_due = self.newcomers.len() >= (table.len() / NEWCOMER_SHARE).max(2);
        let newcomer = is_due.then(|| self.newcomers.pop_front()).flatten().and_then(find);
        let newcomer = newcomer.map(|(place, entry)| (place, entry, Usage::of(entry)));
        if let Some((place, entry, usage)) = newcomer.filter(|it| !survey.is_protected(it.2)) {
            let worth = survey.worth(entry, usage);
            survey.by_worth.0 = worth;
            if worth < self.runner_up
                && self.next_oldest == NOBODY
                && self.unsampled < MOST_UNSAMPLED
            {
                self.unsampled += 1;
                return Some((place, false));
            }
        }
        // A runner-up that is as good a victim as the last one also saves a sample.
        if self.unsampled == 0
            && survey.by_worth.0 == NOBODY
            && let Some((place, entry)) = find(self.runner_up.min(self.next_oldest).hash())
            && survey.is_as_good(entry, self.last_victim)
        {
            (self.runner_up, self.next_oldest, self.unsampled) = (NOBODY, NOBODY, 1);
            return Some((place, false));
        }
        self.hand = self.hand.wrapping_add(GOLDEN_STEP);
        let known =
            [self.runner_up, self.next_oldest].map(|it| (it != NOBODY).then_some(it.hash()));
        survey.look(0, table, self.hand, known, is_spared);
        let Verdict { hash, is_by_age, is_doubtful, .. } = survey.verdict()?;
        (self.runner_up, self.next_oldest) = match is_by_age {
            true => (survey.by_worth.0, survey.by_age.1),
            false => (survey.by_worth.1, NOBODY),
        };
        (self.unsampled, self.last_victim) =
            (0, if is_by_age { Candidate::default() } else { survey.by_worth.0 });
        self.history.prefetch(hash);
        self.history.prefetch(self.runner_up.min(self.next_oldest).hash());
        table.prefetch_sample(self.hand.wrapping_add(GOLDEN_STEP));
        find(hash).map(|(place, _)| (place, is_doubtful))
    }

    /// Whether a write is of something that the application may be unable to load again.
    #[inline]
    fn is_written(&mut self, arrival: Arrival) -> bool {
        let has_missed = self.recent_misses.take(arrival.hash);
        arrival.is_conditional || !(has_missed || arrival.origin.load_micros().is_some())
    }
}

impl Policy for Adaptive {
    #[inline]
    fn admit<S: Shared>(&mut self, arrival: Arrival, table: &Table<S>) -> u32 {
        let (hash, is_written) = (arrival.hash, self.is_written(arrival));
        // Restored entries are all of one age, so that their uses decide among them.
        self.learner.set_restoring(arrival.origin.is_restored());
        if !std::mem::take(&mut self.has_evicted) && !arrival.origin.is_restored() {
            self.step(table);
        }
        if arrival.is_conditional {
            self.count_miss(hash);
        }
        if !is_written && self.history.is_open() {
            // Admissions that evict nothing must not grow the queue without end.
            if self.newcomers.len() > 2 * (table.len() / NEWCOMER_SHARE) + 4 {
                self.newcomers.pop_front();
            }
            self.newcomers.push_back(hash);
        }
        self.misses += 1;
        let now = self.learner.now();
        let absent = self.history.take(hash, now);
        let evicted = absent.filter(|it| it.for_lack_of_room).map(|it| it.usage);
        self.learner.renew(hash, || arrival.size, evicted, now);
        let usage = match (absent, arrival.origin.saved_uses()) {
            (_, Some(uses)) => Usage::new(now, uses),
            (Some(absent), _) if is_written && !arrival.is_conditional => absent.usage.at(now),
            (Some(absent), _) => absent.usage.reused(now, luck_of(hash, now)),
            (None, None) => Usage::new(now, 1),
        };
        // The first loads count as proven: if they are the start of a loop, they are the part to
        // keep.
        let is_proven = self.learner.model().is_none() && !is_written;
        usage
            .with_is_proven(is_proven)
            .with_is_written(is_written)
            .with_weight(self.learner.scales.weigh(arrival, None))
            .into_bits()
    }

    /// A write makes an entry young. Unless it also reads the entry, it is no sign of a read.
    #[inline]
    fn rewrite(&mut self, mark: u32, arrival: Arrival) -> u32 {
        let (mut usage, now) = (Usage::from_bits(mark), self.learner.now());
        self.learner.renew(arrival.hash, || arrival.size, Some(usage), now);
        if arrival.is_conditional {
            usage = self.learner.after_hit(usage, arrival.hash, now);
        }
        let weight = self.learner.scales.weigh(arrival, Some(usage.weight()));
        let is_written = self.is_written(arrival) || usage.is_written();
        arrival
            .origin
            .saved_uses()
            .map_or(usage.at(now), |uses| Usage::new(now, uses))
            .with_is_written(is_written)
            .with_weight(weight)
            .into_bits()
    }

    fn read(&mut self, mark: &AtomicU32) {
        let luck = self.draw();
        let usage =
            self.learner.after_hit(Usage::from_bits(mark.load(Relaxed)), luck, self.learner.now());
        mark.store(usage.into_bits(), Relaxed);
    }

    fn victim<S: Shared>(&mut self, table: &Table<S>, spared: Option<Place>) -> Option<Place> {
        self.choose(table, spared).map(|(place, _)| place)
    }

    #[inline]
    fn forget<S: Shared>(&mut self, gone: &Entry<S>, size: u64, cause: Cause, table: &Table<S>) {
        let (usage, for_lack_of_room) = (Usage::of(gone), cause == Cause::Evicted);
        if for_lack_of_room {
            if !self.history.is_open() {
                self.fit_history();
                self.short_of_bytes = self.learner.follow_bound();
            }
            self.has_evicted = true;
            if !self.learner.is_restoring() {
                self.step(table);
            }
        } else if let Some(model) = self.learner.model() {
            let now = self.learner.now();
            model.shadow.add(-self.learner.units(gone.hash, || size), usage.age(now), now);
        }
        if self.history.is_open() {
            self.history.remember(
                gone.hash,
                Absent { usage, for_lack_of_room },
                self.learner.now(),
            );
        }
    }

    fn standing(&self, mark: u32) -> Standing {
        let usage = Usage::from_bits(mark);
        let age = usage.age(self.learner.now());
        let hits_per_tick = match self.learner.model() {
            Some(model) => f32::from_bits(model.rank(usage, age) << 15),
            None => {
                (usage.uses() + u64::from(usage.is_in_burst())) as f32 / (age + TURNOVER) as f32
            }
        };
        let score = hits_per_tick * (self.learner.scales.value(usage) as f32 / 256.0).exp2();
        Standing {
            tier: None,
            score: Score::Rank(score),
            tiebreak: !u64::from(age),
            uses: usage.uses(),
        }
    }
}
