//! Decides which entries the ranks may not evict, so that the policy does no worse than LRU.
//!
//! An entry that was *written*, not loaded after a miss, may be a session or a counter that nothing
//! can load again. It is protected up to the `horizon`. A loaded entry is protected for a share of
//! that, the *caution*, which rises with each hit that the ranks lose against LRU and falls with
//! each that they gain.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::horizon::{self, Evicted};
use super::usage::{TURNOVER, Usage};

/// Entries are protected a little past the horizon, which is only an estimate, and a hit counts as
/// a gain only past that.
const MARGIN: f32 = 1.05;

/// The caution of a new cache. More would cost the start of a loop, which is the part to keep.
const FIRST_CAUTION: f32 = 0.2;
/// The ranks always decide among the oldest tenth, where a sample is too rough to follow LRU
/// anyway.
const MOST_CAUTION: f32 = 0.9;
/// How far caution moves when as many hits are lost or gained as the cache has entries.
const CAUTION_GAIN: f32 = 8.0;
/// Past gains take it this far below zero, so that a short bad spell changes nothing.
const MOST_CREDIT: f32 = 2.0;
/// A lost entry that is not stored again counts as this many more lost hits.
const UNREFILLED_COST: f32 = 40.0;
const REFILL_TICKS: f32 = 4.0;
/// A miss that LRU has too counts as this share of a gain, or full caution would never end.
const HOPE: f32 = 0.02;

/// The share of the cache from which written entries that were never used are a flood.
const FLOOD_SHARE: f32 = 0.6;
/// The first uses, with next to no second ones, that show written entries to be used once.
const LEAST_FIRST_USES: f32 = 16.0;

/// The history matches a stranger in fewer lookups than this.
const FALSE_MATCHES: f32 = 1.0 / 400.0;

/// How written entries are being used.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Writes {
    Ordinary = 0,
    /// Entries that were never used fill over half of the cache, and none has been used late.
    Flood = 1,
    /// They are used once, and then never again.
    UsedOnce = 2,
}

/// What holds for the evictions of one moment.
#[derive(Clone, Copy)]
pub struct Protection {
    pub horizon: u32,
    /// The age up to which an entry is protected if it was loaded, and if it was written.
    pub protected: [u32; 2],
    pub writes: Writes,
}

/// The counted events since the last review.
#[derive(Clone, Copy)]
enum Event {
    Miss,
    /// A hit that LRU would have missed, and a miss that it would have hit.
    Gain,
    Loss,
    /// A key that was such a loss is stored again.
    Refill,
    /// A miss that LRU would have had too, of a key that is remembered.
    LateMiss,
    /// Uses of written entries: the first, the second, and either of those late in the horizon.
    FirstUse,
    SecondUse,
    LateUse,
}

const EVENTS: usize = Event::LateUse as usize + 1;

/// A few entries at one moment, as shares of their room.
pub struct Census {
    past_horizon: f32,
    written_unused: f32,
}

impl Census {
    /// Each entry comes with its room.
    pub fn of(entries: &[(Usage, f32)], now: u32, horizon: u32) -> Census {
        let room = |counts: &dyn Fn(Usage) -> bool| {
            entries.iter().filter(|it| counts(it.0)).map(|it| it.1).sum::<f32>()
        };
        let all = room(&|_| true).max(1.0);
        Census {
            past_horizon: room(&|usage| usage.age(now) > horizon) / all,
            written_unused: room(&|usage| usage.is_written() && usage.is_unused()) / all,
        }
    }
}

struct State {
    horizon: f32,
    caution: f32,
    unrefilled: f32,
    unused_share: f32,
    first_uses: f32,
    second_uses: f32,
    late_uses: f32,
}

pub struct Guard {
    horizon: AtomicU32,
    protected: [AtomicU32; 2],
    writes: AtomicU32,
    counts_hits: bool,
    events: CachePadded<[AtomicU32; EVENTS]>,
    state: Mutex<State>,
}

impl Guard {
    /// Caution rises only if the policy `counts_hits`, since other aims give up hits on purpose.
    pub fn new(counts_hits: bool) -> Guard {
        let state = State {
            horizon: 1.0,
            caution: FIRST_CAUTION,
            unrefilled: 0.0,
            unused_share: 0.0,
            first_uses: 0.0,
            second_uses: 0.0,
            late_uses: 0.0,
        };
        Guard {
            horizon: 1.into(),
            protected: [TURNOVER.into(), TURNOVER.into()],
            writes: 0.into(),
            counts_hits,
            events: CachePadded::default(),
            state: Mutex::new(state),
        }
    }

    #[inline]
    pub fn horizon(&self) -> u32 {
        self.horizon.load(Relaxed)
    }

    #[inline]
    pub fn limits(&self) -> Protection {
        let writes = [Writes::Ordinary, Writes::Flood, Writes::UsedOnce];
        Protection {
            horizon: self.horizon(),
            protected: self.protected.each_ref().map(|age| age.load(Relaxed)),
            writes: writes[self.writes.load(Relaxed) as usize % writes.len()],
        }
    }

    #[inline]
    fn count(&self, event: Event, has_happened: bool) {
        if has_happened {
            self.events[event as usize].fetch_add(1, Relaxed);
        }
    }

    pub fn count_miss(&self) {
        self.count(Event::Miss, true);
    }

    pub fn count_refill(&self, age: u32) {
        self.count(Event::Refill, age <= self.horizon());
    }

    pub fn count_return(&self, usage: Usage, age: u32, is_hit: bool) {
        let horizon = self.horizon();
        self.count(Event::Gain, is_hit && age as f32 > horizon as f32 * MARGIN);
        self.count(Event::Loss, !is_hit && age <= horizon);
        self.count(Event::LateMiss, !is_hit && age > horizon);
        if usage.is_written() && usage.level() < 2 && age <= horizon {
            self.count(if usage.is_unused() { Event::FirstUse } else { Event::SecondUse }, true);
            self.count(Event::LateUse, 3 * age > horizon);
        }
    }

    /// Takes in a census that stands for `ticks`. Each counted event stands for `share` of the
    /// cache.
    pub fn review(
        &self,
        census: Census,
        evicted: Option<&Evicted>,
        now: u32,
        ticks: f32,
        share: f32,
    ) {
        let Some(mut state) = self.state.try_lock() else { return };
        let events = self.events.each_ref().map(|count| count.swap(0, Relaxed) as f32);
        let evicted = evicted.map_or(0.0, |it| it.share_under(self.horizon(), now));
        state.horizon = horizon::corrected(state.horizon, census.past_horizon, evicted, ticks);
        state.adjust_caution(&events, ticks, share, self.counts_hits);
        let writes = state.classify_writes(&events, census.written_unused, ticks);

        let written = state.horizon * MARGIN + 2.0;
        self.horizon.store(state.horizon as u32, Relaxed);
        self.protected[0].store((written * state.caution) as u32, Relaxed);
        self.protected[1].store(written as u32, Relaxed);
        self.writes.store(writes as u32, Relaxed);
    }
}

impl State {
    fn adjust_caution(&mut self, events: &[f32; EVENTS], ticks: f32, share: f32, may_rise: bool) {
        let of = |event: Event| events[event as usize];
        self.unrefilled = (self.unrefilled + of(Event::Loss) - of(Event::Refill)).max(0.0);
        // A refill comes a moment after its miss, so a few are always awaited.
        let overdue = (self.unrefilled - 2.0).max(0.0) * (ticks / REFILL_TICKS).min(1.0);
        self.unrefilled -= overdue;
        let lost = of(Event::Loss) + UNREFILLED_COST * overdue;
        let lost = if may_rise { lost - of(Event::Miss) * FALSE_MATCHES } else { 0.0 };
        let gained = of(Event::Gain) + HOPE * of(Event::LateMiss);
        // Where most of the traffic is writes, few reads are a large share of all reads.
        let share = share / (1.1 - self.unused_share);
        self.caution = (self.caution + CAUTION_GAIN * (lost - gained) * share)
            .clamp(-MOST_CREDIT, MOST_CAUTION);
    }

    fn classify_writes(&mut self, events: &[f32; EVENTS], unused_share: f32, ticks: f32) -> Writes {
        let of = |event: Event| events[event as usize];
        let kept = |turnovers: f32| 1.0 / (1.0 + ticks / (turnovers * TURNOVER as f32));
        self.unused_share += (unused_share - self.unused_share) * (1.0 - kept(0.125));
        self.first_uses = self.first_uses * kept(4.0) + of(Event::FirstUse);
        self.second_uses = self.second_uses * kept(4.0) + of(Event::SecondUse);
        let late_uses = of(Event::LateUse) - of(Event::Miss) * FALSE_MATCHES;
        self.late_uses = (self.late_uses * kept(16.0) + late_uses).max(0.0);
        if self.unused_share > FLOOD_SHARE && self.late_uses < 1.5 && self.caution <= FIRST_CAUTION
        {
            Writes::Flood
        } else if self.first_uses > LEAST_FIRST_USES && self.second_uses < self.first_uses / 64.0 {
            Writes::UsedOnce
        } else {
            Writes::Ordinary
        }
    }
}
