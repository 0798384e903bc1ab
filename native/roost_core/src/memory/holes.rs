//! Estimates the memory that removed entries have left unusable in the allocator.
//!
//! A freed block is soon reused by an entry of like size. When sizes shift it is not, and the
//! entries that survive keep the half-empty memory around them from going back to the system.
//! All shards use one allocator, so the estimate is made for the whole cache.

/// Larger blocks are few, and leave holes that anything smaller can use.
pub(crate) const LARGEST_MOVED: u64 = 1 << 16;

/// Four to each doubling of the size.
const CLASSES: usize = 4 * 17;

/// From 1 KiB up, blocks come from one of the host's allocators, and so fill any larger hole.
const FIRST_LARGE_CLASS: usize = 4 * 10;

/// Compacting is due when holes are this share of what is held, and worth the trouble.
const TOLERATED_SHARE: u64 = 48;
const TOLERATED_BYTES: u64 = 1 << 20;

/// In a steady mix, the count of blocks in a class wanders by about its square root. A fall of up
/// to this many times that is chance, and the holes will fill again.
const CHANCE: f32 = 6.0;

/// A shard reports its changes each time it has freed this much.
const REPORTED_BYTES: u64 = 64 << 10;

#[inline]
fn class_of(bytes: u64) -> Option<usize> {
    (4..=LARGEST_MOVED).contains(&bytes).then(|| {
        let doublings = bytes.ilog2();
        (4 * u64::from(doublings) + (bytes >> (doublings - 2) & 3)) as usize
    })
}

/// The bytes that each class has gained in one shard since its last report.
#[derive(Default)]
pub(crate) struct SizeChanges {
    freed: u64,
    by_class: Option<Box<[i64; CLASSES]>>,
}

impl SizeChanges {
    #[inline]
    pub fn freed(&mut self, bytes: u64) {
        self.freed += bytes;
        self.add(bytes, -1);
    }

    #[inline]
    pub fn taken(&mut self, bytes: u64) {
        self.add(bytes, 1);
    }

    #[inline]
    fn add(&mut self, bytes: u64, sign: i64) {
        if let Some(class) = class_of(bytes) {
            self.by_class.get_or_insert_with(|| Box::new([0; CLASSES]))[class] +=
                sign * bytes as i64;
        }
    }

    #[inline]
    pub fn are_due(&self) -> bool {
        self.freed >= REPORTED_BYTES
    }
}

#[derive(Clone, Copy, Default)]
struct SizeClass {
    held: u64,
    /// What it holds, and the holes that it has left since the last compaction.
    peak: u64,
}

#[derive(Default)]
pub(crate) struct Holes(Vec<SizeClass>);

impl Holes {
    pub fn absorb(&mut self, changes: &mut SizeChanges) {
        changes.freed = 0;
        self.0.resize(CLASSES, SizeClass::default());
        let gains = changes.by_class.as_deref_mut().into_iter().flatten();
        for (class, gain) in self.0.iter_mut().zip(gains) {
            class.held = class.held.saturating_add_signed(std::mem::take(gain));
        }
        let mut unplaced = 0;
        for (index, class) in self.0.iter_mut().enumerate() {
            let filled = class.peak.saturating_sub(class.held).min(unplaced);
            unplaced -= filled;
            if index >= FIRST_LARGE_CLASS {
                unplaced += class.held.saturating_sub(class.peak);
            }
            class.peak = class.held.max(class.peak - filled);
        }
    }

    pub fn are_too_many(&self, held: u64) -> bool {
        let unused = self.0.iter().enumerate().map(|(index, class)| {
            let block = (4 + index as u64 % 4) << (index / 4) >> 2;
            let by_chance = CHANCE * (class.held as f32 * block as f32).sqrt();
            (class.peak - class.held).saturating_sub(by_chance as u64)
        });
        unused.sum::<u64>() > TOLERATED_BYTES.max(held / TOLERATED_SHARE)
    }

    /// Notes that compaction has begun to close the holes.
    pub fn close(&mut self) {
        self.0.iter_mut().for_each(|class| class.peak = class.held);
    }
}
