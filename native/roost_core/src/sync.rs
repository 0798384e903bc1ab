//! The synchronisation primitives of the core, in one place so that a test can swap them.

pub use parking_lot::{Mutex, MutexGuard};
pub use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
pub use std::thread::yield_now;

/// One step of waiting for another thread: spins at first, then gives up the core.
pub fn back_off(attempt: u32) {
    if attempt < 256 { std::hint::spin_loop() } else { yield_now() }
}

/// Unlocks and hands the lock to a waiter, so that long work done in slices starves nobody.
pub fn unlock_fair<T>(guard: MutexGuard<'_, T>) {
    MutexGuard::unlock_fair(guard);
}
