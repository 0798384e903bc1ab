//! Decides which entries the ranks may not evict, so that the policy stays close to LRU.
//!
//! An entry that was *written*, not loaded after a miss, may be a session or a counter that nothing
//! can load again. It is protected up to the horizon of the `shadow`. A loaded entry is protected
//! for a share of that, the *caution*, which rises with each hit that is lost against the shadow
//! and falls with each that is gained. From a caution of 1 on, all that LRU holds is protected.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::survey::LEEWAY;
use super::usage::{TURNOVER, Usage};

/// Protection lasts this many ticks past the horizon. Where size counts against an entry, they are
/// the least that any is protected for, or a large one would leave at the next write.
pub const LEAST_STAY: u32 = 2;

/// The caution of a new cache. More would cost the start of a loop, which is the part to keep.
const FIRST_CAUTION: f32 = 0.2;
/// How far caution moves when as many hits are lost or gained as the cache has entries. Faster, it
/// would follow chance.
const CAUTION_GAIN: f32 = 8.0;
/// Below 0 it is credit, so that a short bad spell changes nothing. Above 1 it is debt, so that
/// ranks that have failed wait before their next try.
const CAUTION_RANGE: (f32, f32) = (-0.7, 1.4);
/// Evicting by age gains nothing, so the debt would stand for ever. A remembered key that LRU
/// misses too pays off this share of a hit, which is also about what the next tries cost.
const HOPE: f32 = 0.005;

/// The share of the cache from which written entries that were never used are a flood.
const FLOOD_SHARE: f32 = 0.6;
/// The history matches a stranger in fewer lookups than this.
const FALSE_MATCHES: f32 = 1.0 / 400.0;

/// What holds for the evictions of one moment.
#[derive(Clone, Copy)]
pub struct Protection {
    pub horizon: u32,
    /// The age up to which an entry is protected if it was loaded, and if it was written.
    pub protected: [u32; 2],
    /// Whether the policy has lost so many hits to LRU that it protects all that LRU holds.
    pub is_behind: bool,
    /// Whether written entries that were never used fill most of the cache, and none is used late.
    pub is_flood: bool,
}

/// The counted events since the last review.
#[derive(Default)]
struct Events {
    misses: AtomicU32,
    /// Hits that LRU would have missed, and misses that it would have hit.
    gains: AtomicU32,
    losses: AtomicU32,
    /// Misses that LRU would have had too, of keys that are remembered.
    late_misses: AtomicU32,
    /// First and second uses of written entries that came late in the horizon.
    late_uses: AtomicU32,
}

/// Running figures that tell a flood.
#[derive(Default)]
struct Writes {
    unused_share: f32,
    late_uses: f32,
}

pub struct Guard {
    /// The bits of a float. Only the holder of `writes` changes it.
    caution: AtomicU32,
    is_flood: AtomicBool,
    counts_hits: bool,
    events: CachePadded<Events>,
    writes: Mutex<Writes>,
}

#[inline]
fn count_if(has_happened: bool, count: &AtomicU32) {
    if has_happened {
        count.fetch_add(1, Relaxed);
    }
}

impl Guard {
    /// Caution rises only if the policy `counts_hits`, since other aims give up hits on purpose.
    pub fn new(counts_hits: bool) -> Guard {
        Guard {
            caution: FIRST_CAUTION.to_bits().into(),
            is_flood: false.into(),
            counts_hits,
            events: CachePadded::default(),
            writes: Mutex::default(),
        }
    }

    #[inline]
    fn caution(&self) -> f32 {
        f32::from_bits(self.caution.load(Relaxed))
    }

    #[inline]
    pub fn limits(&self, horizon: u32) -> Protection {
        // The shadow follows only a sample of the keys, so its horizon may be a little short.
        let written = horizon + horizon / LEEWAY / 2 + LEAST_STAY;
        let caution = self.caution();
        Protection {
            horizon,
            protected: [(written as f32 * caution.min(1.0)) as u32, written],
            is_behind: caution >= 1.0,
            is_flood: self.is_flood.load(Relaxed),
        }
    }

    pub fn count_miss(&self) {
        self.events.misses.fetch_add(1, Relaxed);
    }

    /// LRU holds only some keys of the horizon's own tick, so those are neither gain nor loss.
    pub fn count_return(&self, usage: Usage, age: u32, horizon: u32, is_hit: bool) {
        count_if(is_hit && age > horizon, &self.events.gains);
        count_if(!is_hit && age < horizon, &self.events.losses);
        count_if(!is_hit && age > horizon, &self.events.late_misses);
        let is_late = horizon / 3 < age && age <= horizon;
        count_if(usage.is_written() && usage.level() < 2 && is_late, &self.events.late_uses);
    }

    /// Takes in the events of `ticks`, each of which stands for `share` of the cache. Written
    /// entries that were never used take `unused_share` of a sample.
    pub fn review(&self, unused_share: f32, ticks: f32, share: f32) {
        let Some(mut writes) = self.writes.try_lock() else { return };
        let Events { misses, gains, losses, late_misses, late_uses } = &*self.events;
        let [misses, gains, losses, late_misses, late_uses] =
            [misses, gains, losses, late_misses, late_uses].map(|it| it.swap(0, Relaxed) as f32);

        let (lost, unused) =
            if self.counts_hits { (losses, writes.unused_share) } else { (0.0, 0.0) };
        let gained = gains + HOPE * late_misses;
        // Where most of the traffic is writes, few reads are a large share of all reads.
        let caution = self.caution() + CAUTION_GAIN * (lost - gained) * share / (1.1 - unused);
        // The ranks can't touch those writes, so they would squeeze the loaded entries out.
        let least = CAUTION_RANGE.0 * (1.0 - 2.0 * unused);
        self.caution.store(caution.clamp(least, CAUTION_RANGE.1).to_bits(), Relaxed);

        writes.add(unused_share, late_uses - misses * FALSE_MATCHES, ticks / TURNOVER as f32);
        // One late use may be chance.
        let is_flood = writes.unused_share > FLOOD_SHARE && writes.late_uses < 1.5;
        self.is_flood.store(is_flood && caution < 1.0, Relaxed);
    }
}

impl Writes {
    fn add(&mut self, unused_share: f32, late_uses: f32, turnovers: f32) {
        let kept = |span: f32| span / (span + turnovers);
        // A flood must be seen before it has pushed out what is in use.
        self.unused_share += (unused_share - self.unused_share) * (1.0 - kept(0.125));
        // Late uses are rare and end a flood, so they are remembered long.
        self.late_uses = (self.late_uses * kept(16.0) + late_uses).max(0.0);
    }
}
