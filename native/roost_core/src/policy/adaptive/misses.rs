//! The keys that have just missed. A write of one of them is a refill, as a load is.

use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

/// A miss that is overwritten before its refill only makes the entry safer than it needs to be.
const SLOTS: usize = 256;

/// It takes no memory until the shard is first written to.
#[derive(Default)]
pub struct RecentMisses(Option<Box<[AtomicU16; SLOTS]>>);

#[inline]
fn place_of(hash: u32) -> (usize, u16) {
    (hash as usize % SLOTS, ((hash >> 8) as u16).max(1))
}

impl RecentMisses {
    /// Returns whether the miss is a new one. Safe beside other readers.
    #[inline]
    pub fn note(&self, hash: u32) -> bool {
        let (index, fingerprint) = place_of(hash);
        let slot = self.0.as_ref().map(|slots| &slots[index]);
        let slot = slot.filter(|slot| slot.load(Relaxed) != fingerprint);
        slot.map(|slot| slot.store(fingerprint, Relaxed)).is_some()
    }

    /// Returns whether the key has just missed, and forgets that.
    #[inline]
    pub fn take(&mut self, hash: u32) -> bool {
        let (index, fingerprint) = place_of(hash);
        let slots = self.0.get_or_insert_with(|| Box::new([const { AtomicU16::new(0) }; SLOTS]));
        let slot = slots[index].get_mut();
        let has_missed = *slot == fingerprint;
        *slot = if has_missed { 0 } else { *slot };
        has_missed
    }
}
