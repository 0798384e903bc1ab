//! Checks the lock's memory orderings with loom, which shuttle takes to be all `SeqCst`.
//! Needs `--cfg loom`.
//!
//! The lock's own source is compiled here, against the `sync` below instead of the core's.

#![cfg(loom)]

#[expect(dead_code, reason = "only locking is checked")]
#[path = "../src/sync/lock.rs"]
mod lock;

use std::sync::Arc;

use lock::{Lanes, Lock, Reader};
use loom::cell::UnsafeCell;
use loom::thread::{self, JoinHandle};

/// loom takes a `SeqCst` access for `AcqRel`, and so fails a correct lock. These atomics add the
/// order that it lacks, with a fence between a thread's `SeqCst` write and its next `SeqCst` load.
/// Weakening either of the two takes the fence away.
mod sync {
    use std::cell::Cell;
    pub use std::mem::drop as unlock_fair;
    pub use std::sync::atomic::Ordering;

    pub use loom::sync::MutexGuard;
    use loom::sync::atomic;

    loom::thread_local!(static OWES_FENCE: Cell<bool> = Cell::new(false));

    fn before_write(order: Ordering) {
        if order == Ordering::SeqCst {
            OWES_FENCE.with(|owes| owes.set(true));
        }
    }

    fn before_load(order: Ordering) {
        if order == Ordering::SeqCst && OWES_FENCE.with(Cell::take) {
            atomic::fence(Ordering::SeqCst);
        }
    }

    macro_rules! atomic {
        ($name:ident, $value:ty) => {
            #[derive(Default)]
            pub struct $name(atomic::$name);

            #[allow(dead_code, reason = "each type uses a part")]
            impl $name {
                pub fn new(value: $value) -> $name {
                    $name(atomic::$name::new(value))
                }

                pub fn load(&self, order: Ordering) -> $value {
                    before_load(order);
                    self.0.load(order)
                }

                pub fn store(&self, value: $value, order: Ordering) {
                    before_write(order);
                    self.0.store(value, order);
                }

                pub fn fetch_or(&self, value: $value, order: Ordering) -> $value {
                    before_load(order);
                    before_write(order);
                    self.0.fetch_or(value, order)
                }

                pub fn fetch_add(&self, value: $value, order: Ordering) -> $value {
                    before_write(order);
                    self.0.fetch_add(value, order)
                }

                pub fn fetch_sub(&self, value: $value, order: Ordering) -> $value {
                    self.0.fetch_sub(value, order)
                }

                pub fn swap(&self, value: $value, order: Ordering) -> $value {
                    before_write(order);
                    self.0.swap(value, order)
                }
            }
        };
    }

    atomic!(AtomicU64, u64);
    atomic!(AtomicUsize, usize);

    pub struct Mutex<T>(loom::sync::Mutex<T>);

    impl<T> Mutex<T> {
        pub fn new(value: T) -> Mutex<T> {
            Mutex(loom::sync::Mutex::new(value))
        }

        pub fn lock(&self) -> MutexGuard<'_, T> {
            self.0.lock().unwrap()
        }
    }

    pub fn back_off(_attempt: u32) {
        loom::thread::yield_now();
    }
}

/// loom fails the test if a write of this is not ordered with every other access.
struct Watched(UnsafeCell<()>);

// SAFETY: the cell's pointer is never followed.
unsafe impl Sync for Watched {}

struct Shard {
    lock: Lock<Watched>,
    lanes: Lanes,
}

impl Shard {
    fn new() -> Arc<Shard> {
        Arc::new(Shard { lock: Lock::new(Watched(UnsafeCell::new(()))), lanes: Lanes::new(2) })
    }

    fn read(&self, lane: usize) {
        // SAFETY: no test gives a lane to two threads at once.
        let reader = unsafe { Reader::on_lane(lane) };
        self.lock.read(&self.lanes, reader).0.with(|_| ());
    }

    fn write(&self) {
        self.lock.write(&self.lanes).0.with_mut(|_| ());
    }

    fn spawn(self: &Arc<Shard>, work: fn(&Shard)) -> JoinHandle<()> {
        let shard = Arc::clone(self);
        thread::spawn(move || work(&shard))
    }
}

#[test]
fn a_returning_reader_never_overlaps_a_writer() {
    loom::model(|| {
        let shard = Shard::new();
        shard.read(0);
        let reader = shard.spawn(|shard| shard.read(0));
        shard.write();
        reader.join().unwrap();
    });
}

#[test]
fn a_new_reader_never_overlaps_a_writer() {
    loom::model(|| {
        let shard = Shard::new();
        let writer = shard.spawn(Shard::write);
        shard.read(0);
        shard.read(0);
        writer.join().unwrap();
    });
}

#[test]
fn a_guest_never_overlaps_a_writer() {
    loom::model(|| {
        let shard = Shard::new();
        let writer = shard.spawn(Shard::write);
        shard.read(usize::MAX);
        shard.read(usize::MAX);
        writer.join().unwrap();
    });
}

#[test]
fn a_writer_waits_for_every_lane() {
    loom::model(|| {
        let shard = Shard::new();
        shard.read(0);
        shard.read(1);
        let readers = [shard.spawn(|shard| shard.read(0)), shard.spawn(|shard| shard.read(1))];
        shard.write();
        readers.into_iter().for_each(|reader| reader.join().unwrap());
    });
}
