//! The hard bounds, shared by all shards.

use crate::sync::{AtomicU64, Ordering::Relaxed};

/// Exact policies number their entries in 32 bits.
const MOST_ENTRIES: u64 = u32::MAX as u64 - 2;

/// An amount of room, in both measures.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bounds {
    pub entries: u64,
    pub bytes: u64,
}

impl Bounds {
    pub const UNLIMITED: u64 = u64::MAX;

    pub fn entries(entries: u64) -> Bounds {
        Bounds { entries, bytes: Bounds::UNLIMITED }
    }

    pub fn bytes(bytes: u64) -> Bounds {
        Bounds { entries: Bounds::UNLIMITED, bytes }
    }
}

#[derive(Default)]
struct Meter {
    used: AtomicU64,
    limit: AtomicU64,
}

impl Meter {
    /// Raises `held` to `wanted` if the limit allows.
    #[inline]
    fn top_up(&self, held: &mut u64, wanted: u64) -> bool {
        if wanted > *held {
            let (more, limit) = (wanted - *held, self.limit.load(Relaxed));
            let within = |used: u64| used.checked_add(more).filter(|&sum| sum <= limit);
            if self.used.fetch_update(Relaxed, Relaxed, within).is_err() {
                return false;
            }
            *held = wanted;
        }
        true
    }

    #[inline]
    fn release(&self, held: &mut u64) {
        if *held > 0 {
            self.used.fetch_sub(std::mem::take(held), Relaxed);
        }
    }
}

#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Budget {
    entries: Meter,
    bytes: Meter,
}

impl Budget {
    /// Sets the limits, less `set_aside` bytes that entries cannot have.
    pub fn set_limits(&self, bounds: Bounds, set_aside: u64) {
        self.entries.limit.store(bounds.entries.min(MOST_ENTRIES), Relaxed);
        let bytes = match bounds.bytes {
            Bounds::UNLIMITED => Bounds::UNLIMITED,
            bytes => bytes.saturating_sub(set_aside),
        };
        self.bytes.limit.store(bytes, Relaxed);
    }

    #[inline]
    pub fn limits(&self) -> Bounds {
        Bounds { entries: self.entries.limit.load(Relaxed), bytes: self.bytes.limit.load(Relaxed) }
    }

    /// What is stored, plus what writes in progress have reserved.
    #[inline]
    pub fn used(&self) -> Bounds {
        Bounds { entries: self.entries.used.load(Relaxed), bytes: self.bytes.used.load(Relaxed) }
    }

    pub fn is_exceeded(&self) -> bool {
        let (used, limits) = (self.used(), self.limits());
        used.entries > limits.entries || used.bytes > limits.bytes
    }
}

/// Room that one call holds. The room of what it removes passes straight to what it stores, so
/// no other writer can take it in between, and an even swap touches no shared counter.
pub(crate) struct Reservation<'a> {
    budget: &'a Budget,
    held: Bounds,
}

impl<'a> Reservation<'a> {
    #[inline]
    pub fn new(budget: &'a Budget) -> Reservation<'a> {
        Reservation { budget, held: Bounds::default() }
    }

    /// Takes over the room of entries that were removed.
    #[inline]
    pub fn gain(&mut self, room: Bounds) {
        self.held.entries += room.entries;
        self.held.bytes += room.bytes;
    }

    /// Tries to hold at least `room`.
    #[inline]
    pub fn secure(&mut self, room: Bounds) -> bool {
        self.budget.entries.top_up(&mut self.held.entries, room.entries)
            && self.budget.bytes.top_up(&mut self.held.bytes, room.bytes)
    }

    /// Passes secured room on to an entry that was stored.
    #[inline]
    pub fn spend(&mut self, room: Bounds) {
        self.held.entries -= room.entries;
        self.held.bytes -= room.bytes;
    }

    #[inline]
    pub fn release(&mut self) {
        self.budget.entries.release(&mut self.held.entries);
        self.budget.bytes.release(&mut self.held.bytes);
    }
}

impl Drop for Reservation<'_> {
    #[inline]
    fn drop(&mut self) {
        self.release();
    }
}
