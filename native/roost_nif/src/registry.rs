//! Finds caches by name and by id.
//!
//! Names live here, not in `persistent_term`: a lookup is quicker, starting is atomic, and
//! stopping makes no process collect its garbage.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use ahash::AHashMap;
use parking_lot::RwLock;
use rustler::Term;

use crate::instance::{Handle, Instance};
use crate::vm::{Constant, Resource, to_word};

static NAMED: RwLock<BTreeMap<u64, Resource<Handle>>> = RwLock::new(BTreeMap::new());
static LIVE: RwLock<BTreeMap<u64, Listing>> = RwLock::new(BTreeMap::new());

struct Listing {
    instance: Weak<Instance>,
    /// Holds a stopped cache until its notices are delivered.
    kept: Option<Arc<Instance>>,
    /// When the janitor is to visit it. Being here, it lets a sweep pass an idle cache untouched.
    sweep_at: AtomicU64,
}

/// Counts the names that were given up, which tells each thread to forget those it knows.
static NAMES_RETIRED: AtomicU64 = AtomicU64::new(0);

pub fn next_id() -> u64 {
    static NEXT_ID: AtomicU64 = AtomicU64::new(1);
    NEXT_ID.fetch_add(1, Ordering::Relaxed)
}

/// Gives a new cache its handle, unless its name is taken. A private one can't be found by its
/// name.
pub fn register(instance: Instance) -> Option<Resource<Handle>> {
    let handle = Resource::new(Handle(Arc::new(instance)));
    if let Some(name) = handle.0.name.filter(|_| !handle.0.is_private) {
        let mut named = NAMED.write();
        if named.contains_key(&name.word()) {
            return None;
        }
        named.insert(name.word(), handle.clone());
    }
    let listing = Listing { instance: Arc::downgrade(&handle.0), kept: None, sweep_at: 0.into() };
    LIVE.write().insert(handle.0.id, listing);
    Some(handle)
}

/// Frees the name of a cache that is being stopped. One with a listener can still be found by id.
pub fn retire(instance: &Instance) {
    if instance.listener.is_none() {
        forget(instance.id);
    } else if let Some(listing) = LIVE.write().get_mut(&instance.id) {
        listing.kept = listing.instance.upgrade();
    }
    let mut named = NAMED.write();
    if let Some(name) = instance.name
        && named.get(&name.word()).is_some_and(|handle| handle.0.id == instance.id)
    {
        named.remove(&name.word());
        NAMES_RETIRED.fetch_add(1, Ordering::Release);
    }
}

/// Frees every name, and gives the caches, which can no longer be found.
pub fn retire_all() -> Vec<Arc<Instance>> {
    let live = std::mem::take(&mut *LIVE.write());
    let caches = live.values().filter_map(|listing| listing.instance.upgrade()).collect();
    NAMED.write().clear();
    NAMES_RETIRED.fetch_add(1, Ordering::Release);
    caches
}

pub fn forget(id: u64) {
    let listing = LIVE.write().remove(&id);
    // Dropping a kept cache comes back here, so the lock must be free by then.
    drop(listing);
}

pub fn whereis(name: Term) -> Option<Resource<Handle>> {
    reserved(name).filter(is_published)
}

fn is_published(handle: &Resource<Handle>) -> bool {
    handle.0.is_published.load(Ordering::SeqCst)
}

/// As [`whereis`], also for a cache that is still starting.
pub fn reserved(name: Term) -> Option<Resource<Handle>> {
    NAMED.read().get(&to_word(name.as_c_arg())).cloned()
}

pub fn names() -> Vec<Constant> {
    NAMED.read().values().filter(|it| is_published(it)).filter_map(|it| it.0.name).collect()
}

pub fn by_id(id: u64) -> Option<Arc<Instance>> {
    LIVE.read().get(&id)?.instance.upgrade()
}

/// The ids of the caches that are due for a sweep at `now`. Their next is put off until `latest`.
pub fn take_due(now: u64, latest: u64) -> Vec<u64> {
    let mut due = Vec::new();
    for (&id, listing) in LIVE.read().iter() {
        if listing.sweep_at.load(Ordering::Relaxed) <= now {
            listing.sweep_at.store(latest, Ordering::SeqCst);
            due.push(id);
        }
    }
    due
}

/// Brings a cache's next sweep forward to `time`.
pub fn sweep_by(id: u64, time: u64) {
    if let Some(listing) = LIVE.read().get(&id) {
        listing.sweep_at.fetch_min(time, Ordering::SeqCst);
    }
}

/// Every cache, with no lock held between them.
pub fn all() -> impl Iterator<Item = Arc<Instance>> {
    let next_from = |from: u64| LIVE.read().range(from..).next().map(|(&id, _)| id);
    std::iter::successors(next_from(0), move |id| next_from(id + 1)).filter_map(by_id)
}

/// The names that one thread has looked up, so that a read by name writes nothing shared.
#[derive(Default)]
pub struct KnownNames {
    retired: u64,
    latest: Option<(u64, Arc<Instance>)>,
    others: AHashMap<u64, Arc<Instance>>,
}

impl KnownNames {
    /// Whether `term` names the cache that was the last to be looked up.
    #[inline(always)]
    pub fn is_latest(&self, term: Term) -> bool {
        self.latest.as_ref().is_some_and(|(name, _)| *name == to_word(term.as_c_arg()))
            && self.retired == NAMES_RETIRED.load(Ordering::Acquire)
    }

    #[inline(always)]
    pub fn latest(&self) -> Option<&Instance> {
        self.latest.as_ref().map(|(_, instance)| &**instance)
    }

    pub fn find(&mut self, name: Term) -> Option<&Instance> {
        let (word, retired) = (to_word(name.as_c_arg()), NAMES_RETIRED.load(Ordering::Acquire));
        if retired != self.retired {
            *self = KnownNames { retired, ..KnownNames::default() };
        }
        let instance = self.others.remove(&word).or_else(|| Some(whereis(name)?.0.clone()))?;
        self.others.extend(self.latest.replace((word, instance)));
        self.latest()
    }
}
