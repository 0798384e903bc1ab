//! The default policy: evicts the entry that will earn the least for the room it takes.
//!
//! Each key has a `usage`, which puts it in a class and gives its age. The `history` keeps the
//! usage of evicted keys. The `learner` counts, for each class and age, how long keys wait and how
//! many return, present or not; `rates` turns that into ranks and `forecast` into the hit ratios
//! of other sizes. An eviction takes the lowest rank in a sample, scaled by what to `favor`.
//!
//! Time is counted in evictions, so a cache that has room neither ages nor learns.

mod favor;
mod forecast;
mod history;
mod learner;
mod rates;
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
use learner::{Lessons, WAIT_UNITS, scramble};
use usage::{TURNOVER, Usage};

const REMEMBERED_PER_ENTRY: u64 = 4;

/// The least entries in a sample. Whole groups are read, so it is about half as many again.
const SAMPLE: usize = 16;
/// Steps of the golden ratio cover the table more evenly than random samples do.
const GOLDEN_STEP: u32 = 0x9e37_79b9;
/// A newcomer that ranks below the last sample goes without a new one, this many times in a row.
const MOST_UNSAMPLED: u32 = 3;

/// A new entry is looked at once, when it is the oldest of the newest 1 in this many.
const NEWCOMER_SHARE: usize = 256;
/// It loses half a doubling of rank then: between equals, the one that has already waited stays.
const NEWCOMER_HANDICAP: u64 = 128 << WORTH_SHIFT;

/// The most evictions that a shard keeps to itself before it moves the shared clock.
const LARGEST_BATCH: u64 = 16;

/// The census holds ages down to this, far from where a mark's tick would wrap.
const OLDEST: u32 = 128 * TURNOVER;

/// A candidate for eviction is one number, lowest first: its worth, its youth and its hash.
type Candidate = u64;
const WORTH_SHIFT: u32 = 46;
const NOBODY: Candidate = u64::MAX;

/// One shard's part of the policy.
pub(crate) struct Adaptive {
    learner: Arc<Learner>,
    history: History,
    /// The hashes of the newest entries, oldest first.
    newcomers: VecDeque<u32>,
    /// The lowest candidate that the last eviction left.
    runner_up: Candidate,
    unsampled: u32,
    /// Whether the byte bound is the one that forces evictions.
    short_of_bytes: bool,
    /// Evictions and refusals since the last batch, and how many make the next.
    steps: u32,
    batch: u32,
    misses: u64,
    draws: u32,
    /// Where the last sample was taken.
    hand: u32,
}

/// Values entries at one moment.
struct Judge<'a> {
    learner: &'a Learner,
    lessons: &'a Lessons,
    now: u32,
    short_of_bytes: bool,
}

impl Judge<'_> {
    #[inline(always)]
    fn candidate<S: Shared>(&self, entry: &Entry<S>) -> Candidate {
        let (usage, scales) = (Usage(entry.mark.load(Relaxed)), &self.learner.scales);
        let age = usage.age(self.now);
        let mut worth = self.lessons.rank(usage, age);
        if !scales.are_level() {
            worth += scales.value(usage);
        }
        if self.short_of_bytes {
            worth += scales.smallness(entry);
        }
        u64::from(worth) << WORTH_SHIFT | u64::from(!age & 0x3fff) << 32 | u64::from(entry.hash)
    }
}

/// The two lowest candidates so far.
struct Lowest(Candidate, Candidate);

impl Lowest {
    #[inline(always)]
    fn offer(&mut self, candidate: Candidate) {
        // One entry may be offered twice.
        let other = if candidate == self.0 { NOBODY } else { self.0.max(candidate) };
        (self.0, self.1) = (self.0.min(candidate), self.1.min(other));
    }
}

impl Adaptive {
    pub fn new(learner: Arc<Learner>, shard: usize) -> Adaptive {
        Adaptive {
            learner,
            history: History::default(),
            newcomers: VecDeque::new(),
            runner_up: NOBODY,
            unsampled: 0,
            short_of_bytes: false,
            steps: 0,
            batch: 0,
            misses: 0,
            hand: 0,
            draws: (shard as u32) << 24,
        }
    }

    /// Whether the history knows this absent key. If not, it does from now on.
    pub fn seen_before<S: Shared>(&mut self, hash: u32, table: &Table<S>) -> bool {
        let is_known = self.history.contains(hash);
        if !is_known {
            self.misses += 1;
            self.step(table);
            let now = self.learner.now();
            let refused = Absent { usage: Usage::new(now, 1), for_lack_of_room: true };
            self.history.remember(hash, refused, now);
        }
        is_known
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

    /// Does all that touches shared state or follows the cache's size.
    #[inline(never)]
    fn finish_batch<S: Shared>(&mut self, table: &Table<S>) {
        let capacity = self.learner.capacity();
        let remembered = self.learner.history.unwrap_or(capacity * REMEMBERED_PER_ENTRY);
        self.history.fit(remembered.div_ceil(self.learner.shards));
        self.note_shortage();
        // The census looks back, so it takes the time from before the clock moves.
        let now = self.learner.now();
        let ticks = self.learner.advance(self.steps, self.misses, capacity);
        self.take_census(table, now, ticks * capacity as f32);
        (self.steps, self.misses) = (0, 0);
        self.batch = (capacity / u64::from(2 * TURNOVER)).clamp(1, LARGEST_BATCH) as u32;
    }

    fn note_shortage(&mut self) {
        let (used, limits) = (self.learner.budget.used(), self.learner.budget.limits());
        let product = |a: u64, b: u64| u128::from(a) * u128::from(b);
        self.short_of_bytes =
            product(used.bytes, limits.entries) > product(used.entries, limits.bytes);
    }

    /// Estimates where keys spent the time of this batch, from a few present and absent ones.
    fn take_census<S: Shared>(&mut self, table: &Table<S>, now: u32, waited: f32) {
        let (position, luck) = (self.draw(), self.draw());
        let lessons = self.learner.lessons().filter(|_| self.learner.is_counted(luck));
        match lessons {
            None => self.history.sweep(now, self.steps, |_| {}),
            Some(lessons) => self.history.sweep(now, self.steps, |absent| {
                if absent.for_lack_of_room {
                    lessons.count_wait(absent.usage, now, ROUND * WAIT_UNITS);
                }
            }),
        }
        if !self.learner.owns_marks {
            return;
        }
        let mut present = smallvec::SmallVec::<[Usage; 16]>::new();
        table.sample(position, 1, |_, entry| {
            let usage = Usage(entry.mark.load(Relaxed));
            if usage.age(now) > OLDEST {
                entry.mark.store(usage.at(now.wrapping_sub(OLDEST)).0, Relaxed);
            }
            present.push(usage);
        });
        if let Some(lessons) = lessons {
            let waited = (waited * WAIT_UNITS as f32) as u32;
            for &usage in &present {
                lessons.count_wait(usage, now, waited / present.len() as u32);
            }
        }
    }
}

impl Policy for Adaptive {
    #[inline]
    fn admit<S: Shared>(&mut self, arrival: Arrival, table: &Table<S>) -> u32 {
        let (learner, hash) = (&*self.learner, arrival.hash);
        let is_filling = learner.lessons().is_none();
        if !is_filling {
            // Admissions that evict nothing must not grow the queue without end.
            if self.newcomers.len() > 2 * (table.len() / NEWCOMER_SHARE) + 4 {
                self.newcomers.pop_front();
            }
            self.newcomers.push_back(hash);
        } else if table.len() < 1024 || self.misses.is_multiple_of(16) {
            learner.follow_filling();
        }
        self.misses += 1;
        let now = learner.now();
        let usage = match (self.history.take(hash, now), arrival.uses) {
            (_, Some(uses)) => Usage::new(now, uses),
            (Some(absent), _) => learner.returned(absent.usage, hash, now, absent.for_lack_of_room),
            (None, None) => Usage::new(now, 1),
        };
        // The first fill counts as proven: if it is the start of a loop, it is the part to keep.
        usage.proven(is_filling).weighing(learner.scales.weigh(arrival, None)).0
    }

    /// A write makes an entry young, but is no sign that it will be read.
    #[inline]
    fn rewrite(&mut self, mark: u32, arrival: Arrival) -> u32 {
        let weight = self.learner.scales.weigh(arrival, Some(Usage(mark).weight()));
        Usage(mark).at(self.learner.now()).weighing(weight).0
    }

    fn read(&mut self, mark: &AtomicU32) {
        let luck = self.draw();
        self.learner.hit(mark, luck);
    }

    #[inline]
    fn victim<S: Shared>(&mut self, table: &Table<S>, spared: Option<Place>) -> Option<Place> {
        if self.batch == 0 {
            self.note_shortage();
        }

        let (learner, short_of_bytes) = (&*self.learner, self.short_of_bytes);
        let judge = Judge {
            learner,
            lessons: learner.start_learning(),
            now: learner.now(),
            short_of_bytes,
        };
        let spared = spared.map_or(std::ptr::null(), |place| table.get(place));
        let find = |hash: u32| table.find(hash, |entry| !std::ptr::eq(entry, spared));

        let is_due = self.newcomers.len() >= table.len() / NEWCOMER_SHARE;
        let newcomer = is_due.then(|| self.newcomers.pop_front()).flatten().and_then(find);
        let mut lowest = Lowest(NOBODY, NOBODY);
        if let Some((place, entry)) = newcomer {
            lowest.0 =
                judge.candidate(entry).saturating_sub(NEWCOMER_HANDICAP) | u64::from(entry.hash);
            if lowest.0 < self.runner_up && self.unsampled < MOST_UNSAMPLED {
                self.unsampled += 1;
                return Some(place);
            }
        }
        if let Some((_, entry)) = find(self.runner_up as u32) {
            lowest.offer(judge.candidate(entry));
        }
        self.hand = self.hand.wrapping_add(GOLDEN_STEP);
        table.sample(self.hand, SAMPLE, |_, entry| {
            if !std::ptr::eq(entry, spared) {
                lowest.offer(judge.candidate(entry));
            }
        });
        (self.runner_up, self.unsampled) = (lowest.1, 0);
        self.history.prefetch(lowest.0 as u32);
        self.history.prefetch(lowest.1 as u32);
        table.prefetch_sample(self.hand.wrapping_add(GOLDEN_STEP));
        find(lowest.0 as u32).map(|(place, _)| place)
    }

    #[inline]
    fn forget<S: Shared>(&mut self, hash: u32, mark: u32, cause: Cause, table: &Table<S>) {
        let for_lack_of_room = cause == Cause::Evicted;
        if for_lack_of_room {
            self.step(table);
        }
        if self.history.is_open() {
            let absent = Absent { usage: Usage(mark), for_lack_of_room };
            self.history.remember(hash, absent, self.learner.now());
        }
    }

    fn standing(&self, mark: u32) -> Standing {
        let usage = Usage(mark);
        let age = usage.age(self.learner.now());
        let hits_per_tick = match self.learner.lessons() {
            Some(lessons) => f32::from_bits(lessons.rank(usage, age) << 15),
            None => (usage.uses() + usage.class() as u64 % 2) as f32 / (age + TURNOVER) as f32,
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
