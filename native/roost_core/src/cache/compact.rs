//! Compacting: when `holes` have built up, each shard's small entries and history are copied to new
//! blocks. The allocator puts each in the lowest hole that fits, which frees its other memory.
//!
//! Writes do the work, a little each, so that it keeps pace with them and happens on their threads.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::holes::Holes;
use crate::{Cache, Shared, Turn};

/// A write moves this many times its own size, within a range of bytes.
const PACE: u64 = 16;
const SLICE_BYTES: (u64, u64) = (2 << 10, 512 << 10);
const BYTES_PER_STEP: u64 = 256;

const IDLE: u64 = u64::MAX;
const SHARD_SHIFT: u32 = 48;

/// Positions from here up are pages of the history.
const HISTORY: u64 = 1 << (SHARD_SHIFT - 1);

/// The shard and the position in it that a pass has reached. Writers that race on it
/// repeat a slice, which does no harm.
pub(super) struct Compaction(AtomicU64);

impl Compaction {
    pub fn idle() -> Compaction {
        Compaction(AtomicU64::new(IDLE))
    }

    #[inline]
    pub fn start(&self) {
        if self.0.load(Relaxed) == IDLE {
            self.0.store(0, Relaxed);
        }
    }
}

impl<S: Shared> Cache<S> {
    /// Takes the share of a pass, if one is under way, that a write of `size` owes.
    #[inline]
    pub(super) fn help_compact(&self, size: u64, turn: &mut Turn<S>) {
        let cursor = self.compaction.0.load(Relaxed);
        if cursor != IDLE {
            self.compact_slice(
                cursor,
                size.saturating_mul(PACE).clamp(SLICE_BYTES.0, SLICE_BYTES.1),
                turn,
            );
        }
    }

    #[cold]
    fn compact_slice(&self, cursor: u64, bytes: u64, turn: &mut Turn<S>) {
        let (index, position) = (cursor >> SHARD_SHIFT, cursor & ((1 << SHARD_SHIFT) - 1));
        let mut shard = self.lock_shard(index as usize);
        if position == 0 {
            shard.holes = Holes::default();
        }
        let next = match position.checked_sub(HISTORY) {
            None => shard.table.relocate(position, bytes).or(Some(HISTORY)),
            Some(page) => {
                let next_page = shard.order.adaptive.relocate(page as usize, bytes);
                next_page.map(|page| HISTORY + page as u64)
            }
        };
        let next = match next {
            Some(position) => index << SHARD_SHIFT | position,
            None if index + 1 < self.shards.len() as u64 => (index + 1) << SHARD_SHIFT,
            None => IDLE,
        };
        self.compaction.0.store(next, Relaxed);
        let _ = turn.spend(bytes / BYTES_PER_STEP);
    }
}
