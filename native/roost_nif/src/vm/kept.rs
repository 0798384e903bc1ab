//! Keeps alive the terms that can't be rebuilt from bytes: funs, references, ports, remote pids.
//!
//! A value's bytes hold the handle of a copy in a side environment. Within a key, equal terms must
//! give equal bytes, so those copies are interned, and the bytes hold an id. The id is made from
//! the term, since the history and the deleted tags remember a key after its copies are gone.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hasher};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rustler::Term;
use rustler::sys::{self, ErlNifEnv, ErlNifTerm};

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
    id: u64,
    _env: SideEnv,
}

/// By id, each with its handle. An item leaves before its environment is freed.
type InternTable = BTreeMap<u64, (u64, Weak<Interned>)>;

fn intern_table(id: u64) -> &'static Mutex<InternTable> {
    static TABLES: [Mutex<InternTable>; 64] = [const { Mutex::new(BTreeMap::new()) }; 64];
    &TABLES[(id >> 32) as usize % TABLES.len()]
}

/// The term that a key's bytes name. It is valid for as long as something keeps that key.
pub fn interned(id: u64) -> ErlNifTerm {
    from_word(intern_table(id).lock()[&id].0)
}

impl Interned {
    fn of(term: Term) -> Arc<Interned> {
        let first = term.hash_internal(0) << 32;
        loop {
            let mut table = intern_table(first).lock();
            // SAFETY: the handle is valid while its item is in the table, which is locked.
            let is_same =
                |it| unsafe { sys::enif_is_identical(from_word(it), term.as_c_arg()) != 0 };
            let mut same_hash = table.range(first..=first | u64::from(u32::MAX));
            if let Some((_, (_, found))) = same_hash.find(|(_, (handle, _))| is_same(*handle)) {
                match found.upgrade() {
                    Some(interned) => return interned,
                    // Its last holder is waiting for the table, to free the id.
                    None => drop(table),
                }
                std::thread::yield_now();
                continue;
            }
            // The VM's hash of a reference may have only 18 bits.
            let mut digest = DefaultHasher::new();
            digest.write(&term.to_binary());
            let ids =
                (0..).map(|step| first | u64::from((digest.finish() as u32).wrapping_add(step)));
            let id = { ids }.find(|id| !table.contains_key(id)).expect("a free id");
            let mut env = SideEnv::new();
            let handle = env.copy(term);
            let interned = Arc::new(Interned { id, _env: env });
            table.insert(id, (handle, Arc::downgrade(&interned)));
            return interned;
        }
    }
}

impl Drop for Interned {
    fn drop(&mut self) {
        intern_table(self.id).lock().remove(&self.id);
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
        let id = interned.id;
        self.interned.push(interned);
        self.footprint += ENVIRONMENT_BYTES;
        id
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
