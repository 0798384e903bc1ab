//! What the shards of one cache share: the clock, the counts and the ranks.

use std::array::from_fn;
use std::ops::Deref;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::GOLDEN_STEP;
use super::favor::Scales;
use super::forecast::{Forecast, Period};
use super::guard::Guard;
use super::rates::{Counts, classes};
use super::shadow::{Shadow, WHOLE, units_of};
use super::survey::Survey;
use super::usage::{
    AGES, ALL_AGES, CLASSES, OLDEST, REAL_WAIT, TURNOVER, Usage, WHOLE_LEVELS, age_step,
};
use crate::memory::budget::Budget;
use crate::shard::Shard;
use crate::table::Table;
use crate::{Config, Entry, Favor, PolicyKind, Shared};

/// The clock counts in fractions of a tick.
const TICK_SHIFT: u32 = 24;

/// Evictions between updates of the ranks: few at first, then enough to spread the cost.
const PERIODS: (u64, u64) = (32, 4096);

/// Until the first eviction, a turnover is at most this many times the present entries.
const ROOMY_SPAN: u64 = 4;

/// The size assumed of entries until there are some.
const TYPICAL_BYTES: f32 = 256.0;
/// An empty cache plans for no more entries than this, however high its bounds.
const MOST_PLANNED: u64 = 1 << 20;

pub(crate) struct Learner {
    tick: AtomicU32,
    /// A cache larger than the shadow counts only one event in a *stride*, so that it seldom writes
    /// to shared counts. This is one less than that power of two.
    skipped: AtomicU32,
    /// Whether the latest new entry came from a snapshot.
    restoring: AtomicBool,
    /// The shadow's units for an entry and for each of its bytes, as floats. One is zero.
    room_rates: [AtomicU32; 2],
    /// Made at the first eviction.
    model: OnceLock<Box<Model>>,
    pub(super) scales: Scales,
    pub(super) guard: Guard,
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
    surveys: AtomicU32,
}

type Cells = [[AtomicU32; AGES]; CLASSES];

pub(super) struct Model {
    ranks: [[AtomicU16; ALL_AGES]; 2 * CLASSES],
    spent_rank: AtomicU16,
    returns: Cells,
    waits: Cells,
    order: CachePadded<LoopDetector>,
    pub shadow: Shadow,
    memory: Mutex<Memory>,
}

/// Tells loops from chance: in a loop, keys return in the order of their last use.
#[derive(Default)]
struct LoopDetector {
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
}

impl Model {
    fn new(time: u64) -> Box<Model> {
        let cells = || from_fn(|_| from_fn(|_| AtomicU32::new(0)));
        let (counts, forecast) = (Counts::default(), Forecast::default());
        let model = Box::new(Model {
            ranks: from_fn(|_| from_fn(|_| AtomicU16::new(0))),
            spent_rank: AtomicU16::new(0),
            returns: cells(),
            waits: cells(),
            order: CachePadded::default(),
            shadow: Shadow::new((time >> TICK_SHIFT) as u32),
            memory: Mutex::new(Memory { counts, forecast, time }),
        });
        model.publish(&model.memory.lock());
        model
    }

    /// The logarithm of the hits per tick to expect from keeping a key.
    #[inline]
    pub fn rank(&self, usage: Usage, age: u32) -> u32 {
        self.ranks[usage.rank_row()][age_step(age)].load(Relaxed).into()
    }

    /// Whether such keys earn under half the mean of all keys, leaving out any trust in loops.
    #[inline]
    pub fn is_spent(&self, usage: Usage, age: u32) -> bool {
        self.ranks[usage.class()][age_step(age)].load(Relaxed) < self.spent_rank.load(Relaxed)
    }

    #[inline]
    pub fn count_wait(&self, usage: Usage, now: u32, ticks: u32) {
        self.waits[usage.class()][age_step(usage.age(now)).min(AGES - 1)].fetch_add(ticks, Relaxed);
    }

    fn count_return(&self, usage: Usage, now: u32) {
        let age = usage.age(now);
        self.returns[usage.class()][age_step(age).min(AGES - 1)].fetch_add(1, Relaxed);
        if age >= REAL_WAIT && usage.level() == 0 {
            let (latest, last_use) = (self.order.latest.load(Relaxed), usage.tick() as u16);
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
        let mut counts = Counts { late, in_order, ..Counts::default() };
        for class in classes() {
            counts.returns[class] = from_fn(|age| drain(&self.returns[class][age]));
            counts.waits[class] = from_fn(|age| drain(&self.waits[class][age]));
        }
        counts
    }

    fn publish(&self, memory: &Memory) {
        self.spent_rank.store(memory.counts.spent_rank(), Relaxed);
        memory.counts.rank(|row, ranks| {
            self.ranks[row].iter().zip(ranks).for_each(|(cell, rank)| cell.store(rank, Relaxed));
        });
    }
}

impl Learner {
    pub fn new(config: &Config, budget: Arc<Budget>) -> Learner {
        Learner {
            tick: AtomicU32::new(0),
            skipped: AtomicU32::new(0),
            restoring: AtomicBool::new(false),
            room_rates: Default::default(),
            model: OnceLock::new(),
            scales: Scales::new(config),
            guard: Guard::new(config.favor == Favor::Hits),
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

    #[inline]
    pub(super) fn is_restoring(&self) -> bool {
        self.restoring.load(Relaxed)
    }

    #[inline]
    pub(super) fn set_restoring(&self, is_restoring: bool) {
        if self.is_restoring() != is_restoring {
            self.restoring.store(is_restoring, Relaxed);
        }
    }

    /// Records a hit. Runs beside other readers: when two race, one's use is lost.
    #[inline]
    pub fn hit<S: Shared>(&self, entry: &Entry<S>) {
        let (usage, now) = (Usage::of(entry), self.now());
        if !usage.is_current(now) {
            self.record_hit(entry, usage, now);
        }
    }

    #[inline(never)]
    fn record_hit<S: Shared>(&self, entry: &Entry<S>, usage: Usage, now: u32) {
        entry.mark.store(self.after_hit(usage, entry.hash, now).into_bits(), Relaxed);
        // LRU would not get back a written entry that it had lost.
        let is_lost = |model: &Model| usage.age(now) > model.shadow.horizon(now);
        if !(usage.is_written() && self.model().is_some_and(is_lost)) {
            self.renew(entry.hash, || self.scales.size(entry), Some(usage), now);
        }
    }

    /// Tells the shadow that a key is used `now`, and was last used as in `former`.
    #[inline]
    pub(super) fn renew(&self, hash: u32, size: impl Fn() -> u64, former: Option<Usage>, now: u32) {
        let Some(Model { shadow, .. }) = self.model() else { return };
        let age = former.map_or(OLDEST, |usage| usage.age(now));
        if age > 0 {
            let units = self.units(hash, size);
            shadow.add(-units, age, now);
            shadow.add(units, 0, now);
        }
    }

    /// The room that a key takes in the shadow.
    #[inline]
    pub(super) fn units(&self, hash: u32, size: impl Fn() -> u64) -> i16 {
        let rate = |index: usize| f32::from_bits(self.room_rates[index].load(Relaxed));
        units_of(if rate(1) > 0.0 { rate(1) * size() as i64 as f32 } else { rate(0) }, hash)
    }

    #[inline]
    pub(super) fn after_hit(&self, usage: Usage, hash: u32, now: u32) -> Usage {
        match usage.age(now) {
            // The clock of a cache with room may stand still, and its uses are to count all the
            // same.
            0 if usage.level() < WHOLE_LEVELS && self.model().is_none() => usage.reused(now, 0),
            0 => usage.with_is_in_burst(true),
            _ => {
                let luck = luck_of(hash, now);
                if self.is_counted(luck >> 16) {
                    self.count_return(usage, now, true);
                }
                usage.reused(now, luck)
            }
        }
    }

    /// A key is asked for again, present or not.
    #[inline]
    pub(super) fn count_return(&self, usage: Usage, now: u32, is_hit: bool) {
        if let Some(model) = self.model() {
            model.count_return(usage, now);
            self.guard.count_return(usage, usage.age(now), model.shadow.horizon(now), is_hit);
            self.coast();
        }
    }

    /// A survey over several shards, and a random number for it. `shard` locks one of them, which
    /// only the first eviction needs.
    pub fn start_survey<S: Shared, G: Deref<Target = Shard<S>>>(
        &self,
        shard: impl FnOnce() -> G,
    ) -> (Survey<'_>, u32) {
        let luck = scramble(self.progress.surveys.fetch_add(1, Relaxed));
        let model = self.model().unwrap_or_else(|| self.make_model(&shard().table));
        (Survey::new(self, model, self.is_short_of_bytes()), luck)
    }

    /// Whether the byte bound is the one that forces evictions.
    pub(super) fn is_short_of_bytes(&self) -> bool {
        let (used, limits) = (self.budget.used(), self.budget.limits());
        let product = |a: u64, b: u64| u128::from(a) * u128::from(b);
        product(used.bytes, limits.entries) > product(used.entries, limits.bytes)
    }

    /// How many events each counted one stands for.
    pub(super) fn stride(&self) -> u32 {
        self.skipped.load(Relaxed) + 1
    }

    /// Follows the bound that forces evictions, and says whether that is the one in bytes.
    pub(super) fn follow_bound(&self) -> bool {
        let (limits, short_of_bytes) = (self.budget.limits(), self.is_short_of_bytes());
        let rates = match short_of_bytes {
            true => [0.0, WHOLE / limits.bytes as f32],
            false => [WHOLE / limits.entries as f32, 0.0],
        };
        for (shared, rate) in self.room_rates.iter().zip(rates.map(f32::to_bits)) {
            if shared.load(Relaxed) != rate {
                shared.store(rate, Relaxed);
            }
        }
        short_of_bytes
    }

    /// A return moves the clock as a new entry does, so that time passes in a run of hits. But only
    /// for one turnover past the last new entry: a cache that only hits becomes read-only.
    fn coast(&self) {
        let Progress { time, batch_time, return_time, .. } = &*self.progress;
        let coasted = time.load(Relaxed).wrapping_sub(batch_time.load(Relaxed)) >> TICK_SHIFT;
        if coasted < TURNOVER.into() {
            time.fetch_add(return_time.load(Relaxed), Relaxed);
            self.show_time();
        }
    }

    #[inline]
    pub(super) fn is_counted(&self, luck: u32) -> bool {
        luck & self.skipped.load(Relaxed) == 0
    }

    #[inline]
    pub(super) fn model(&self) -> Option<&Model> {
        self.model.get().map(|model| &**model)
    }

    /// The model, which the first eviction makes. The entries of its `table` stand for all.
    #[inline]
    pub(super) fn start_learning<S: Shared>(&self, table: &Table<S>) -> &Model {
        self.model().unwrap_or_else(|| self.make_model(table))
    }

    #[cold]
    fn make_model<S: Shared>(&self, table: &Table<S>) -> &Model {
        self.follow_bound();
        self.model.get_or_init(|| {
            let (time, now) = (self.progress.time.load(Relaxed), self.now());
            self.progress.batch_time.store(time, Relaxed);
            let (model, mut ages) = (Model::new(time), Vec::new());
            table.sample(0, WHOLE as usize, |_, entry| {
                ages.push(Usage::of(entry).age(now));
            });
            for &age in ages.iter().cycle().take(WHOLE as usize) {
                model.shadow.add(1, age, now);
            }
            model.shadow.trim(now);
            model
        })
    }

    /// How many entries a full cache holds, going by the present ones.
    pub(super) fn capacity(&self) -> u64 {
        let (used, limits) = (self.budget.used(), self.budget.limits());
        let mean_bytes = (used.bytes as f32 + TYPICAL_BYTES) / (used.entries + 1) as f32;
        let fitting = limits.entries.min((limits.bytes as f32 / mean_bytes) as u64);
        fitting.min(MOST_PLANNED.max(ROOMY_SPAN * used.entries)).max(used.entries).max(1)
    }

    /// Only new entries move the clock far, so in a long run of hits and rewrites all the entries
    /// in use come to be of one age. A tick then lets those that stay in use draw ahead. It comes
    /// when `one_in` so many entries were used in the present tick.
    pub fn tick_if_stalled<S: Shared>(&self, table: &Table<S>, one_in: u32) {
        let (now, mut seen, mut current) = (self.now(), 0, 0);
        let position = scramble(self.progress.surveys.fetch_add(1, Relaxed));
        table.sample(position, 32, |_, entry| {
            seen += 1;
            current += u32::from(Usage::of(entry).age(now) == 0);
        });
        if self.owns_marks && !self.is_restoring() && seen > 0 && one_in * current >= seen {
            self.progress.time.fetch_add(1 << TICK_SHIFT, Relaxed);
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
        // A cache with room may be shrunk, and must then tell its new entries from its old ones.
        let span = match self.model() {
            None => capacity.min(ROOMY_SPAN * self.budget.used().entries),
            Some(_) => capacity,
        };
        let step_time = (u64::from(TURNOVER) << TICK_SHIFT) / span.max(TURNOVER.into());
        self.progress.return_time.store(step_time * u64::from(self.stride()), Relaxed);
        let taken = step_time * u64::from(steps);
        let time = self.progress.time.fetch_add(taken, Relaxed).wrapping_add(taken);
        let elapsed = time.wrapping_sub(self.progress.batch_time.swap(time, Relaxed)) as i64;
        self.progress.misses.fetch_add(misses, Relaxed);
        self.show_time();
        let steps = self.progress.steps.fetch_add(steps.into(), Relaxed);
        if steps >= self.progress.next_update.load(Relaxed)
            && let Some(model) = self.model()
            && let Some(mut memory) = model.memory.try_lock()
        {
            let period = ((steps + capacity) / 32).clamp(PERIODS.0, PERIODS.1).max(capacity / 16);
            self.progress.next_update.store(steps + period, Relaxed);
            self.update(model, &mut memory, capacity);
        }
        elapsed.max(0) as f32 / (1u64 << TICK_SHIFT) as f32
    }

    #[inline(never)]
    fn update(&self, model: &Model, memory: &mut Memory, capacity: u64) {
        let time = self.progress.time.load(Relaxed);
        let elapsed = time.wrapping_sub(std::mem::replace(&mut memory.time, time));
        let ticks = elapsed as f32 / (1 << TICK_SHIFT) as f32;
        let stride = self.stride();
        let period = Period {
            turnovers: ticks / TURNOVER as f32,
            room: ticks * capacity as f32 / stride as f32,
            stride,
            misses: self.progress.misses.swap(0, Relaxed),
        };
        let fresh = model.collect();
        memory.forecast.add(&fresh, &period, |class, age| model.ranks[class][age].load(Relaxed));
        memory.counts.absorb(&fresh, period.turnovers);
        model.publish(memory);
        let stride = (capacity / WHOLE as u64).clamp(1, u16::MAX.into());
        self.skipped.store((1 << stride.ilog2()) - 1, Relaxed);
    }

    /// Nothing until the first eviction.
    pub fn change_forecast<R>(&self, change: impl FnOnce(&mut Forecast) -> R) -> Option<R> {
        self.model().map(|model| change(&mut model.memory.lock().forecast))
    }
}

/// A random number that is the same for one key within one tick.
#[inline]
pub(super) fn luck_of(hash: u32, now: u32) -> u32 {
    scramble(hash ^ now.wrapping_mul(GOLDEN_STEP))
}

/// Spreads a number's bits.
#[inline]
pub(super) fn scramble(number: u32) -> u32 {
    let product = u64::from(number).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    ((product ^ product >> 29).wrapping_mul(0x94d0_49bb_1331_11eb) >> 32) as u32
}
