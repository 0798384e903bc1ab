//! A block of any stated size that records what the core does with it.

#![allow(dead_code, reason = "each test program uses a part")]

use std::cell::Cell;
use std::ops::Range;

use roost_core::{Cache, Condition, NewEntry, Payload, Quota, Shared};

thread_local!(pub static PACED_BYTES: Cell<u64> = const { Cell::new(0) });
thread_local!(pub static MOVES: Cell<u64> = const { Cell::new(0) });

#[derive(Clone)]
pub struct Probe {
    key: [u8; 4],
    pub size: u64,
    pub moves: u32,
}

impl Shared for Probe {
    fn key(&self) -> &[u8] {
        &self.key
    }

    fn value(&self) -> &[u8] {
        &[]
    }

    fn footprint(&self) -> u64 {
        self.size
    }

    fn relocated(&self) -> Probe {
        MOVES.set(MOVES.get() + 1);
        Probe { moves: self.moves + 1, ..*self }
    }

    fn pace_freeing(bytes: u64) {
        PACED_BYTES.set(PACED_BYTES.get() + bytes);
    }
}

/// Each write takes a new `quota`.
pub fn write(cache: &Cache<Probe>, keys: Range<u32>, size: u64, quota: fn() -> Quota<Probe>) {
    write_sized(cache, keys, || size, quota);
}

pub fn write_sized(
    cache: &Cache<Probe>,
    keys: Range<u32>,
    mut size: impl FnMut() -> u64,
    quota: fn() -> Quota<Probe>,
) {
    for key in keys.map(u32::to_le_bytes) {
        let new_entry = NewEntry::new(Payload::Shared(Probe { key, size: size(), moves: 0 }));
        cache.put(cache.key(&key), new_entry, Condition::Always, &mut quota()).unwrap();
    }
    cache.check_invariants();
}
