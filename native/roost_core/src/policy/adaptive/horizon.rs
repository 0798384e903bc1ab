//! Estimates the *horizon*: the age at which an LRU cache of the same size would evict a key.
//!
//! At that age, the entries that are older take as much room as the evicted keys that are younger.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The room of a whole cache.
pub const WHOLE: u32 = 1 << 24;
/// Less room than this is rounded by chance, so that few evictions write to shared counts.
const QUANTUM: u32 = WHOLE / 2048;

const BUCKETS: u32 = 256;
const TICKS_PER_BUCKET: u32 = 4;

/// The ticks that the estimate moves in one tick, if it is wrong by the whole cache.
const GAIN: f32 = 8.0;
/// The share of entries that may be past it, so that it also falls when none is evicted early.
const SLACK: f32 = 0.002;

/// The room that evicted keys took, by the tick of their last use. Each bucket has its number
/// above its count, so that an old one is told from the present one without being cleared.
pub struct Evicted([AtomicU64; BUCKETS as usize]);

impl Evicted {
    pub fn new() -> Evicted {
        Evicted([const { AtomicU64::new(0) }; BUCKETS as usize])
    }

    /// Counts a key as evicted, or with a `sign` of -1 as back. Counts that race may be lost.
    #[inline]
    pub fn count(&self, last_use: u32, room: u32, luck: u32, sign: i32) {
        if room > luck % QUANTUM {
            let number = last_use / TICKS_PER_BUCKET;
            let room = self
                .room_in(number)
                .saturating_add_signed(sign * room.clamp(QUANTUM, WHOLE) as i32);
            self.0[(number % BUCKETS) as usize]
                .store(u64::from(number) << 32 | u64::from(room), Relaxed);
        }
    }

    fn room_in(&self, number: u32) -> u32 {
        let bucket = self.0[(number % BUCKETS) as usize].load(Relaxed);
        if (bucket >> 32) as u32 == number { bucket as u32 } else { 0 }
    }

    /// The ages that are told apart.
    pub const REACH: u32 = (BUCKETS - 1) * TICKS_PER_BUCKET;

    /// The share of the cache that the evicted keys younger than `age` took.
    pub fn share_under(&self, age: u32, now: u32) -> f32 {
        let starts = (0..=age.min(Evicted::REACH).saturating_sub(TICKS_PER_BUCKET / 2))
            .step_by(TICKS_PER_BUCKET as usize);
        let rooms = starts.map(|age| self.room_in(now.wrapping_sub(age) / TICKS_PER_BUCKET) as f32);
        rooms.sum::<f32>() / WHOLE as f32
    }
}

/// The estimate after `ticks` in which those shares of the cache were on the wrong side of it.
pub fn corrected(horizon: f32, held_older: f32, evicted_younger: f32, ticks: f32) -> f32 {
    let error = held_older - evicted_younger.min(1.0) - SLACK;
    let most_down = -(horizon / 4.0).min(GAIN * ticks);
    (horizon + (GAIN * ticks * error).max(most_down)).max(1.0)
}
