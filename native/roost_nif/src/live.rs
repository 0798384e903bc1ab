//! A table of caches by id, with the time of each one's next sweep. It is generic so that it does
//! not depend on `instance`, whose caches update their own rows.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::RwLock;

pub struct Live<T>(RwLock<BTreeMap<u64, Listing<T>>>);

struct Listing<T> {
    instance: Weak<T>,
    /// Holds a stopped cache until its notices are delivered.
    kept: Option<Arc<T>>,
    /// When the janitor is to visit the cache. The time is kept here so that a sweep need not touch
    /// an idle cache.
    sweep_at: AtomicU64,
}

impl<T> Live<T> {
    pub const fn new() -> Live<T> {
        Live(RwLock::new(BTreeMap::new()))
    }

    pub fn insert(&self, id: u64, instance: &Arc<T>) {
        let listing =
            Listing { instance: Arc::downgrade(instance), kept: None, sweep_at: 0.into() };
        self.0.write().insert(id, listing);
    }

    /// Keeps a cache alive until [`Live::forget`] is called for it.
    pub fn keep(&self, id: u64) {
        if let Some(listing) = self.0.write().get_mut(&id) {
            listing.kept = listing.instance.upgrade();
        }
    }

    /// Empties the table, and returns the caches that are still alive.
    pub fn take_all(&self) -> Vec<Arc<T>> {
        let live = std::mem::take(&mut *self.0.write());
        live.values().filter_map(|listing| listing.instance.upgrade()).collect()
    }

    pub fn forget(&self, id: u64) {
        let listing = self.0.write().remove(&id);
        // Dropping a kept cache calls this function again, so the lock must be free by then.
        drop(listing);
    }

    pub fn by_id(&self, id: u64) -> Option<Arc<T>> {
        self.0.read().get(&id)?.instance.upgrade()
    }

    /// The ids of the caches that are due for a sweep at `now`. The next sweep of each is postponed
    /// to `latest`.
    pub fn take_due(&self, now: u64, latest: u64) -> Vec<u64> {
        let mut due = Vec::new();
        for (&id, listing) in self.0.read().iter() {
            if listing.sweep_at.load(Ordering::Relaxed) <= now {
                listing.sweep_at.store(latest, Ordering::SeqCst);
                due.push(id);
            }
        }
        due
    }

    /// Brings a cache's next sweep forward to `time`.
    pub fn sweep_by(&self, id: u64, time: u64) {
        if let Some(listing) = self.0.read().get(&id) {
            listing.sweep_at.fetch_min(time, Ordering::SeqCst);
        }
    }

    /// Every cache, with no lock held between them.
    pub fn all(&self) -> impl Iterator<Item = Arc<T>> {
        let next_from = move |from: u64| self.0.read().range(from..).next().map(|(&id, _)| id);
        std::iter::successors(next_from(0), move |id| next_from(id + 1))
            .filter_map(|id| self.by_id(id))
    }
}
