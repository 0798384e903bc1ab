//! The 16 bytes that summarise a group of slots, searched in one step.

pub const SLOTS: usize = 15;
const ALL_SLOTS: u32 = (1 << SLOTS) - 1;
const VACANT: u8 = 0;

/// A byte of each occupant's hash, then the number of entries that belong here or earlier but
/// were placed further on. A search ends at the first group where that is zero, so a removal
/// needs no tombstone.
#[derive(Clone, Copy, Default)]
#[repr(align(16))]
pub struct Group([u8; 16]);

/// The byte of `hash` that neither the segment nor the group is chosen by.
#[inline]
pub fn label(hash: u32) -> u8 {
    ((hash >> 16) as u8).max(1)
}

/// The slot that an entry takes if it is vacant, so that a search can prefetch it.
#[inline]
pub fn preferred_slot(hash: u32) -> usize {
    (usize::from(label(hash)) * SLOTS) >> 8
}

impl Group {
    /// The first vacant slot from the preferred one, or else any.
    #[inline]
    pub fn vacancy_for(&self, hash: u32) -> Option<usize> {
        let Slots(vacant) = self.vacant();
        let onward = vacant & ALL_SLOTS << preferred_slot(hash);
        Slots(if onward == 0 { vacant } else { onward }).next()
    }

    #[inline]
    pub fn matching(&self, label: u8) -> Slots {
        Slots(equal_bytes(self, label) & ALL_SLOTS)
    }

    #[inline]
    pub fn vacant(&self) -> Slots {
        self.matching(VACANT)
    }

    #[inline]
    pub fn occupied(&self) -> Slots {
        Slots(self.vacant().0 ^ ALL_SLOTS)
    }

    #[inline]
    pub fn occupy(&mut self, slot: usize, label: u8) {
        self.0[slot] = label;
    }

    #[inline]
    pub fn vacate(&mut self, slot: usize) {
        self.0[slot] = VACANT;
    }

    #[inline]
    pub fn has_overflowed(&self) -> bool {
        self.0[SLOTS] != 0
    }

    /// A count that reached its maximum has lost track, and stays there until the next rebuild.
    #[inline]
    pub fn count_overflow(&mut self, change: i8) {
        if self.0[SLOTS] != u8::MAX {
            self.0[SLOTS] = self.0[SLOTS].wrapping_add_signed(change);
        }
    }
}

/// A set of slots in one group.
pub struct Slots(u32);

impl Iterator for Slots {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        (self.0 != 0).then(|| {
            let slot = self.0.trailing_zeros();
            self.0 &= self.0 - 1;
            slot as usize
        })
    }
}

#[cfg(target_arch = "x86_64")]
#[inline]
fn equal_bytes(group: &Group, byte: u8) -> u32 {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_load_si128, _mm_movemask_epi8, _mm_set1_epi8};
    // SAFETY: every x86-64 processor has SSE2, and a group is 16 aligned bytes.
    unsafe {
        let bytes = _mm_load_si128(group.0.as_ptr().cast());
        _mm_movemask_epi8(_mm_cmpeq_epi8(bytes, _mm_set1_epi8(byte as i8))) as u32
    }
}

#[cfg(not(target_arch = "x86_64"))]
use equal_bytes_portably as equal_bytes;

#[cfg(any(test, not(target_arch = "x86_64")))]
#[inline]
fn equal_bytes_portably(group: &Group, byte: u8) -> u32 {
    const LOW_SEVEN: u64 = 0x7f7f_7f7f_7f7f_7f7f;
    let half = |word: u64| {
        let differing = word ^ u64::from_ne_bytes([byte; 8]);
        let zero_bytes = !(((differing & LOW_SEVEN) + LOW_SEVEN) | differing | LOW_SEVEN);
        // The product gathers the eight flags in its top byte.
        ((zero_bytes >> 7).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u32
    };
    let bytes = u128::from_le_bytes(group.0);
    half(bytes as u64) | half((bytes >> 64) as u64) << 8
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_portable_search_finds_exactly_the_equal_bytes() {
        let group = Group([0, 1, 0x80, 0x7f, 0xff, 1, 0, 2, 0x81, 0, 1, 1, 0xfe, 0x80, 3, 0]);
        for byte in 0..=u8::MAX {
            let expected = (0..16).filter(|&i| group.0[i] == byte).map(|i| 1 << i).sum::<u32>();
            assert_eq!(equal_bytes_portably(&group, byte), expected);
            assert_eq!(equal_bytes(&group, byte), expected);
        }
    }
}
