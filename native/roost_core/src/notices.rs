//! A bounded queue of removals, for a listener that may be slow.

use crate::sync::{AtomicU64, Mutex, Ordering::Relaxed};
use crate::{Payload, Shared};

/// The most that queued notices hold, unless a single one is larger.
const QUEUE_BYTES: u64 = 4 << 20;
const BYTES_PER_NOTICE: u64 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Evicted,
    Expired,
    Deleted,
    Replaced,
}

pub struct Notice<S> {
    pub cause: Cause,
    pub payload: Payload<S>,
}

impl<S: Shared> Notice<S> {
    /// The bytes it counts for while it waits.
    pub fn weight(&self) -> u64 {
        BYTES_PER_NOTICE + self.payload.footprint()
    }
}

struct Queue<S> {
    notices: Vec<Notice<S>>,
    bytes: u64,
}

pub(crate) struct Notices<S> {
    queue: Mutex<Queue<S>>,
    dropped: AtomicU64,
}

impl<S: Shared> Notices<S> {
    pub fn new() -> Notices<S> {
        let queue = Mutex::new(Queue { notices: Vec::new(), bytes: 0 });
        Notices { queue, dropped: AtomicU64::new(0) }
    }

    /// Queues a notice if there is room. Says whether the queue was empty before.
    pub fn post(&self, notice: Notice<S>) -> bool {
        let mut queue = self.queue.lock();
        let (was_empty, bytes) = (queue.notices.is_empty(), queue.bytes + notice.weight());
        if was_empty || bytes <= QUEUE_BYTES {
            queue.notices.push(notice);
            queue.bytes = bytes;
        } else {
            drop(queue);
            self.count_dropped(1);
        }
        was_empty
    }

    pub fn take(&self) -> Vec<Notice<S>> {
        let mut queue = self.queue.lock();
        queue.bytes = 0;
        std::mem::take(&mut queue.notices)
    }

    pub fn is_empty(&self) -> bool {
        self.queue.lock().notices.is_empty()
    }

    pub fn count_dropped(&self, count: u64) {
        self.dropped.fetch_add(count, Relaxed);
    }

    pub fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }
}
