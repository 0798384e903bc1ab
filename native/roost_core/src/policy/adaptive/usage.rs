//! What is known of a key, in the 32 bits of an entry's mark.

use std::sync::atomic::Ordering::Relaxed;

use bitfield_struct::bitfield;

use crate::{Entry, Shared};

/// The clock's pace: ticks in the time it takes to evict as many entries as the cache holds.
pub const TURNOVER: u32 = 64;

/// Ages in steps of half a doubling. Rates are learned for the first [`AGES`] of [`ALL_AGES`].
pub const AGES: usize = 20;
pub const ALL_AGES: usize = 32;

/// Keys are told apart by their use level and their last gap.
pub const CLASSES: usize = 32;

/// A key hit after this long a wait has proven that it was worth keeping.
pub const REAL_WAIT: u32 = TURNOVER * 3 / 8;

/// The census holds ages down to this, far from where a mark's tick would wrap.
pub const OLDEST: u32 = 128 * TURNOVER;

/// The uses at which each level starts. From the fifth on, uses are counted by chance.
const LEVEL_STARTS: [u64; 8] = [1, 2, 3, 4, 6, 10, 18, 34];

/// The levels that one use climbs.
pub const WHOLE_LEVELS: u32 = 3;

/// A number that grows by 256 when `x` doubles.
#[inline]
pub fn logarithm(x: f32) -> u32 {
    x.to_bits() >> 15
}

#[inline]
pub fn age_step(age: u32) -> usize {
    ((logarithm((age + 2) as f32) >> 7) as usize) % ALL_AGES
}

/// The least age of a step.
pub const fn step_start(step: usize) -> f32 {
    (((2 + (step & 1)) << (step >> 1)) - 2) as f32
}

/// The use level and gap level of a class.
pub const fn traits_of(class: usize) -> (usize, usize) {
    (class >> 2, class & 3)
}

#[bitfield(u32, new = false)]
#[derive(PartialEq, Eq)]
pub struct Usage {
    /// The tick of its last use, which wraps.
    #[bits(15)]
    pub tick: u32,
    /// Stored by a write that followed no miss, so the application may be unable to load it again.
    pub is_written: bool,
    /// Used again within the tick of its last use.
    pub is_in_burst: bool,
    /// The time between its last two uses, in steps of four times as long.
    #[bits(2)]
    gap: u32,
    #[bits(3)]
    pub level: u32,
    /// Hit after a real wait, or loaded before the first eviction. It ranks higher in a loop.
    pub is_proven: bool,
    /// Half way to the next level.
    is_halfway: bool,
    /// What a hit on it is worth. Zero stands for what is typical.
    pub weight: u8,
}

impl Usage {
    /// A key that was last used at `now`, and `uses` times in all.
    #[inline]
    pub fn new(now: u32, uses: u64) -> Usage {
        let level = LEVEL_STARTS[1..].iter().filter(|&&start| uses >= start).count();
        Usage(0).with_level(level as u32).at(now)
    }

    #[inline]
    pub fn of<S: Shared>(entry: &Entry<S>) -> Usage {
        Usage(entry.mark.load(Relaxed))
    }

    /// Rebuilds a usage from its [`Usage::habits`].
    #[inline]
    pub fn from_habits(habits: u8, last_use: u32) -> Usage {
        let usage = Usage(u32::from(habits) << Usage::IS_IN_BURST_OFFSET).at(last_use);
        match usage.level() {
            0..WHOLE_LEVELS => usage.with_is_written(usage.is_halfway()).with_is_halfway(false),
            _ => usage,
        }
    }

    #[inline]
    pub fn level_in(habits: u8) -> u32 {
        Usage(u32::from(habits) << Usage::IS_IN_BURST_OFFSET).level()
    }

    /// What the history keeps. The lowest levels have no halves, so there that bit says written.
    #[inline]
    pub fn habits(self) -> u8 {
        let is_written = self.level() < WHOLE_LEVELS && self.is_written();
        let packed = self.with_is_halfway(self.is_halfway() | is_written);
        (packed.0 >> Usage::IS_IN_BURST_OFFSET) as u8
    }

    #[inline]
    pub fn at(self, last_use: u32) -> Usage {
        self.with_tick(Usage(last_use).tick())
    }

    /// Another thread may have seen a later tick than `now`. Such a use is new, not ancient.
    #[inline]
    pub fn age(self, now: u32) -> u32 {
        let later = now.wrapping_add(TURNOVER);
        Usage(later.wrapping_sub(self.0)).tick().saturating_sub(TURNOVER)
    }

    #[inline]
    pub fn class(self) -> usize {
        (self.0 >> Usage::GAP_OFFSET) as usize % CLASSES
    }

    /// The class, plus [`CLASSES`] if proven.
    #[inline]
    pub fn rank_row(self) -> usize {
        (self.0 >> Usage::GAP_OFFSET) as usize % (2 * CLASSES)
    }

    pub fn uses(self) -> u64 {
        LEVEL_STARTS[self.level() as usize]
    }

    /// Whether nothing has used it since it was stored.
    #[inline]
    pub fn is_unused(self) -> bool {
        self.class() == 0 && !self.is_in_burst()
    }

    /// Whether another use at `now` would change nothing.
    #[inline]
    pub fn is_current(self, now: u32) -> bool {
        self == self.with_is_in_burst(true).at(now)
    }

    /// After a use at `now`. `luck` is random.
    #[inline]
    pub fn reused(self, now: u32, luck: u32) -> Usage {
        let (age, level) = (self.age(now), self.level());
        let stride = match level {
            0..WHOLE_LEVELS => 2,
            WHOLE_LEVELS..7 => u32::from(luck.trailing_zeros() >= level - WHOLE_LEVELS),
            _ => 0,
        };
        let halves = 2 * level + u32::from(self.is_halfway()) + stride;
        self.at(now)
            .with_is_in_burst(false)
            .with_gap((age_step(age).saturating_sub(2) as u32 / 4).min(3))
            .with_level((halves / 2).min(7))
            .with_is_halfway(halves % 2 == 1)
            .with_is_proven(self.is_proven() | (age >= REAL_WAIT))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_age_falls_in_the_step_that_starts_before_it() {
        for age in 0..1 << Usage::TICK_BITS {
            let step = age_step(age);
            assert!((step_start(step)..step_start(step + 1)).contains(&(age as f32)), "{age}");
        }
    }

    #[test]
    fn age_is_right_across_the_wrap_of_the_tick() {
        let wrap = 1 << Usage::TICK_BITS;
        assert_eq!(Usage::new(wrap - 2, 1).age(wrap + 5), 7);
        assert_eq!(Usage::new(u32::MAX, 1).age(3), 4);
    }

    #[test]
    fn a_use_that_is_just_ahead_of_the_clock_is_new() {
        assert_eq!(Usage::new(101, 1).age(100), 0);
    }

    #[test]
    fn uses_climb_the_levels_and_leave_the_weight_alone() {
        let mut usage = Usage::new(0, 1).with_weight(201);
        let mut seen = Vec::new();
        for now in 1..=14 {
            usage = usage.reused(now, 0);
            seen.push(usage.uses());
        }
        assert_eq!(seen, [2, 3, 4, 4, 6, 6, 10, 10, 18, 18, 34, 34, 34, 34]);
        assert_eq!(usage.weight(), 201);
    }

    #[test]
    fn only_a_real_wait_proves_a_key() {
        let usage = Usage::new(100, 1);
        assert!(!usage.reused(101, 0).is_proven());
        assert!(usage.reused(100 + REAL_WAIT, 0).reused(101 + REAL_WAIT, 0).is_proven());
    }
}
