//! Leases: the right to load a missing key, which any write to the key cancels.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::{Key, Payload, Shared};

/// A load that outlasts this many tag deletions is taken to be hit by one, if it has tags.
const DELETED_TAGS_KEPT: usize = 4096;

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

    pub(crate) fn index(self) -> (u32, u64) {
        (self.spot as u32, self.id)
    }
}

pub(crate) struct Lease<S> {
    pub key: Payload<S>,
    pub owner: Owner,
    /// When it stops holding the key.
    pub until: u64,
    /// How many tag deletions the shard had seen when the load began.
    pub since: u64,
    /// Hashes of the tags that the load said its value will carry.
    pub tags: Vec<u64>,
    /// Whether anyone waits for it.
    pub watched: bool,
}

/// One shard's leases, by key hash and id.
pub(crate) struct Leases<S> {
    pub held: BTreeMap<(u32, u64), Lease<S>>,
    /// The latest tag deletions. A value's tags may be known only when its load ends.
    deleted_tags: VecDeque<u64>,
    deletions: u64,
}

impl<S: Shared> Leases<S> {
    pub fn new() -> Leases<S> {
        Leases { held: BTreeMap::new(), deleted_tags: VecDeque::new(), deletions: 0 }
    }

    #[inline]
    pub fn find(&self, hash: u32, key: &[u8]) -> Option<(u64, &Lease<S>)> {
        if self.held.is_empty() {
            return None;
        }
        let mut candidates = self.held.range((hash, 0)..=(hash, u64::MAX));
        candidates.find(|(_, lease)| lease.key.key() == key).map(|(&(_, id), lease)| (id, lease))
    }

    #[inline]
    pub fn cancel(&mut self, hash: u32, key: &[u8]) -> Option<Lease<S>> {
        let (id, _) = self.find(hash, key)?;
        self.held.remove(&(hash, id))
    }

    pub fn deletions(&self) -> u64 {
        self.deletions
    }

    pub fn note_deleted_tag(&mut self, tag: u64) {
        self.deletions += 1;
        if self.held.is_empty() {
            self.deleted_tags = VecDeque::new();
            return;
        }
        if self.deleted_tags.len() == DELETED_TAGS_KEPT {
            self.deleted_tags.pop_front();
        }
        self.deleted_tags.push_back(tag);
    }

    /// Whether one of `tags`, which are sorted, was deleted after `lease` began.
    pub fn deleted_since(&self, lease: &Lease<S>, tags: &[u64]) -> bool {
        let count = (self.deletions - lease.since) as usize;
        let mut deleted = self.deleted_tags.iter().rev().take(count);
        !tags.is_empty()
            && (count > self.deleted_tags.len() || deleted.any(|t| tags.binary_search(t).is_ok()))
    }
}
