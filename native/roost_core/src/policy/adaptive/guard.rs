//! Decides which entries the ranks may not evict, so that the policy stays close to LRU.
//!
//! An entry that was *written*, not loaded after a miss, may be a session or a counter that nothing
//! can load again. It is protected up to the horizon of the `shadow`. A loaded entry is protected
//! for a share of that, the *caution*, which rises with each hit that is lost against the shadow
//! and falls with each that is gained. From a caution of 1 on, the policy evicts by age alone.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::usage::{TURNOVER, Usage};

/// Protection lasts this many horizons, since the shadow follows only a sample of the keys.
const MARGIN: f32 = 1.05;
/// And this many ticks more. Where size counts against an entry, they are the least that any is
/// protected for, or a large one would leave at the next write.
pub const LEAST_STAY: u32 = 2;

/// The caution of a new cache. More would cost the start of a loop, which is the part to keep.
const FIRST_CAUTION: f32 = 0.2;
/// How far caution moves when as many hits are lost or gained as the cache has entries. Faster, it
/// would follow chance.
const CAUTION_GAIN: f32 = 8.0;
/// Below 0 it is credit, so that a short bad spell changes nothing. Above 1 it is debt, so that
/// ranks that have failed wait before their next try.
const CAUTION_RANGE: (f32, f32) = (-2.0, 1.7);
/// Evicting by age gains nothing, so the debt would stand for ever. A remembered key that LRU
/// misses too pays off this share of a hit, which is also about what the next tries cost.
const HOPE: f32 = 0.01;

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
    /// Whether the policy has lost so many hits to LRU that it evicts by age alone.
    pub is_behind: bool,
    pub writes: Writes,
}

/// The counted events since the last review.
#[derive(Clone, Copy)]
enum Event {
    Miss,
    /// A hit that LRU would have missed, and a miss that it would have hit.
    Gain,
    Loss,
    /// A miss that LRU would have had too, of a key that is remembered.
    LateMiss,
    /// Uses of written entries: the first, the second, and either of those late in the horizon.
    FirstUse,
    SecondUse,
    LateUse,
}

const EVENTS: usize = Event::LateUse as usize + 1;

#[derive(Default)]
struct WriteCounts {
    unused_share: f32,
    first_uses: f32,
    second_uses: f32,
    late_uses: f32,
}

pub struct Guard {
    /// The bits of a float. Only the holder of `write_counts` changes it.
    caution: AtomicU32,
    writes: AtomicU32,
    counts_hits: bool,
    events: CachePadded<[AtomicU32; EVENTS]>,
    write_counts: Mutex<WriteCounts>,
}

impl Guard {
    /// Caution rises only if the policy `counts_hits`, since other aims give up hits on purpose.
    pub fn new(counts_hits: bool) -> Guard {
        Guard {
            caution: FIRST_CAUTION.to_bits().into(),
            writes: 0.into(),
            counts_hits,
            events: CachePadded::default(),
            write_counts: Mutex::default(),
        }
    }

    #[inline]
    fn caution(&self) -> f32 {
        f32::from_bits(self.caution.load(Relaxed))
    }

    #[inline]
    pub fn limits(&self, horizon: u32) -> Protection {
        let writes = [Writes::Ordinary, Writes::Flood, Writes::UsedOnce];
        let (written, caution) = (horizon as f32 * MARGIN + LEAST_STAY as f32, self.caution());
        Protection {
            horizon,
            protected: [(written * caution.min(1.0)) as u32, written as u32],
            is_behind: caution >= 1.0,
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

    /// LRU holds only some keys of the horizon's own tick, so those are neither gain nor loss.
    pub fn count_return(&self, usage: Usage, age: u32, horizon: u32, is_hit: bool) {
        self.count(Event::Gain, is_hit && age > horizon);
        self.count(Event::Loss, !is_hit && age < horizon);
        self.count(Event::LateMiss, !is_hit && age > horizon);
        if usage.is_written() && usage.level() < 2 && age <= horizon {
            self.count(if usage.is_unused() { Event::FirstUse } else { Event::SecondUse }, true);
            self.count(Event::LateUse, 3 * age > horizon);
        }
    }

    /// Takes in the events of `ticks`, each of which stands for `share` of the cache. Written
    /// entries that were never used take `unused_share` of a sample.
    pub fn review(&self, unused_share: f32, ticks: f32, share: f32) {
        let Some(mut counts) = self.write_counts.try_lock() else { return };
        let events = self.events.each_ref().map(|count| count.swap(0, Relaxed) as f32);
        let of = |event: Event| events[event as usize];

        let lost = if self.counts_hits { of(Event::Loss) } else { 0.0 };
        let gained = of(Event::Gain) + HOPE * of(Event::LateMiss);
        // Where most of the traffic is writes, few reads are a large share of all reads.
        let share = share / (1.1 - counts.unused_share);
        let caution = self.caution() + CAUTION_GAIN * (lost - gained) * share;
        self.caution.store(caution.clamp(CAUTION_RANGE.0, CAUTION_RANGE.1).to_bits(), Relaxed);

        counts.add(of, unused_share, ticks / TURNOVER as f32);
        self.writes.store(counts.classify(caution) as u32, Relaxed);
    }
}

impl WriteCounts {
    fn add(&mut self, of: impl Fn(Event) -> f32, unused_share: f32, turnovers: f32) {
        let kept = |span: f32| span / (span + turnovers);
        // A flood must be seen before it has pushed out what is in use.
        self.unused_share += (unused_share - self.unused_share) * (1.0 - kept(0.125));
        self.first_uses = self.first_uses * kept(4.0) + of(Event::FirstUse);
        self.second_uses = self.second_uses * kept(4.0) + of(Event::SecondUse);
        let late_uses = of(Event::LateUse) - of(Event::Miss) * FALSE_MATCHES;
        // Late uses are rare and end a flood, so they are remembered longest.
        self.late_uses = (self.late_uses * kept(16.0) + late_uses).max(0.0);
    }

    fn classify(&self, caution: f32) -> Writes {
        // One late use may be chance.
        if self.unused_share > FLOOD_SHARE && self.late_uses < 1.5 && caution <= FIRST_CAUTION {
            Writes::Flood
        } else if self.first_uses > LEAST_FIRST_USES && self.second_uses < self.first_uses / 64.0 {
            Writes::UsedOnce
        } else {
            Writes::Ordinary
        }
    }
}
