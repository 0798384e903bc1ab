//! What is known of a key, in the 32 bits of an entry's mark.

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

pub const TICK: u32 = 0x7fff;
/// Stored by a write that followed no miss, so the application may be unable to load it again.
const WRITTEN: u32 = 1 << 15;
/// Used again within the tick of its last use.
const BURST: u32 = 1 << 16;
const GAP_SHIFT: u32 = 17;
const LEVEL_SHIFT: u32 = 19;
const PROVEN: u32 = 1 << 22;
/// Half way to the next use level.
const HALF_LEVEL: u32 = 1 << 23;
const WEIGHT_SHIFT: u32 = 24;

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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage(pub u32);

impl Usage {
    /// A key that was last used at `now`, and `uses` times in all.
    #[inline]
    pub fn new(now: u32, uses: u64) -> Usage {
        let level = LEVEL_STARTS[1..].iter().filter(|&&start| uses >= start).count();
        Usage((level as u32) << LEVEL_SHIFT).at(now)
    }

    /// Rebuilds a usage from its [`Usage::habits`].
    #[inline]
    pub fn from_habits(habits: u8, last_use: u32) -> Usage {
        let usage = Usage(u32::from(habits) << 16).at(last_use);
        let is_written = usage.level() < WHOLE_LEVELS && usage.0 & HALF_LEVEL != 0;
        if is_written { Usage(usage.0 ^ HALF_LEVEL ^ WRITTEN) } else { usage }
    }

    /// What the history keeps. The lowest levels have no halves, so there that bit says written.
    #[inline]
    pub fn habits(self) -> u8 {
        let is_written = self.level() < WHOLE_LEVELS && self.is_written();
        ((self.0 | if is_written { HALF_LEVEL } else { 0 }) >> 16) as u8
    }

    #[inline]
    pub fn at(self, last_use: u32) -> Usage {
        Usage(self.0 & !TICK | last_use & TICK)
    }

    #[inline]
    pub fn age(self, now: u32) -> u32 {
        now.wrapping_sub(self.0) & TICK
    }

    #[inline]
    pub fn class(self) -> usize {
        (self.0 >> GAP_SHIFT) as usize % CLASSES
    }

    /// The class, plus [`CLASSES`] if proven.
    #[inline]
    pub fn rank_row(self) -> usize {
        (self.0 >> GAP_SHIFT) as usize % (2 * CLASSES)
    }

    #[inline]
    pub fn level(self) -> u32 {
        self.0 >> LEVEL_SHIFT & 7
    }

    pub fn uses(self) -> u64 {
        LEVEL_STARTS[self.level() as usize]
    }

    #[inline]
    pub fn is_proven(self) -> bool {
        self.0 & PROVEN != 0
    }

    #[inline]
    pub fn proven(self, is_proven: bool) -> Usage {
        Usage(self.0 & !PROVEN | if is_proven { PROVEN } else { 0 })
    }

    #[inline]
    pub fn is_written(self) -> bool {
        self.0 & WRITTEN != 0
    }

    #[inline]
    pub fn written(self, is_written: bool) -> Usage {
        Usage(self.0 & !WRITTEN | if is_written { WRITTEN } else { 0 })
    }

    /// Whether nothing has used it since it was stored.
    #[inline]
    pub fn is_unused(self) -> bool {
        self.class() == 0 && !self.is_in_burst()
    }

    #[inline]
    pub fn weight(self) -> u8 {
        (self.0 >> WEIGHT_SHIFT) as u8
    }

    #[inline]
    pub fn weighing(self, weight: u8) -> Usage {
        Usage(self.0 << 8 >> 8 | u32::from(weight) << WEIGHT_SHIFT)
    }

    /// Whether another use at `now` would change nothing.
    #[inline]
    pub fn is_current(self, now: u32) -> bool {
        self.0 & (BURST | TICK) == BURST | now & TICK
    }

    #[inline]
    pub fn is_in_burst(self) -> bool {
        self.0 & BURST != 0
    }

    #[inline]
    pub fn in_burst(self) -> Usage {
        Usage(self.0 | BURST)
    }

    /// After a use at `now`. `luck` is random.
    #[inline]
    pub fn reused(self, now: u32, luck: u32) -> Usage {
        let (age, level) = (self.age(now), self.level());
        let gap = (age_step(age).saturating_sub(2) as u32 / 4).min(3);
        let stride = match level {
            0..WHOLE_LEVELS => 2,
            WHOLE_LEVELS..7 => u32::from(luck.trailing_zeros() >= level - WHOLE_LEVELS),
            _ => 0,
        };
        let halves = 2 * level + u32::from(self.0 & HALF_LEVEL != 0) + stride;
        let habits = (halves / 2) << LEVEL_SHIFT | (halves % 2 * HALF_LEVEL) | gap << GAP_SHIFT;
        Usage(habits | self.0 & WRITTEN)
            .at(now)
            .weighing(self.weight())
            .proven(self.is_proven() | (age >= REAL_WAIT))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_age_falls_in_the_step_that_starts_before_it() {
        for age in 0..=TICK {
            let step = age_step(age);
            assert!((step_start(step)..step_start(step + 1)).contains(&(age as f32)), "{age}");
        }
    }

    #[test]
    fn age_is_right_across_the_wrap_of_the_tick() {
        assert_eq!(Usage::new(TICK - 2, 1).age(TICK + 5), 7);
        assert_eq!(Usage::new(u32::MAX, 1).age(3), 4);
    }

    #[test]
    fn uses_climb_the_levels_and_leave_the_weight_alone() {
        let mut usage = Usage::new(0, 1).weighing(201);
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
