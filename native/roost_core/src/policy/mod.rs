//! Which entry to evict. Here is what a shard asks of a policy; `adaptive` and `exact` answer it.

pub(crate) mod adaptive;
pub(crate) mod dispatch;
mod exact;

use std::ops::Sub;
use std::sync::atomic::AtomicU32;

use crate::table::{Place, Table};
use crate::{Cause, Entry, Shared};

/// Where an entry comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The application put it.
    Written,
    /// A load that took `micros` gave it.
    Loaded { micros: u64 },
    /// A snapshot kept it, with its use count and the milliseconds since it was written.
    Restored { uses: u64, age: u64 },
}

impl Origin {
    #[inline]
    pub(crate) fn is_restored(self) -> bool {
        matches!(self, Origin::Restored { .. })
    }

    #[inline]
    pub(crate) fn load_micros(self) -> Option<u64> {
        match self {
            Origin::Loaded { micros } => Some(micros),
            Origin::Written | Origin::Restored { .. } => None,
        }
    }

    #[inline]
    pub(crate) fn saved_uses(self) -> Option<u64> {
        match self {
            Origin::Restored { uses, .. } => Some(uses),
            Origin::Written | Origin::Loaded { .. } => None,
        }
    }
}

/// What is known of an entry being written.
#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    pub hash: u32,
    /// The bytes charged for it.
    pub size: u64,
    pub origin: Origin,
    /// Whether the write depends on what the key holds, and so also reads it.
    pub is_conditional: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tier {
    Recent,
    Frequent,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Score {
    Count(u64),
    Rank(f32),
}

/// How much the policy values an entry.
#[derive(Clone, Copy)]
pub(crate) struct Standing {
    pub tier: Option<Tier>,
    pub score: Score,
    /// Among equal scores, the higher is valued more.
    pub tiebreak: u64,
    /// What a snapshot keeps, and gives back in [`Origin::Restored`].
    pub uses: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reads {
    pub hits: u64,
    pub misses: u64,
}

impl Reads {
    /// From 0 to 1, and 0 without reads.
    pub fn hit_ratio(self) -> f64 {
        self.hits as f64 / (self.hits as f64 + self.misses as f64).max(1.0)
    }
}

impl Sub for Reads {
    type Output = Reads;

    fn sub(self, earlier: Reads) -> Reads {
        Reads {
            hits: self.hits.saturating_sub(earlier.hits),
            misses: self.misses.saturating_sub(earlier.misses),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ForecastError {
    NotEnoughData,
    Unsupported,
}

/// A policy is single-threaded, and keeps one 32-bit *mark* in each entry.
pub(crate) trait Policy {
    /// A new key is about to enter `table`, after room was made for it. Gives its mark.
    fn admit<S: Shared>(&mut self, arrival: Arrival, table: &Table<S>) -> u32;

    /// A key got a new value. Gives its mark from now on.
    fn rewrite(&mut self, mark: u32, arrival: Arrival) -> u32;

    fn read(&mut self, mark: &AtomicU32);

    /// The entry to evict, never `spared`.
    fn victim<S: Shared>(&mut self, table: &Table<S>, spared: Option<Place>) -> Option<Place>;

    /// An entry that was charged `size` has left `table`.
    fn forget<S: Shared>(&mut self, gone: &Entry<S>, size: u64, cause: Cause, table: &Table<S>);

    fn standing(&self, mark: u32) -> Standing;
}
