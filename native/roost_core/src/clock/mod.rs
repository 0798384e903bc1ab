//! Time in milliseconds, from the cheapest clock that is exact enough.

mod system;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The deadline of what never expires. Times have 44 bits, which last 557 years.
pub const NEVER: u64 = (1 << 44) - 1;

/// Time starts here, not at zero, so that a restored entry can be older than its cache.
pub(crate) const START: u64 = 1 << 36;

/// The coarse clock trails by a kernel tick; this leaves room for a virtual machine's pauses.
const COARSE_LAG: u64 = 250;

/// From this lifetime up, ending a kernel tick early is worth the cheaper clock.
const LONG_LIFETIME: u64 = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lifetime {
    Millis(u64),
    Forever,
}

impl Lifetime {
    #[inline]
    pub(crate) fn end(self, start: u64) -> u64 {
        match self {
            Lifetime::Millis(span) => start.saturating_add(span).min(NEVER),
            Lifetime::Forever => NEVER,
        }
    }

    pub(crate) fn until(deadline: u64, now: u64) -> Lifetime {
        match deadline {
            NEVER => Lifetime::Forever,
            _ => Lifetime::Millis(deadline.saturating_sub(now)),
        }
    }

    #[inline]
    pub(crate) fn is_short(self) -> bool {
        matches!(self, Lifetime::Millis(span) if span < LONG_LIFETIME)
    }
}

const FROZEN: u64 = 1 << 63;

/// Advancing a running clock further than this would make it reach [`NEVER`].
const MOST_SKIPPED: u64 = NEVER / 2;

#[derive(Default)]
pub struct Clock {
    /// How far a test has moved it ahead, or with [`FROZEN`] the time at which a test holds it.
    setting: AtomicU64,
}

impl Clock {
    #[inline]
    pub fn now(&self) -> u64 {
        self.read(system::precise)
    }

    /// Up to a kernel tick behind [`Clock::now`], and several times cheaper.
    #[inline(always)]
    pub(crate) fn roughly_now(&self) -> u64 {
        self.read(system::coarse)
    }

    #[inline(always)]
    pub(crate) fn has_passed(&self, deadline: u64) -> bool {
        deadline != NEVER && deadline <= self.roughly_now() + COARSE_LAG && deadline <= self.now()
    }

    /// For tests: stops the clock if it still runs, and moves it forward.
    pub fn advance(&self, millis: u64) {
        let now = self.now();
        let freeze = |setting: u64| (setting < FROZEN).then_some(FROZEN | now);
        let _ = self.setting.fetch_update(Relaxed, Relaxed, freeze);
        self.skip(millis);
    }

    /// For users' tests: moves the clock forward, and lets it run on.
    pub fn skip(&self, millis: u64) {
        let later = |setting: u64| {
            let most = if setting < FROZEN { MOST_SKIPPED } else { FROZEN | (NEVER - 1) };
            Some(setting.saturating_add(millis).min(most))
        };
        let _ = self.setting.fetch_update(Relaxed, Relaxed, later);
    }

    #[inline(always)]
    fn read(&self, source: fn() -> u64) -> u64 {
        match self.setting.load(Relaxed) {
            skipped @ ..FROZEN => START + skipped + source(),
            frozen => frozen - FROZEN,
        }
    }
}
