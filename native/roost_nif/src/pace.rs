//! Keeps other threads from freeing faster than the VM can follow.
//!
//! A resource released off the normal schedulers is destroyed by the first of them, which runs no
//! process until its queue of those is empty.

use std::cell::Cell;
use std::sync::mpsc::channel;
use std::time::Duration;

use crate::reaper::{self, LARGE_BYTES, Marker};
use crate::vm::is_normal_scheduler;

/// What that scheduler frees in about half a millisecond. A block costs one, and one per page.
const BATCH_COST: u64 = 1024;
const PAGE_BYTES: u64 = 4096;

/// The scheduler may be held up by something else, even by this thread.
const TIMEOUT: Duration = Duration::from_millis(20);

/// Counts a freed block, and after each batch waits until the VM has caught up.
pub fn freed(bytes: u64) {
    thread_local!(static COST: Cell<u64> = const { Cell::new(0) });
    COST.set(COST.get() + 1 + bytes.min(LARGE_BYTES) / PAGE_BYTES);
    if COST.get() < BATCH_COST {
        return;
    }
    COST.set(0);
    if !is_normal_scheduler() {
        let (sender, closed) = channel();
        drop(reaper::pin_library().with_same_type(Marker(Some(sender))));
        let _ = closed.recv_timeout(TIMEOUT);
    }
}
