//! A key and its value, held in the cheapest of three ways.

use std::ptr::{self, NonNull};

/// Enough for a 32-bit integer under a 32-bit integer, which then costs no second cache miss.
pub(crate) const INLINE_BYTES: usize = 11;

/// What an allocator adds to a block, with rounding.
pub(crate) const ALLOCATION_OVERHEAD: u64 = 16;

/// A key and value that the host keeps in a reference-counted block of its own, because they
/// are large or hold more than bytes. It should be one pointer wide.
pub trait Shared: Clone + Send + Sync {
    fn key(&self) -> &[u8];
    fn value(&self) -> &[u8];
    /// All the memory that the block keeps alive.
    fn footprint(&self) -> u64;

    /// Whether the host has packed this value against a template. The cache only counts those.
    fn is_templated(_value: &[u8]) -> bool {
        false
    }

    /// An equal block of the same footprint, in fresh memory if that can be done.
    fn relocated(&self) -> Self {
        self.clone()
    }

    /// Is called for each entry's memory that a long quota frees. No shard is locked, so it may
    /// wait.
    fn pace_freeing(_bytes: u64) {}
}

/// For hosts that only store small byte strings.
impl Shared for std::convert::Infallible {
    fn key(&self) -> &[u8] {
        match *self {}
    }

    fn value(&self) -> &[u8] {
        match *self {}
    }

    fn footprint(&self) -> u64 {
        match *self {}
    }
}

#[derive(Clone)]
pub enum Payload<S> {
    Inline(Inline),
    Boxed(Boxed),
    Shared(S),
}

impl<S: Shared> Payload<S> {
    /// Copies a key and value of under 32 KiB each. Larger ones have to be [`Shared`].
    #[inline]
    pub fn copied(key: &[u8], value: &[u8]) -> Payload<S> {
        if key.len() + value.len() <= INLINE_BYTES {
            Payload::Inline(Inline::new(key, value))
        } else {
            Payload::Boxed(Boxed::new(key, value, S::is_templated(value)))
        }
    }

    #[inline]
    pub fn parts(&self) -> (&[u8], &[u8]) {
        match self {
            Payload::Inline(inline) => inline.parts(),
            Payload::Boxed(boxed) => boxed.parts(),
            Payload::Shared(shared) => (shared.key(), shared.value()),
        }
    }

    pub fn key(&self) -> &[u8] {
        self.parts().0
    }

    pub fn value(&self) -> &[u8] {
        self.parts().1
    }

    pub fn shared(&self) -> Option<&S> {
        if let Payload::Shared(shared) = self { Some(shared) } else { None }
    }

    #[inline]
    pub(crate) fn is_templated(&self) -> bool {
        match self {
            Payload::Boxed(boxed) => boxed.is_templated(),
            _ => S::is_templated(self.value()),
        }
    }

    /// Whether `value`, which an entry of the same key holds, is still this payload's.
    pub(crate) fn is_held_by(&self, value: &[u8]) -> bool {
        if self.shared().is_some() { ptr::eq(self.value(), value) } else { self.value() == value }
    }

    pub(crate) fn relocated(&self) -> Payload<S> {
        self.shared().map_or_else(|| self.clone(), |shared| Payload::Shared(shared.relocated()))
    }

    /// The memory held outside the table's slot.
    pub fn footprint(&self) -> u64 {
        match self {
            Payload::Inline(_) => 0,
            Payload::Boxed(boxed) => boxed.footprint(),
            Payload::Shared(shared) => shared.footprint(),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Inline {
    /// The key's length in the low half, the key's and value's together in the high half.
    lengths: u8,
    bytes: [u8; INLINE_BYTES],
}

impl Inline {
    #[inline]
    fn new(key: &[u8], value: &[u8]) -> Inline {
        let total = key.len() + value.len();
        let joined = (little_endian(key) | little_endian(value) << (8 * key.len())).to_le_bytes();
        Inline {
            lengths: (total << 4 | key.len()) as u8,
            bytes: std::array::from_fn(|at| joined[at]),
        }
    }

    #[inline]
    pub(crate) fn parts(&self) -> (&[u8], &[u8]) {
        self.bytes[..usize::from(self.lengths >> 4)].split_at(usize::from(self.lengths & 15))
    }
}

/// Gathers a few bytes in registers, which is several times quicker than copying them into place.
#[inline]
fn little_endian(bytes: &[u8]) -> u128 {
    let (words, rest) = bytes.as_chunks::<4>();
    let high = rest.iter().rev().fold(0, |all, &byte| all << 8 | u128::from(byte));
    words.iter().rev().fold(high, |all, &word| all << 32 | u128::from(u32::from_le_bytes(word)))
}

/// A `Box<[u8]>` with a split point, in 12 bytes.
#[repr(C, packed(4))]
pub struct Boxed {
    key_len: u16,
    /// Above it is [`TEMPLATED`], so that an eviction need not read the bytes.
    value_len: u16,
    bytes: NonNull<u8>,
}

const TEMPLATED: u16 = 1 << 15;

// SAFETY: it owns its bytes and never changes them, as a `Box<[u8]>` would.
unsafe impl Send for Boxed {}
// SAFETY: as above.
unsafe impl Sync for Boxed {}

impl Boxed {
    #[inline]
    fn new(key: &[u8], value: &[u8], is_templated: bool) -> Boxed {
        let length = |part: &[u8]| i16::try_from(part.len()).expect("a part under 32 KiB") as u16;
        let (key_len, value_len) =
            (length(key), length(value) | (TEMPLATED * u16::from(is_templated)));
        let mut bytes = Vec::with_capacity(key.len() + value.len());
        bytes.extend_from_slice(key);
        bytes.extend_from_slice(value);
        Boxed {
            key_len,
            value_len,
            bytes: NonNull::from(Box::leak(bytes.into_boxed_slice())).cast(),
        }
    }

    #[inline]
    fn whole(&self) -> *mut [u8] {
        let len = usize::from(self.key_len) + usize::from(self.value_len & !TEMPLATED);
        ptr::slice_from_raw_parts_mut({ self.bytes }.as_ptr(), len)
    }

    #[inline]
    pub(crate) fn parts(&self) -> (&[u8], &[u8]) {
        // SAFETY: this is the slice that `new` leaked, alive until `drop`.
        unsafe { &*self.whole() }.split_at(usize::from(self.key_len))
    }

    #[inline]
    pub(crate) fn is_templated(&self) -> bool {
        self.value_len & TEMPLATED != 0
    }

    #[inline]
    pub(crate) fn footprint(&self) -> u64 {
        self.whole().len() as u64 + ALLOCATION_OVERHEAD
    }
}

impl Clone for Boxed {
    fn clone(&self) -> Boxed {
        let (key, value) = self.parts();
        Boxed::new(key, value, self.is_templated())
    }
}

impl Drop for Boxed {
    fn drop(&mut self) {
        // SAFETY: this is the box that `new` leaked, and nothing else frees it.
        drop(unsafe { Box::from_raw(self.whole()) });
    }
}
