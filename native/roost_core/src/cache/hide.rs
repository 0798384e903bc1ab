//! Hiding all entries while it is not known whether they are stale.
//!
//! A hidden entry's deadline is moved to before the start of time. So every call treats it as
//! expired and it is the first to be evicted, at no cost to reads. Only its removal is put off.

use crate::clock::{NEVER, START};
use crate::sync::Ordering::Relaxed;
use crate::{Cache, Entry, Quota, Reader, Shared};

const HIDDEN_NEVER: u64 = START - 1;

impl<S: Shared> Cache<S> {
    /// Also cancels every load.
    pub fn hide(&self) {
        self.is_hiding.store(true, Relaxed);
        self.cancel_loads();
        self.retime(
            |entry| !entry.is_hidden(),
            |entry| {
                let hidden = match entry.deadline() {
                    NEVER => HIDDEN_NEVER,
                    deadline => (deadline - START).min(HIDDEN_NEVER - 1),
                };
                entry.set_deadline(hidden, entry.limit());
            },
        );
    }

    /// Brings back the hidden entries that nothing has touched, with the deadlines that they had.
    pub fn reveal(&self) {
        self.retime(Entry::is_hidden, |entry| {
            let deadline = match entry.deadline() {
                HIDDEN_NEVER => NEVER,
                hidden => hidden + START,
            };
            entry.set_deadline(deadline, entry.limit());
        });
        self.is_hiding.store(false, Relaxed);
    }

    pub fn discard_hidden(&self) {
        let _never_busy = self.purge(HIDDEN_NEVER, &mut 0, &mut Quota::long());
        self.is_hiding.store(false, Relaxed);
    }

    /// Whether expired entries are to be left where they are, since some may be hidden.
    #[inline]
    pub fn is_hiding(&self) -> bool {
        self.is_hiding.load(Relaxed)
    }

    /// The number of entries that are not hidden.
    pub fn size(&self) -> u64 {
        let shards = if self.is_hiding() { 0..self.shards.len() } else { 0..0 };
        let hidden = shards.map(|index| self.read_shard(index, Reader::GUEST).hidden).sum();
        self.used().entries.saturating_sub(hidden)
    }
}
