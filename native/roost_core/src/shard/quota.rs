//! One call's quota: how much work it may do, and what it removed.

use smallvec::SmallVec;

use crate::{Cause, Entry, Payload};

/// Steps, each an eviction or the like, that fit well within a millisecond.
const BRIEF_STEPS: u64 = 1024;

/// Steps between two releases of a shard's lock.
pub(crate) const STEPS_PER_LOCK: u64 = 128;

/// The call needs more work than its quota allows. Nothing is half done: repeat it in a long quota.
#[derive(Debug, PartialEq, Eq)]
pub struct Busy;

pub struct Quota<S> {
    allowed: u64,
    spent: u64,
    /// Entries to drop, or to tell the listener of, once no lock is held.
    pub(crate) removed: SmallVec<[(Cause, Entry<S>); 1]>,
    /// The caller sets this to collect what the call evicts.
    pub evicted: Option<Vec<Payload<S>>>,
    /// Whether the call put the first notice in an empty queue.
    pub has_first_notice: bool,
}

impl<S> Quota<S> {
    #[inline]
    pub fn brief() -> Quota<S> {
        Quota::allowing(BRIEF_STEPS)
    }

    /// A quota that is never [`Busy`]. It still holds each lock only briefly.
    #[inline]
    pub fn long() -> Quota<S> {
        Quota::allowing(u64::MAX)
    }

    #[inline]
    fn allowing(allowed: u64) -> Quota<S> {
        Quota {
            allowed,
            spent: 0,
            removed: SmallVec::new(),
            evicted: None,
            has_first_notice: false,
        }
    }

    #[inline]
    pub(crate) fn is_long(&self) -> bool {
        self.allowed == u64::MAX
    }

    pub fn spent(&self) -> u64 {
        self.spent
    }

    #[cold]
    fn has_collected(&self) -> bool {
        let is_evicting = || self.removed.iter().any(|(cause, _)| *cause == Cause::Evicted);
        self.evicted.as_ref().is_some_and(|evicted| !evicted.is_empty() || is_evicting())
    }

    /// Counts work that is done already.
    #[inline]
    pub(crate) fn charge(&mut self, steps: u64) {
        self.spent = self.spent.saturating_add(steps);
    }

    /// Counts work that is about to be done, unless the quota is over.
    #[inline]
    pub(crate) fn spend(&mut self, steps: u64) -> Result<(), Busy> {
        self.charge(steps);
        // Starting over would lose what was collected. The size of the write bounds what is left.
        if self.spent > self.allowed && !self.has_collected() { Err(Busy) } else { Ok(()) }
    }
}
