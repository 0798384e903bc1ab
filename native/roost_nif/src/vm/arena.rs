//! Copies of terms that outlive a call. An environment takes 3 KB, so small copies share one.
//!
//! An environment can't free one term. So an arena in which terms have died copies the others to a
//! new one, when it is next added to or within a sweep of the janitor.

use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use rustler::sys::{self, ErlNifEnv, ErlNifTerm};
use rustler::{Env, Term};

use super::word::{from_word, to_word};

/// What the VM takes for an environment and its first heap fragment.
pub const ENVIRONMENT_BYTES: u64 = 3072;

const SLOTS: usize = 64;
pub const LARGEST_SHARED: u64 = 1024;

pub(super) struct SideEnv(*mut ErlNifEnv);

// SAFETY: a process-independent environment may be used by any thread. Only `&mut` changes it.
unsafe impl Send for SideEnv {}
// SAFETY: as above.
unsafe impl Sync for SideEnv {}

impl SideEnv {
    pub fn new() -> SideEnv {
        // SAFETY: it has no precondition.
        SideEnv(unsafe { sys::enif_alloc_env() })
    }

    /// # Safety
    /// `term` must be alive.
    pub unsafe fn copy(&mut self, term: ErlNifTerm) -> u64 {
        // SAFETY: the environment is alive, and so is the term.
        to_word(unsafe { sys::enif_make_copy(self.0, term) })
    }
}

impl Drop for SideEnv {
    fn drop(&mut self) {
        // SAFETY: it was allocated by `new`, and its handles die with whatever owns it.
        unsafe { sys::enif_free_env(self.0) };
    }
}

struct Arena {
    env: SideEnv,
    /// The handles of terms in `env`.
    terms: Vec<Option<u64>>,
    dead: usize,
    /// Whether it is in [`ROOMY`].
    is_listed: bool,
}

/// The shared arenas that may have a free slot. Locked before any arena is.
static ROOMY: Mutex<Vec<Weak<RwLock<Arena>>>> = Mutex::new(Vec::new());

impl Arena {
    fn new(slots: usize) -> Arc<RwLock<Arena>> {
        let terms = vec![None; slots];
        Arc::new(RwLock::new(Arena { env: SideEnv::new(), terms, dead: 0, is_listed: true }))
    }

    fn add(&mut self, term: Term) -> Option<usize> {
        let index = self.terms.iter().position(Option::is_none)?;
        if self.dead >= SLOTS / 2 {
            self.renew();
        }
        // SAFETY: a `Term` is alive.
        self.terms[index] = Some(unsafe { self.env.copy(term.as_c_arg()) });
        Some(index)
    }

    fn renew(&mut self) {
        let mut env = SideEnv::new();
        for handle in self.terms.iter_mut().flatten() {
            // SAFETY: it is in the old environment, which is freed only below.
            *handle = unsafe { env.copy(from_word(*handle)) };
        }
        (self.env, self.dead) = (env, 0);
    }
}

/// Frees the terms that are no longer used, which releases the resources that they refer to.
pub fn tidy() {
    let roomy = ROOMY.lock().clone();
    for arena in roomy.iter().filter_map(Weak::upgrade).filter(|arena| arena.read().dead > 0) {
        arena.write().renew();
    }
    ROOMY.lock().retain(|arena| arena.strong_count() > 0);
}

/// One term in an arena.
pub(super) struct TermCopy {
    arena: Arc<RwLock<Arena>>,
    index: usize,
}

impl TermCopy {
    /// The memory that the copy of a term of `bytes` takes.
    pub fn footprint(bytes: u64) -> u64 {
        bytes
            + if bytes > LARGEST_SHARED {
                ENVIRONMENT_BYTES
            } else {
                16 + ENVIRONMENT_BYTES / SLOTS as u64
            }
    }

    pub fn new(term: Term, bytes: u64) -> TermCopy {
        let add_to = |arena: Arc<RwLock<Arena>>| {
            let mut locked = arena.write();
            let index = locked.add(term);
            locked.is_listed = index.is_some();
            drop(locked);
            index.map(|index| TermCopy { arena, index })
        };
        if bytes > LARGEST_SHARED {
            return add_to(Arena::new(1)).expect("a new arena has room");
        }
        let mut roomy = ROOMY.lock();
        while let Some(last) = roomy.last() {
            match last.upgrade().and_then(add_to) {
                Some(copy) => return copy,
                None => roomy.pop(),
            };
        }
        let arena = Arena::new(SLOTS);
        roomy.push(Arc::downgrade(&arena));
        add_to(arena).expect("a new arena has room")
    }

    #[inline]
    pub fn copy_to(&self, env: Env) -> ErlNifTerm {
        let arena = self.arena.read();
        let handle = arena.terms[self.index].expect("a slot is taken while its copy lives");
        // SAFETY: the lock keeps the arena's environment alive. Copying only reads the source.
        unsafe { sys::enif_make_copy(env.as_c_arg(), from_word(handle)) }
    }
}

impl Drop for TermCopy {
    fn drop(&mut self) {
        let mut arena = self.arena.write();
        arena.terms[self.index] = None;
        arena.dead += 1;
        if !std::mem::replace(&mut arena.is_listed, true) {
            drop(arena);
            ROOMY.lock().push(Arc::downgrade(&self.arena));
        }
    }
}
