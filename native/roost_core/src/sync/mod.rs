//! How threads share the cache: the `lock` of a shard, and the primitives under it.
//!
//! The primitives are in one place so that `--cfg shuttle` can swap in those of a scheduler that
//! explores interleavings.

pub(crate) mod lock;

pub use std::sync::atomic::Ordering;

pub use primitives::*;

#[cfg(not(shuttle))]
mod primitives {
    pub use parking_lot::{Mutex, MutexGuard};
    pub use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
    pub use std::thread::yield_now;

    /// One step of waiting for another thread: spins at first, then gives up the core.
    pub fn back_off(attempt: u32) {
        if attempt < 256 { std::hint::spin_loop() } else { yield_now() }
    }

    /// Unlocks and hands the lock to a waiter, so that long work done in slices starves nobody.
    pub fn unlock_fair<T>(guard: MutexGuard<'_, T>) {
        MutexGuard::unlock_fair(guard);
    }
}

#[cfg(shuttle)]
mod primitives {
    pub use shuttle::sync::MutexGuard;
    pub use shuttle::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
    pub use shuttle::thread::yield_now;
    pub use std::mem::drop as unlock_fair;

    pub struct Mutex<T>(shuttle::sync::Mutex<T>);

    impl<T> Mutex<T> {
        pub fn new(value: T) -> Mutex<T> {
            Mutex(shuttle::sync::Mutex::new(value))
        }

        pub fn lock(&self) -> MutexGuard<'_, T> {
            self.0.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
        }
    }

    pub fn back_off(_attempt: u32) {
        yield_now();
    }
}
