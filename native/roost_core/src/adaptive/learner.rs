//! What the shards of one cache share: the clock, the counts and the ranks.

use std::array::from_fn;
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::favor::Scales;
use super::forecast::{Forecast, Period};
use super::rates::{Counts, classes};
use super::usage::{AGES, ALL_AGES, CLASSES, REAL_WAIT, TURNOVER, Usage, age_step};
use crate::budget::Budget;
use crate::{Config, ForecastError, PolicyKind};

/// The clock counts in fractions of a tick.
const TICK_SHIFT: u32 = 24;
/// Waits are counted in fractions of a tick too.
pub const WAIT_UNITS: u32 = 16;

/// A larger cache counts only a share of what it sees, so that it seldom writes to shared counts.
const ENTRIES_COUNTED_IN_FULL: u64 = 2048;
const LONGEST_STRIDE: u64 = 256;

/// Evictions between updates of the ranks: few at first, then enough to spread the cost.
const PERIODS: (u64, u64) = (32, 4096);

/// A return moves the clock by this share of an eviction, so that time passes in a run of hits.
const RETURN_PACE: f32 = 0.5;
/// But only this many ticks past the last eviction: a cache that only hits becomes read-only.
const COASTING: u64 = 32;

/// A mark this far behind is in truth just ahead: another reader saw a later tick.
const AHEAD: u32 = 0xff00;

/// The size assumed of entries until there are some.
const TYPICAL_BYTES: f32 = 256.0;
/// An empty cache plans for no more entries than this, however high its bounds.
const MOST_PLANNED: u64 = 1 << 20;

pub(crate) struct Learner {
    tick: AtomicU32,
    /// One less than the power of two of returns that each counted one stands for.
    skipped: AtomicU32,
    /// Made at the first eviction.
    lessons: OnceLock<Box<Lessons>>,
    pub(super) scales: Scales,
    pub(super) budget: Arc<Budget>,
    pub(super) shards: u64,
    pub(super) history: Option<u64>,
    /// Under an exact policy only the history is used, and the marks are not ours.
    pub(super) owns_marks: bool,
    progress: CachePadded<Progress>,
}

#[derive(Default)]
struct Progress {
    time: AtomicU64,
    steps: AtomicU64,
    misses: AtomicU64,
    next_update: AtomicU64,
    /// The time at the last batch, and what each counted return adds to it.
    batch_time: AtomicU64,
    return_time: AtomicU64,
}

type Cells = [[AtomicU32; AGES]; CLASSES];

pub(super) struct Lessons {
    ranks: [[AtomicU16; ALL_AGES]; 2 * CLASSES],
    returns: Cells,
    waits: Cells,
    order: CachePadded<Order>,
    memory: Mutex<Memory>,
}

/// Tells loops from chance: in a loop, keys return in the order of their last use.
#[derive(Default)]
struct Order {
    /// The ticks of last use of the two latest keys that returned late.
    latest: AtomicU32,
    /// The late returns, and above them those that were in order.
    counts: AtomicU64,
}

struct Memory {
    counts: Counts,
    forecast: Forecast,
    /// The clock at the last update.
    time: u64,
    turnovers: f32,
}

impl Lessons {
    fn new(time: u64) -> Box<Lessons> {
        let cells = || from_fn(|_| from_fn(|_| AtomicU32::new(0)));
        let (counts, forecast) = (Counts::NONE, Forecast::default());
        let lessons = Box::new(Lessons {
            ranks: from_fn(|_| from_fn(|_| AtomicU16::new(0))),
            returns: cells(),
            waits: cells(),
            order: CachePadded::default(),
            memory: Mutex::new(Memory { counts, forecast, time, turnovers: 0.0 }),
        });
        lessons.publish(&lessons.memory.lock());
        lessons
    }

    /// The logarithm of the hits per tick to expect from keeping a key.
    #[inline]
    pub fn rank(&self, usage: Usage, age: u32) -> u32 {
        self.ranks[usage.rank_row()][age_step(age)].load(Relaxed).into()
    }

    #[inline]
    pub fn count_wait(&self, usage: Usage, now: u32, units: u32) {
        self.waits[usage.class()][age_step(usage.age(now)).min(AGES - 1)].fetch_add(units, Relaxed);
    }

    fn count_return(&self, usage: Usage, now: u32) {
        let age = usage.age(now);
        self.returns[usage.class()][age_step(age).min(AGES - 1)].fetch_add(1, Relaxed);
        if age >= REAL_WAIT && usage.level() == 0 {
            let (latest, last_use) = (self.order.latest.load(Relaxed), usage.0 as u16);
            let is_near = |other: u32| last_use.wrapping_sub(other as u16).wrapping_add(1) <= 2;
            let in_order = is_near(latest) | is_near(latest >> 16);
            self.order.latest.store(latest << 16 | u32::from(last_use), Relaxed);
            self.order.counts.fetch_add(u64::from(in_order) << 32 | 1, Relaxed);
        }
    }

    /// Empties the shared counts. One that lands in between is lost, which is cheaper than a swap.
    fn collect(&self) -> Counts {
        let drain = |cell: &AtomicU32| {
            let count = cell.load(Relaxed);
            cell.store(0, Relaxed);
            count as f32
        };
        let order = self.order.counts.swap(0, Relaxed);
        let (late, in_order) = (order as u32 as f32, (order >> 32) as f32);
        let mut counts = Counts { late, in_order, ..Counts::NONE };
        for class in classes() {
            counts.returns[class] = from_fn(|age| drain(&self.returns[class][age]));
            counts.waits[class] = from_fn(|age| drain(&self.waits[class][age]) / WAIT_UNITS as f32);
        }
        counts
    }

    fn publish(&self, memory: &Memory) {
        memory.counts.rank(memory.turnovers, |row, ranks| {
            self.ranks[row].iter().zip(ranks).for_each(|(cell, rank)| cell.store(rank, Relaxed));
        });
    }
}

impl Learner {
    pub fn new(config: &Config, budget: Arc<Budget>) -> Learner {
        Learner {
            tick: AtomicU32::new(0),
            skipped: AtomicU32::new(0),
            lessons: OnceLock::new(),
            scales: Scales::new(config),
            budget,
            shards: config.shard_count() as u64,
            history: config.history,
            owns_marks: config.policy == PolicyKind::Adaptive,
            progress: CachePadded::default(),
        }
    }

    #[inline]
    pub(super) fn now(&self) -> u32 {
        self.tick.load(Relaxed)
    }

    /// Records a hit. Runs beside other readers: when two race, one's use is lost.
    #[inline]
    pub fn hit(&self, mark: &AtomicU32, hash: u32) {
        let (usage, now) = (Usage(mark.load(Relaxed)), self.now());
        if !usage.is_current(now) {
            mark.store(self.after_hit(usage, hash, now).0, Relaxed);
        }
    }

    #[inline(never)]
    fn after_hit(&self, usage: Usage, hash: u32, now: u32) -> Usage {
        match usage.age(now) {
            0 | AHEAD.. => usage.in_burst(),
            _ => self.returned(usage, hash, now, true),
        }
    }

    /// The usage of a key that is asked for again, present or not.
    #[inline]
    pub(super) fn returned(&self, usage: Usage, hash: u32, now: u32, counts: bool) -> Usage {
        let luck = scramble(hash ^ now.wrapping_mul(0x9e37_79b9));
        if let Some(lessons) = self.lessons().filter(|_| counts && self.is_counted(luck >> 16)) {
            lessons.count_return(usage, now);
            self.coast();
        }
        usage.reused(now, luck)
    }

    fn coast(&self) {
        let Progress { time, batch_time, return_time, .. } = &*self.progress;
        if time.load(Relaxed).wrapping_sub(batch_time.load(Relaxed)) < COASTING << TICK_SHIFT {
            time.fetch_add(return_time.load(Relaxed), Relaxed);
            self.show_time();
        }
    }

    #[inline]
    pub(super) fn is_counted(&self, luck: u32) -> bool {
        luck & self.skipped.load(Relaxed) == 0
    }

    #[inline]
    pub(super) fn lessons(&self) -> Option<&Lessons> {
        self.lessons.get().map(|lessons| &**lessons)
    }

    #[inline]
    pub(super) fn start_learning(&self) -> &Lessons {
        self.lessons.get_or_init(|| {
            let time = self.progress.time.load(Relaxed);
            self.progress.batch_time.store(time, Relaxed);
            Lessons::new(time)
        })
    }

    /// How many entries a full cache holds, going by the present ones.
    pub(super) fn capacity(&self) -> u64 {
        let (used, limits) = (self.budget.used(), self.budget.limits());
        let mean_bytes = (used.bytes as f32 + TYPICAL_BYTES) / (used.entries + 1) as f32;
        let fitting = limits.entries.min((limits.bytes as f32 / mean_bytes) as u64);
        fitting.min(MOST_PLANNED.max(4 * used.entries)).max(used.entries).max(1)
    }

    /// Until the first eviction, the clock shows how full the cache has been.
    pub(super) fn follow_filling(&self) {
        let (used, limits) = (self.budget.used(), self.budget.limits());
        let share = |used: u64, limit: u64| (used as f32 / limit as f32).min(1.0);
        let fill = share(used.entries, limits.entries).max(share(used.bytes, limits.bytes));
        let time = u64::from((fill * TURNOVER as f32) as u32) << TICK_SHIFT;
        if time > self.progress.time.load(Relaxed) {
            self.progress.time.fetch_max(time, Relaxed);
            self.show_time();
        }
    }

    fn show_time(&self) {
        let tick = (self.progress.time.load(Relaxed) >> TICK_SHIFT) as u32;
        let is_later = |shown: u32| (tick.wrapping_sub(shown) as i32 > 0).then_some(tick);
        let _ = self.tick.fetch_update(Relaxed, Relaxed, is_later);
    }

    /// Moves the clock by a shard's latest `steps`, and updates the ranks if that is due.
    /// Gives the ticks since the last batch of any shard.
    pub(super) fn advance(&self, steps: u32, misses: u64, capacity: u64) -> f32 {
        let step_time = (u64::from(TURNOVER) << TICK_SHIFT) / capacity.max(TURNOVER.into());
        let stride = u64::from(self.skipped.load(Relaxed)) + 1;
        self.progress
            .return_time
            .store(((step_time * stride) as f32 * RETURN_PACE) as u64, Relaxed);
        let taken = step_time * u64::from(steps);
        let time = self.progress.time.fetch_add(taken, Relaxed).wrapping_add(taken);
        let elapsed = time.wrapping_sub(self.progress.batch_time.swap(time, Relaxed)) as i64;
        self.progress.misses.fetch_add(misses, Relaxed);
        self.show_time();
        let steps = self.progress.steps.fetch_add(steps.into(), Relaxed);
        if steps >= self.progress.next_update.load(Relaxed)
            && let Some(lessons) = self.lessons()
            && let Some(mut memory) = lessons.memory.try_lock()
        {
            let period = ((steps + capacity) / 32).clamp(PERIODS.0, PERIODS.1).max(capacity / 16);
            self.progress.next_update.store(steps + period, Relaxed);
            self.update(lessons, &mut memory, capacity);
        }
        elapsed.max(0) as f32 / (1u64 << TICK_SHIFT) as f32
    }

    #[inline(never)]
    fn update(&self, lessons: &Lessons, memory: &mut Memory, capacity: u64) {
        let time = self.progress.time.load(Relaxed);
        let elapsed = time.wrapping_sub(std::mem::replace(&mut memory.time, time));
        let ticks = elapsed as f32 / (1 << TICK_SHIFT) as f32;
        let stride = self.skipped.load(Relaxed) + 1;
        let period = Period {
            turnovers: ticks / TURNOVER as f32,
            room: ticks * capacity as f32 / stride as f32,
            stride,
            misses: self.progress.misses.swap(0, Relaxed),
        };
        let fresh = lessons.collect();
        memory.forecast.add(&fresh, &period, |class, age| lessons.ranks[class][age].load(Relaxed));
        memory.counts.absorb(&fresh, period.turnovers);
        memory.turnovers += period.turnovers;
        lessons.publish(memory);
        let stride = (capacity / ENTRIES_COUNTED_IN_FULL).clamp(1, LONGEST_STRIDE);
        self.skipped.store((1 << stride.ilog2()) - 1, Relaxed);
    }

    /// The hit ratios to expect at 0.5, 1, 2 and 4 times the size, given the reads so far.
    pub fn forecast(&self, hits: u64, misses: u64) -> Result<[(f64, f64); 4], ForecastError> {
        let lessons = self.lessons().ok_or(ForecastError::NotEnoughData)?;
        lessons.memory.lock().forecast.hit_ratios(hits, misses)
    }

    /// Starts the forecast afresh for a new size, given the reads so far.
    pub fn resized(&self, hits: u64, misses: u64) {
        if let Some(lessons) = self.lessons() {
            lessons.memory.lock().forecast = Forecast::after(hits, misses);
        }
    }
}

/// Spreads a number's bits.
#[inline]
pub(super) fn scramble(number: u32) -> u32 {
    let product = u64::from(number).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    ((product ^ product >> 29).wrapping_mul(0x94d0_49bb_1331_11eb) >> 32) as u32
}
