//! Compacting: when `holes` have built up, each shard's small entries and history are copied to new
//! blocks. The allocator puts each in the lowest hole that fits, which frees its other memory.
//!
//! Writes do the work, a little each, so that it keeps pace with them and happens on their threads.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use crate::memory::holes::{Holes, SizeChanges};
use crate::{Cache, Quota, Shared};

/// A write moves this many times its own size, within a range of bytes.
const PACE: u64 = 16;
const SLICE_BYTES: (u64, u64) = (2 << 10, 512 << 10);
const HOST_SLICE_BYTES: u64 = 32 << 10;
const BYTES_PER_STEP: u64 = 256;

const IDLE: u64 = u64::MAX;
const SHARD_SHIFT: u32 = 48;

/// Positions from here up are pages of the history.
const HISTORY: u64 = 1 << (SHARD_SHIFT - 1);

pub(super) struct Compaction {
    /// The shard and the position in it that a pass has reached. Writers that race on it
    /// repeat a slice, which does no harm.
    cursor: AtomicU64,
    holes: CachePadded<Mutex<Holes>>,
}

impl Compaction {
    pub fn idle() -> Compaction {
        Compaction { cursor: AtomicU64::new(IDLE), holes: CachePadded::default() }
    }

    /// Records a shard's changes, unless another shard's are being recorded, and starts a pass if
    /// one is due.
    #[cold]
    pub fn consider(&self, changes: &mut SizeChanges, held: u64) {
        let Some(mut holes) = self.holes.try_lock() else { return };
        holes.absorb(changes);
        if self.cursor.load(Relaxed) == IDLE && holes.are_too_many(held) {
            holes.close();
            self.cursor.store(0, Relaxed);
        }
    }

    /// The cache was emptied.
    pub fn forget_holes(&self) {
        *self.holes.lock() = Holes::default();
    }
}

impl<S: Shared> Cache<S> {
    /// If a compaction pass is under way, advances it in proportion to a write of `size`.
    #[inline]
    pub(super) fn help_compact(&self, size: u64, quota: &mut Quota<S>) {
        let cursor = self.compaction.cursor.load(Relaxed);
        if cursor != IDLE {
            self.compact_slice(
                cursor,
                size.saturating_mul(PACE).clamp(SLICE_BYTES.0, SLICE_BYTES.1),
                quota,
            );
        }
    }

    /// Makes a whole pass now, for a host that may take its time.
    pub fn compact(&self) {
        self.compaction.forget_holes();
        let mut cursor = 0;
        while cursor != IDLE {
            cursor = self.relocate_slice(cursor, HOST_SLICE_BYTES);
            S::pace_freeing(HOST_SLICE_BYTES);
        }
    }

    #[cold]
    fn compact_slice(&self, cursor: u64, bytes: u64, quota: &mut Quota<S>) {
        self.compaction.cursor.store(self.relocate_slice(cursor, bytes), Relaxed);
        quota.charge(bytes / BYTES_PER_STEP);
    }

    /// Returns the next cursor.
    fn relocate_slice(&self, cursor: u64, bytes: u64) -> u64 {
        let (index, position) = (cursor >> SHARD_SHIFT, cursor & ((1 << SHARD_SHIFT) - 1));
        let mut shard = self.lock_shard(index as usize);
        let next = match position.checked_sub(HISTORY) {
            None => shard.table.relocate(position, bytes).or(Some(HISTORY)),
            Some(page) => {
                let next_page = shard.order.adaptive.relocate(page as usize, bytes);
                next_page.map(|page| HISTORY + page as u64)
            }
        };
        match next {
            Some(position) => index << SHARD_SHIFT | position,
            None if index + 1 < self.shards.len() as u64 => (index + 1) << SHARD_SHIFT,
            None => IDLE,
        }
    }
}
