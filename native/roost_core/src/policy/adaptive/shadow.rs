//! An LRU cache of the same size, run beside the real one to give the *horizon*: the age at which
//! LRU evicts.
//!
//! It holds no keys, only how much room the keys last used in each tick take. That is enough,
//! since every key, present or remembered, carries the tick of its last use.

use std::sync::atomic::{AtomicI16, AtomicU32, Ordering::Relaxed};

use super::GOLDEN_STEP;
use super::usage::OLDEST;

/// The room of the whole cache, in units. A key of less than one unit counts as one or as none,
/// by its hash, so only about this many keys ever write here.
pub const WHOLE: f32 = 2048.0;

pub struct Shadow {
    /// The units for each tick from `edge` on. Counts that race may be lost, but an error lasts
    /// only until the edge has passed it.
    units: [AtomicI16; OLDEST as usize],
    /// The oldest tick of which LRU still holds some keys.
    edge: AtomicU32,
    /// The tick of the last trim.
    trimmed: AtomicU32,
}

/// Rounds a key's `room` up or down, the same way each time.
#[inline]
pub fn units_of(room: f32, hash: u32) -> i16 {
    let luck = f32::from((hash.wrapping_mul(GOLDEN_STEP) >> 16) as u16) / 65536.0;
    (room + luck) as i16
}

impl Shadow {
    pub fn new(now: u32) -> Shadow {
        let (edge, trimmed) = (now.wrapping_sub(OLDEST - 1).into(), now.wrapping_sub(1).into());
        Shadow { units: [const { AtomicI16::new(0) }; OLDEST as usize], edge, trimmed }
    }

    #[inline]
    pub fn horizon(&self, now: u32) -> u32 {
        (now.wrapping_sub(self.edge.load(Relaxed)) as i32).clamp(0, OLDEST as i32 - 1) as u32
    }

    #[inline]
    fn at(&self, age: u32, now: u32) -> &AtomicI16 {
        &self.units[(now.wrapping_sub(age) % OLDEST) as usize]
    }

    /// Adds a key of this age, or with negative `units` takes it out, unless LRU has evicted it.
    #[inline]
    pub fn add(&self, units: i16, age: u32, now: u32) {
        if units != 0 && age <= self.horizon(now) {
            let count = self.at(age, now);
            count.store(count.load(Relaxed).saturating_add(units), Relaxed);
        }
    }

    /// Evicts the oldest ticks, as long as the newer ones fill the cache. Works once in a tick.
    pub fn trim(&self, now: u32) {
        let last = self.trimmed.load(Relaxed);
        if last == now || self.trimmed.compare_exchange(last, now, Relaxed, Relaxed).is_err() {
            return;
        }
        let (horizon, mut held) = (self.horizon(now), 0);
        let fills = |&age: &u32| {
            held += i32::from(self.at(age, now).load(Relaxed));
            held >= WHOLE as i32
        };
        let oldest = (0..horizon).find(fills).unwrap_or(horizon);
        (oldest + 1..=horizon).for_each(|age| self.at(age, now).store(0, Relaxed));
        self.edge.store(now.wrapping_sub(oldest), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each tick of these brings a tenth of the cache in new keys.
    fn fill(shadow: &Shadow, start: u32, ticks: u32) -> u32 {
        for now in (0..ticks).map(|tick| start.wrapping_add(tick)) {
            shadow.add(205, 0, now);
            shadow.trim(now);
        }
        start.wrapping_add(ticks - 1)
    }

    #[test]
    fn the_horizon_is_where_newer_keys_fill_the_cache() {
        let shadow = Shadow::new(u32::MAX - 5);
        let now = fill(&shadow, u32::MAX - 5, 3 * OLDEST);
        assert_eq!(shadow.horizon(now), 9);
    }

    #[test]
    fn hits_evict_nothing_but_a_key_from_past_the_horizon_does() {
        let shadow = Shadow::new(0);
        let now = fill(&shadow, 0, 20) + 1;
        for (now, age, horizon) in [(now, 3, 10), (now + 1, 15, 10)] {
            shadow.add(-205, age, now);
            shadow.add(205, 0, now);
            shadow.trim(now);
            assert_eq!(shadow.horizon(now), horizon);
        }
    }

    #[test]
    fn small_keys_add_up_to_their_room() {
        let units: i16 = (0..100_000).map(|hash| units_of(0.02, hash)).sum();
        assert!((1900..2100).contains(&units), "{units}");
    }
}
