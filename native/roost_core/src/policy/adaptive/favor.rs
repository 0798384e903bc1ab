//! What one hit on an entry is worth, and what room the entry takes. Both are logarithms.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::usage::{Usage, logarithm};
use crate::policy::Arrival;
use crate::{Config, Entry, Favor, Shared};

/// A weight grows by 8 for each doubling, where a rank grows by 256.
const WEIGHT_STEP: u32 = 32;

pub struct Scales {
    favor: Favor,
    bookkeeping: u64,
    /// A running mean of the weights of timed loads, in steps of rank.
    typical: AtomicU32,
}

fn doublings(amount: u64) -> u32 {
    logarithm(amount.max(1) as i64 as f32) - logarithm(1.0)
}

fn weight_of(amount: u64) -> u8 {
    (doublings(amount.min(u32::MAX.into())) / WEIGHT_STEP).clamp(1, 255) as u8
}

impl Scales {
    pub fn new(config: &Config) -> Scales {
        Scales { favor: config.favor, bookkeeping: config.entry_bookkeeping(), typical: 0.into() }
    }

    /// The weight of a value that replaces one of weight `former`: zero if none is known.
    #[inline]
    pub fn weigh(&self, arrival: Arrival, former: Option<u8>) -> u8 {
        match (self.favor, arrival.origin.load_micros()) {
            (Favor::Hits, _) => 0,
            (Favor::Bytes, _) => weight_of(arrival.size),
            (Favor::LoadTime, None) => former.unwrap_or_default(),
            (Favor::LoadTime, Some(micros)) => self.note_load(weight_of(micros), arrival.hash),
        }
    }

    /// Only some loads move the mean, since all shards share it.
    fn note_load(&self, weight: u8, hash: u32) -> u8 {
        let (mean, new) = (self.typical.load(Relaxed), u32::from(weight) * WEIGHT_STEP);
        if mean == 0 {
            self.typical.store(new, Relaxed);
        } else if hash.is_multiple_of(8) {
            self.typical.store((15 * mean + new) / 16, Relaxed);
        }
        weight
    }

    /// Whether all entries weigh the same, as long as bytes are not what is short.
    #[inline]
    pub fn are_level(&self) -> bool {
        self.favor == Favor::Hits
    }

    #[inline]
    pub fn value(&self, usage: Usage) -> u32 {
        match usage.weight() {
            0 => self.typical.load(Relaxed),
            weight => u32::from(weight) * WEIGHT_STEP,
        }
    }

    /// The inverse of the entry's size.
    #[inline]
    pub fn smallness<S: Shared>(&self, entry: &Entry<S>) -> u32 {
        doublings(i64::MAX as u64) - doublings(self.size(entry))
    }

    #[inline]
    pub fn size<S: Shared>(&self, entry: &Entry<S>) -> u64 {
        self.bookkeeping + entry.footprint()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Bounds, Origin};

    #[test]
    fn an_untimed_entry_takes_a_typical_time_or_that_of_its_last_load() {
        let config = Config { favor: Favor::LoadTime, ..Config::new(Bounds::entries(10)) };
        let scales = Scales::new(&config);
        let value = |load_micros: Option<u64>, former| {
            let origin = load_micros.map_or(Origin::Written, |micros| Origin::Loaded { micros });
            let weight =
                scales.weigh(Arrival { hash: 0, size: 1, origin, is_conditional: false }, former);
            scales.value(Usage::default().with_weight(weight))
        };
        let (quick, slow) = (value(Some(1 << 6), None), value(Some(1 << 16), None));
        assert_eq!(slow - quick, 10 * 256);
        assert!((quick + 1..slow).contains(&value(None, None)));
        assert_eq!(value(None, Some(weight_of(1 << 16))), slow);
        assert!(value(Some(0), None) < quick && value(Some(u64::MAX), None) > slow);
    }
}
