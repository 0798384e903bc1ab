//! A bounded queue of removals, for a listener that may be slow.

use std::collections::VecDeque;

use crate::sync::Mutex;
use crate::{Cause, Payload, Shared};

/// The queue holds this much more than the cache did, since all its entries may leave at once.
const SPARE_BYTES: u64 = 4 << 20;
const BYTES_PER_NOTICE: u64 = 64;

const NOTICES_PER_MESSAGE: usize = 256;
const BYTES_PER_MESSAGE: u64 = 1 << 20;

/// About how many times smaller a template makes a packed value.
const TEMPLATE_GAIN: u64 = 8;

pub struct Notice<S> {
    pub cause: Cause,
    pub payload: Payload<S>,
}

impl<S: Shared> Notice<S> {
    /// The bytes charged for the notice while it is queued.
    pub fn weight(&self) -> u64 {
        BYTES_PER_NOTICE + self.payload.footprint()
    }

    /// The bytes charged for the notice once it is sent, when its value has been unpacked.
    pub fn sent_weight(&self) -> u64 {
        self.weight() * if self.payload.is_templated() { TEMPLATE_GAIN } else { 1 }
    }
}

struct Queue<S> {
    /// The queued notices, each with its weight.
    messages: VecDeque<(Vec<Notice<S>>, u64)>,
    bytes: u64,
    /// The most that the cache has held since the queue was last empty.
    peak: u64,
    is_closed: bool,
}

pub(crate) struct Notices<S>(Mutex<Queue<S>>);

#[derive(PartialEq)]
pub(crate) struct Full;

impl<S: Shared> Notices<S> {
    pub fn new() -> Notices<S> {
        Notices(Mutex::new(Queue {
            messages: VecDeque::new(),
            bytes: 0,
            peak: 0,
            is_closed: false,
        }))
    }

    /// Queues a notice when `held` more bytes of entries may follow. Returns whether the queue was
    /// empty.
    pub fn post(&self, notice: Notice<S>, held: u64) -> Result<bool, Full> {
        let (mut queue, weight) = (self.0.lock(), notice.weight());
        let was_empty = queue.messages.is_empty();
        queue.peak = queue.peak.max(held + weight);
        if queue.is_closed || queue.bytes + weight > queue.peak + SPARE_BYTES {
            drop(queue);
            return Err(Full);
        }
        queue.bytes += weight;
        match queue.messages.back_mut() {
            Some((notices, sum))
                if notices.len() < NOTICES_PER_MESSAGE && *sum < BYTES_PER_MESSAGE =>
            {
                notices.push(notice);
                *sum += weight;
            }
            _ => queue.messages.push_back((vec![notice], weight)),
        }
        Ok(was_empty)
    }

    pub fn take(&self) -> Option<Vec<Notice<S>>> {
        let mut queue = self.0.lock();
        let (notices, weight) = queue.messages.pop_front()?;
        queue.bytes -= weight;
        if queue.messages.is_empty() {
            (queue.messages, queue.peak) = (VecDeque::new(), 0);
        }
        Some(notices)
    }

    pub fn close(&self) {
        self.0.lock().is_closed = true;
        while let Some(notices) = self.take() {
            notices.into_iter().map(|it| it.payload.footprint()).for_each(S::pace_freeing);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().messages.is_empty()
    }
}
