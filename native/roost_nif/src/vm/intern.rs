//! The funs, references, ports and remote pids in keys, which can't be rebuilt from bytes.
//!
//! Equal keys must give equal bytes, so each such term is interned, and the bytes hold its id. The
//! id is made from the term, since the history and the deleted tags remember a key after it is
//! gone.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hasher};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;
use rustler::Term;
use rustler::sys::{self, ErlNifTerm};

use super::arena::SideEnv;
use super::word::from_word;

/// The first funs to be seen in keys that capture nothing. They are kept for good, so that a key
/// with one, such as `fun erlang:apply/3`, needs no measuring and no lock.
static PINNED: [OnceLock<Arc<Interned>>; 16] = [const { OnceLock::new() }; 16];

pub(super) struct Interned {
    pub id: u64,
    handle: u64,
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
    pub fn of(term: Term) -> Arc<Interned> {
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
                    // The item's last holder is waiting for the table's lock, to free the id.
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
            // SAFETY: a `Term` is alive.
            let handle = unsafe { env.copy(term.as_c_arg()) };
            let interned = Arc::new(Interned { id, handle, _env: env });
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

/// The id of a fun that is pinned. Comparing with one that captures nothing takes constant time.
#[inline]
pub fn pinned(fun: Term) -> Option<u64> {
    // SAFETY: a pinned term is never freed.
    let is_same = |it: &&Arc<Interned>| unsafe {
        sys::enif_is_identical(from_word(it.handle), fun.as_c_arg()) != 0
    };
    PINNED.iter().map_while(OnceLock::get).find(is_same).map(|it| it.id)
}

pub fn pin(fun: &Arc<Interned>) {
    let _ = PINNED.iter().find(|slot| Arc::ptr_eq(slot.get_or_init(|| fun.clone()), fun));
}
