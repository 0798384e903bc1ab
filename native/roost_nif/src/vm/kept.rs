//! Keeps alive the terms that can't be rebuilt from bytes: funs, references, ports, remote pids.
//!
//! The packed bytes hold the handle of a copy in a side environment. Within a key, equal terms
//! must give equal bytes, so those copies are interned: there is one for each distinct term.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rustler::Term;
use rustler::sys::{self, ErlNifEnv};

use super::terms::{from_word, to_word};

/// What the VM takes for an environment and its first heap fragment.
const ENVIRONMENT_BYTES: u64 = 3072;
pub const BYTES_PER_TERM: u64 = 64;

struct SideEnv(*mut ErlNifEnv);

// SAFETY: a process-independent environment may be used by any thread. Only `&mut` changes it.
unsafe impl Send for SideEnv {}
// SAFETY: as above.
unsafe impl Sync for SideEnv {}

impl SideEnv {
    fn new() -> SideEnv {
        // SAFETY: it has no precondition.
        SideEnv(unsafe { sys::enif_alloc_env() })
    }

    fn copy(&mut self, term: Term) -> u64 {
        // SAFETY: the environment is alive and the term is valid.
        to_word(unsafe { sys::enif_make_copy(self.0, term.as_c_arg()) })
    }
}

impl Drop for SideEnv {
    fn drop(&mut self) {
        // SAFETY: it was allocated by `new`, and its handles die with whatever owns it.
        unsafe { sys::enif_free_env(self.0) };
    }
}

struct Interned {
    hash: u64,
    handle: u64,
    _env: SideEnv,
}

/// By hash and address, each with its handle. An item leaves before its environment is freed.
type InternTable = BTreeMap<(u64, usize), (u64, Weak<Interned>)>;

fn intern_table(hash: u64) -> &'static Mutex<InternTable> {
    static TABLES: [Mutex<InternTable>; 64] = [const { Mutex::new(BTreeMap::new()) }; 64];
    &TABLES[hash as usize % TABLES.len()]
}

impl Interned {
    fn of(term: Term) -> Arc<Interned> {
        let hash = term.hash_internal(0);
        let mut table = intern_table(hash).lock();
        let found = table.range((hash, 0)..=(hash, usize::MAX)).find_map(|(_, (handle, it))| {
            // SAFETY: the handle is valid while its item is in the table, which is locked.
            let is_same = unsafe { sys::enif_is_identical(from_word(*handle), term.as_c_arg()) };
            if is_same == 0 { None } else { it.upgrade() }
        });
        found.unwrap_or_else(|| {
            let mut env = SideEnv::new();
            let interned = Arc::new(Interned { hash, handle: env.copy(term), _env: env });
            let item = (interned.handle, Arc::downgrade(&interned));
            table.insert((hash, Arc::as_ptr(&interned).addr()), item);
            interned
        })
    }
}

impl Drop for Interned {
    fn drop(&mut self) {
        intern_table(self.hash).lock().remove(&(self.hash, std::ptr::from_ref(self).addr()));
    }
}

/// The terms that some packed bytes refer to.
#[derive(Default)]
pub struct Kept {
    interned: Vec<Arc<Interned>>,
    copies: Option<SideEnv>,
    /// The memory they take.
    pub footprint: u64,
}

impl Kept {
    pub fn intern(&mut self, term: Term) -> u64 {
        let interned = Interned::of(term);
        let handle = interned.handle;
        self.interned.push(interned);
        self.footprint += ENVIRONMENT_BYTES;
        handle
    }

    pub fn copy(&mut self, term: Term) -> u64 {
        self.footprint +=
            BYTES_PER_TERM + if self.copies.is_none() { ENVIRONMENT_BYTES } else { 0 };
        self.copies.get_or_insert_with(SideEnv::new).copy(term)
    }

    /// Also keeps the terms of a key.
    pub fn share(&mut self, key: &Kept) {
        self.interned.extend_from_slice(&key.interned);
        self.footprint += key.footprint;
    }
}
