//! Estimates the memory that removed entries have left unusable in the allocator.
//!
//! A freed block is soon reused by an entry of like size. When sizes shift it is not, and the
//! entries that survive keep the half-empty memory around them from going back to the system.

/// Larger blocks are few, and leave holes that anything smaller can use.
pub(crate) const LARGEST_MOVED: u64 = 1 << 16;

/// Four to each doubling of the size.
const CLASSES: usize = 4 * 17;

/// Compacting is due when holes are this share of what is held, and worth the trouble.
const TOLERATED_SHARE: u64 = 16;
const TOLERATED_BYTES: u64 = 256 << 10;

#[derive(Default)]
pub(crate) struct Holes {
    total: u64,
    by_class: Option<Box<[u64; CLASSES]>>,
}

#[inline]
fn class_of(bytes: u64) -> Option<usize> {
    (4..=LARGEST_MOVED).contains(&bytes).then(|| {
        let doublings = bytes.ilog2();
        (4 * u64::from(doublings) + (bytes >> (doublings - 2) & 3)) as usize
    })
}

impl Holes {
    #[inline]
    pub fn freed(&mut self, bytes: u64) {
        if let Some(class) = class_of(bytes) {
            self.by_class.get_or_insert_with(|| Box::new([0; CLASSES]))[class] += bytes;
            self.total += bytes;
        }
    }

    #[inline]
    pub fn taken(&mut self, bytes: u64) {
        if let (Some(class), Some(by_class)) = (class_of(bytes), &mut self.by_class) {
            let reused = by_class[class].min(bytes);
            by_class[class] -= reused;
            self.total -= reused;
        }
    }

    #[inline]
    pub fn are_too_many(&self, held: u64) -> bool {
        self.total > TOLERATED_BYTES.max(held / TOLERATED_SHARE)
    }
}
