//! Leases: the right to load a missing key, which any write to the key cancels.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::{Key, Payload, Shared, Tags};

/// The host's name for whoever runs a load.
pub type Owner = u64;

/// Names one lease. No two leases share an id, even in different caches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    pub id: u64,
    /// The key's shard and hash.
    pub spot: u64,
}

impl Ticket {
    pub(crate) fn new(key: Key) -> Ticket {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        Ticket { id: NEXT_ID.fetch_add(1, Relaxed), spot: Ticket::spot(key) }
    }

    pub(crate) fn spot(key: Key) -> u64 {
        (key.shard as u64) << 32 | u64::from(key.hash)
    }

    pub(crate) fn shard(self) -> usize {
        (self.spot >> 32) as usize
    }

    pub(crate) fn key(self, bytes: &[u8]) -> Key<'_> {
        Key { bytes, hash: self.spot as u32, shard: self.shard() }
    }

    pub(crate) fn index(self) -> (u32, u64) {
        (self.spot as u32, self.id)
    }
}

pub(crate) struct Lease<S> {
    pub key: Payload<S>,
    pub owner: Owner,
    /// The time at which the lease stops holding the key. The load is then overdue: others may
    /// load, but its result still counts.
    pub until: u64,
    /// Its value may live no longer than this, because the key's lifetime was cut during the load.
    pub limit: u64,
    /// How many tag deletions the cache had seen when the load began.
    pub since: u64,
    /// Hashes of the tags that the load said its value will carry.
    pub tags: Vec<u64>,
    /// For a reload, the tags of the old value, which the new one keeps even if that has left.
    pub old_tags: Option<Tags<S>>,
    /// Whether anyone waits for it.
    pub watched: bool,
}

/// One shard's leases, by key hash and id. A key has several while its earlier loads are overdue.
pub(crate) struct Leases<S> {
    pub held: BTreeMap<(u32, u64), Lease<S>>,
}

impl<S: Shared> Leases<S> {
    pub fn new() -> Leases<S> {
        Leases { held: BTreeMap::new() }
    }

    #[inline]
    pub fn newest(&self, hash: u32, key: &[u8]) -> Option<(u64, &Lease<S>)> {
        self.newest_up_to(hash, key, u64::MAX)
    }

    #[inline]
    fn newest_up_to(&self, hash: u32, key: &[u8], id: u64) -> Option<(u64, &Lease<S>)> {
        if self.held.is_empty() {
            return None;
        }
        let mut candidates = self.held.range((hash, 0)..=(hash, id)).rev();
        candidates.find(|(_, lease)| lease.key.key() == key).map(|(&(_, id), lease)| (id, lease))
    }

    /// The key's leases from the one after `id`.
    pub fn after(&mut self, key: Key, id: u64) -> impl Iterator<Item = (u64, &mut Lease<S>)> {
        let candidates = self.held.range_mut((key.hash, id + 1)..=(key.hash, u64::MAX));
        candidates.filter(move |(_, it)| it.key.key() == key.bytes).map(|(&(_, id), it)| (id, it))
    }

    #[inline]
    pub fn cancel(&mut self, hash: u32, key: &[u8]) {
        self.cancel_up_to(hash, key, u64::MAX);
    }

    #[inline]
    pub fn cancel_up_to(&mut self, hash: u32, key: &[u8], id: u64) {
        while let Some((id, _)) = self.newest_up_to(hash, key, id) {
            self.held.remove(&(hash, id));
        }
    }
}
