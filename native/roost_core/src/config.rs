//! A cache's configuration.

use crate::{Bounds, Lifetime};

/// Fewer entries than this in a shard cost hit ratio.
const MIN_SHARD_ENTRIES: u64 = 256;
const MIN_SHARD_BYTES: u64 = 1 << 20;
const MAX_SHARDS: usize = 64;
const SHARDS_PER_LANE: usize = 8;

/// A table slot at its lowest load, and the entry's share of the history.
const SLOT_AND_HISTORY_BYTES: u64 = 80;
const ORDER_NODE_BYTES: u64 = 32;
const SCORE_INDEX_BYTES: u64 = 40;
const HISTORY_SLOT_BYTES: u64 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PolicyKind {
    Adaptive,
    Lru,
    Lfu,
    TwoTier { frequent: u64, recent: u64 },
}

/// When a loaded value is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admit {
    Always,
    SecondMiss,
}

/// What the adaptive policy maximises.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Favor {
    Hits,
    Bytes,
    LoadTime,
}

/// The age from which a hit starts a reload.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RefreshAfter {
    Never,
    Millis(u64),
    /// The age is this share of the entry's own lifetime.
    Share(f64),
}

#[derive(Clone, Debug)]
pub struct Config {
    pub bounds: Bounds,
    pub ttl: Lifetime,
    pub idle_ttl: Lifetime,
    /// The largest share by which a lifetime is shortened at random.
    pub ttl_jitter: f64,
    /// The default for fetches that do not give one.
    pub refresh_after: RefreshAfter,
    pub policy: PolicyKind,
    pub admit: Admit,
    pub favor: Favor,
    /// How many absent keys to remember; four per entry if not given.
    pub history: Option<u64>,
    /// Whether removals are queued as notices.
    pub notify: bool,
    /// How many threads read without a lock. See [`crate::Reader`].
    pub lanes: usize,
    /// Replaces the charge for an entry's bookkeeping, to compare with caches that count none.
    pub bookkeeping: Option<u64>,
    /// Replaces the shard count that the bounds and lanes suggest. A power of two.
    pub shards: Option<usize>,
    /// Makes hashing repeatable.
    pub seed: Option<u64>,
}

impl Config {
    pub fn new(bounds: Bounds) -> Config {
        Config {
            bounds,
            ttl: Lifetime::Forever,
            idle_ttl: Lifetime::Forever,
            ttl_jitter: 0.0,
            refresh_after: RefreshAfter::Never,
            policy: PolicyKind::Adaptive,
            admit: Admit::Always,
            favor: Favor::Hits,
            history: None,
            notify: false,
            lanes: 1,
            bookkeeping: None,
            shards: None,
            seed: None,
        }
    }

    pub(crate) fn shard_count(&self) -> usize {
        if self.policy != PolicyKind::Adaptive {
            return 1;
        }
        self.shards.unwrap_or_else(|| {
            let Bounds { entries, bytes } = self.bounds;
            let worthwhile = (entries / MIN_SHARD_ENTRIES).min(bytes / MIN_SHARD_BYTES);
            let wanted = (self.lanes * SHARDS_PER_LANE).min(MAX_SHARDS) as u64;
            1 << worthwhile.min(wanted).max(1).ilog2()
        })
    }

    /// The bytes charged for each entry beside its payload.
    pub(crate) fn entry_bookkeeping(&self) -> u64 {
        let order = match self.policy {
            PolicyKind::Adaptive => 0,
            PolicyKind::Lru | PolicyKind::Lfu => ORDER_NODE_BYTES,
            PolicyKind::TwoTier { .. } => ORDER_NODE_BYTES + SCORE_INDEX_BYTES,
        };
        self.bookkeeping.unwrap_or(SLOT_AND_HISTORY_BYTES + order)
    }

    /// The part of the byte bound that a history of a given size takes from the entries.
    pub(crate) fn history_bytes(&self) -> u64 {
        self.history.unwrap_or(0).saturating_mul(HISTORY_SLOT_BYTES)
    }
}
