//! Finds caches by name. [`LIVE`] finds them by id.
//!
//! Names live here, not in `persistent_term`: a lookup is quicker, starting is atomic, and
//! stopping makes no process collect its garbage.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use ahash::AHashMap;
use parking_lot::RwLock;
use rustler::Term;

use crate::instance::{Handle, Instance, LIVE};
use crate::vm::{Constant, Resource, to_word};

static NAMED: RwLock<BTreeMap<u64, Resource<Handle>>> = RwLock::new(BTreeMap::new());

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
    LIVE.insert(handle.0.id, &handle.0);
    Some(handle)
}

/// Frees the name of a cache that is being stopped. One with a listener can still be found by id.
pub fn retire(instance: &Instance) {
    if instance.listener.is_none() {
        LIVE.forget(instance.id);
    } else {
        LIVE.keep(instance.id);
    }
    let mut named = NAMED.write();
    if let Some(name) = instance.name
        && named.get(&name.word()).is_some_and(|handle| handle.0.id == instance.id)
    {
        named.remove(&name.word());
        NAMES_RETIRED.fetch_add(1, Ordering::Release);
    }
}

/// Frees every name, and returns the caches, which can no longer be found.
pub fn retire_all() -> Vec<Arc<Instance>> {
    let caches = LIVE.take_all();
    NAMED.write().clear();
    NAMES_RETIRED.fetch_add(1, Ordering::Release);
    caches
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
