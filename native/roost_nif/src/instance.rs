//! A cache with what the VM side adds to it, and the resource that is its handle.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;
use roost_core::Cache;
use rustler::{Atom, Encoder, Env, Term};

use crate::live::Live;
use crate::templating::Templating;
use crate::vm::{Block, Constant, Destination};
use crate::zero_copy::{self, Published};
use crate::{atoms, reaper};

/// Every cache by its id. A cache removes itself when it is dropped.
pub static LIVE: Live<Instance> = Live::new();

/// Says who serves a cache's calls. This library serves the local ones, and declines the rest.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Backend {
    Local,
    Invalidate,
    Partition,
    /// The cache is a client of a cluster, in either mode.
    Client,
    Disabled,
    /// Calls are redirected to the calling test's own cache.
    Sandbox,
}

pub struct Instance {
    pub cache: Cache<Block>,
    pub backend: Backend,
    /// The published batches, if the cache has the `zero_copy` option.
    pub published: Option<Box<Published>>,
    pub templating: Templating,
    /// The mode of its cluster, or `none`.
    pub cluster: Atom,
    pub handoff: bool,
    pub max_stale: u64,
    pub id: u64,
    pub name: Option<Constant>,
    /// Whether it is a sandbox's own cache, which can't be found by its name.
    pub is_private: bool,
    /// The options that only Erlang reads, in the external term format.
    pub settings: Box<[u8]>,
    pub listener: Option<Constant>,
    /// Whether the cache has stopped but keeps its entries, because its last save is still to come.
    pub is_sealed: AtomicBool,
    /// The supervised process whose exit stops the cache, if there is one.
    pub owner: Option<Constant>,
    /// The process that stops it if its starter or its owner is killed.
    pub watchdog: Option<Constant>,
    /// Whether it has started. Until then its name is taken, but calls can't find it.
    pub is_published: AtomicBool,
    /// Whether writes are declined until Erlang has acted on `first_write`.
    pub traps_writes: AtomicBool,
    /// What `roost_persist.erl` needs for that, in the external term format.
    pub first_write: Mutex<Vec<u8>>,
    /// The time of the janitor's last visit.
    pub last_sweep: AtomicU64,
    /// Whether a call has used it since then.
    pub is_used: AtomicBool,
    /// For the notices of a cache without a name: its handle in the external term format, which
    /// does not keep it alive.
    pub weak_handle: Mutex<Vec<u8>>,
}

impl Instance {
    /// Resumes the sweeps, which the janitor skips while a cache is idle. Only the first call after
    /// a sweep writes anything.
    #[inline(always)]
    pub fn note_use(&self) {
        if !self.is_used.load(Ordering::Relaxed) {
            self.wake();
        }
    }

    #[cold]
    #[inline(never)]
    fn wake(&self) {
        self.is_used.store(true, Ordering::SeqCst);
        LIVE.sweep_by(self.id, 0);
        self.tell_publisher();
    }

    /// Has `roost_zero_copy.erl` look at this cache, which was used or has ended.
    pub fn tell_publisher(&self) {
        if self.published.is_some() {
            zero_copy::note_change(self.id);
        }
    }

    /// Tells the janitor that notices wait. If it is not running, its next sweep finds them.
    pub fn announce_notices(&self, env: Env) {
        if let Some(janitor) = env.whereis_pid(atoms::roost_janitor()) {
            let _ = env.send(&janitor, (atoms::notices(), self.id, self.listener));
        }
    }

    /// Notes the handle again, since its external form changes with the node's name.
    pub fn remember_handle(&self, handle: Term) {
        if self.name.is_none() && self.listener.is_some() {
            *self.weak_handle.lock() = handle.to_binary().to_vec();
        }
    }

    /// How notices name this cache.
    pub fn label<'a>(&self, env: Env<'a>) -> Option<Term<'a>> {
        match self.name {
            Some(name) => Some(name.encode(env)),
            None => env.binary_to_term(&self.weak_handle.lock()).map(|(handle, _)| handle),
        }
    }

    /// Whether emptying it is too much work for a normal scheduler.
    pub fn is_large(&self) -> bool {
        self.cache.used().bytes > reaper::LARGE_BYTES
            || self.cache.uncharged_bytes() > reaper::LARGE_BYTES
    }
}

impl Destination for Instance {
    #[inline]
    fn largest_entry(&self) -> u64 {
        self.cache.largest_entry().saturating_add(self.cache.set_aside_bytes())
    }

    fn largest_entry_now(&self) -> u64 {
        self.cache.largest_entry()
    }

    #[inline(always)]
    fn is_zero_copy(&self) -> bool {
        self.published.is_some()
    }

    #[inline(always)]
    fn is_templating(&self) -> bool {
        self.templating.is_on.load(Ordering::Relaxed)
    }

    #[inline(always)]
    fn note_misfit(&self, env: Env) {
        self.templating.note_misfit(env, self.id);
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        LIVE.forget(self.id);
        self.tell_publisher();
        if self.is_large() {
            // Unlike dropping the cache, this paces the freeing.
            self.cache.stop();
            self.cache.close_notices();
        }
    }
}

pub struct Handle(pub Arc<Instance>);

impl Handle {
    pub fn release(self) {
        if self.0.is_large() || self.0.cache.has_notices() {
            reaper::drop_elsewhere(self.0);
        }
    }
}
