//! One slot of the table: 32 bytes, so that a hit on a small entry reads half a cache line.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use crate::Tags;
use crate::clock::START;
use crate::memory::holes::LARGEST_MOVED;
use crate::memory::payload::{ALLOCATION_OVERHEAD, Boxed, Inline, Payload, Shared};
use crate::memory::prefetch::prefetch;

const WRITTEN_LOW_BITS: u32 = 20;
const WRITTEN_LOW_MASK: u64 = (1 << WRITTEN_LOW_BITS) - 1;

/// The time of the last write has 42 bits, which last 139 years.
const WRITTEN_HIGH_BITS: u32 = 22;
const WRITTEN_HIGH_MASK: u64 = (1 << WRITTEN_HIGH_BITS) - 1;

/// The entry's [`Kind`], above the high bits of the time of the last write. It fills the gap after
/// [`Body`]'s tag.
type Stamp = [u8; 3];

#[inline]
fn stamp(kind: Kind, written: u64) -> Stamp {
    let high = (written >> WRITTEN_LOW_BITS).min(WRITTEN_HIGH_MASK);
    let [a, b, c, ..] = ((kind as u64) << WRITTEN_HIGH_BITS | high).to_le_bytes();
    [a, b, c]
}

/// How an entry's value was stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A load stored the value, so it can be loaded again.
    Loaded,
    /// A write stored the value without reading the key.
    Put,
    /// A write that read the key stored the value, such as a claim or a counter.
    Atomic,
}

/// The entries that a removal leaves alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spared {
    Nothing,
    Atomic,
    /// Every entry that a load did not store.
    Written,
}

impl Spared {
    #[inline]
    pub(crate) fn includes<S: Shared>(self, entry: &Entry<S>) -> bool {
        match self {
            Spared::Nothing => false,
            Spared::Atomic => entry.kind() == Kind::Atomic,
            Spared::Written => entry.kind() != Kind::Loaded,
        }
    }
}

#[repr(C, align(32))]
pub struct Entry<S> {
    pub(crate) hash: u32,
    /// The eviction policy's state for this entry.
    pub(crate) mark: AtomicU32,
    /// The deadline, above the low bits of the time of the last write.
    times: AtomicU64,
    body: Body<S>,
}

const _: () = assert!(size_of::<Option<Entry<std::sync::Arc<u8>>>>() == 32);

#[repr(u8)]
enum Body<S> {
    Inline(Stamp, Inline),
    Boxed(Stamp, Boxed),
    Shared(Stamp, S),
    Extended(Stamp, Box<Extended<S>>),
}

/// Fields that are allocated only for entries with tags or an idle lifetime.
struct Extended<S> {
    payload: Payload<S>,
    tags: Option<Tags<S>>,
    /// The deadline that no read extends.
    limit: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Evicted,
    Expired,
    Deleted,
    Replaced,
}

#[derive(Clone, Copy)]
pub(crate) struct Times {
    pub written: u64,
    pub deadline: u64,
    /// If reads extend the deadline, this is the latest that it can become.
    pub limit: Option<u64>,
}

impl Times {
    #[inline]
    pub fn within(self, end: u64) -> Times {
        Times { deadline: self.deadline.min(end), limit: self.limit.map(|it| it.min(end)), ..self }
    }
}

impl<S: Shared> Entry<S> {
    #[inline(always)]
    pub(crate) fn new(
        hash: u32,
        payload: Payload<S>,
        tags: Option<Tags<S>>,
        times: Times,
        kind: Kind,
    ) -> Self {
        let high = stamp(kind, times.written);
        let body = match payload {
            payload if tags.is_some() || times.limit.is_some() => {
                let limit = times.limit.unwrap_or(times.deadline);
                Body::Extended(high, Box::new(Extended { payload, tags, limit }))
            }
            Payload::Inline(inline) => Body::Inline(high, inline),
            Payload::Boxed(boxed) => Body::Boxed(high, boxed),
            Payload::Shared(shared) => Body::Shared(high, shared),
        };
        let times = times.deadline << WRITTEN_LOW_BITS | times.written & WRITTEN_LOW_MASK;
        Entry { hash, mark: AtomicU32::new(0), times: AtomicU64::new(times), body }
    }

    /// The key and the value.
    #[inline(always)]
    pub fn parts(&self) -> (&[u8], &[u8]) {
        match &self.body {
            Body::Inline(_, inline) => inline.parts(),
            Body::Boxed(_, boxed) => boxed.parts(),
            Body::Shared(_, shared) => (shared.key(), shared.value()),
            Body::Extended(_, extended) => extended.payload.parts(),
        }
    }

    #[inline]
    pub fn shared(&self) -> Option<&S> {
        match &self.body {
            Body::Shared(_, shared) => Some(shared),
            Body::Extended(_, extended) => extended.payload.shared(),
            _ => None,
        }
    }

    pub fn to_payload(&self) -> Payload<S> {
        match &self.body {
            Body::Inline(_, inline) => Payload::Inline(*inline),
            Body::Boxed(_, boxed) => Payload::Boxed(boxed.clone()),
            Body::Shared(_, shared) => Payload::Shared(shared.clone()),
            Body::Extended(_, extended) => extended.payload.clone(),
        }
    }

    pub(crate) fn into_payload(self) -> Payload<S> {
        match self.body {
            Body::Inline(_, inline) => Payload::Inline(inline),
            Body::Boxed(_, boxed) => Payload::Boxed(boxed),
            Body::Shared(_, shared) => Payload::Shared(shared),
            Body::Extended(_, extended) => extended.payload,
        }
    }

    /// Returns the payload that it held.
    pub(crate) fn replace_payload(&mut self, payload: Payload<S>) -> Payload<S> {
        if let Body::Extended(_, extended) = &mut self.body {
            return std::mem::replace(&mut extended.payload, payload);
        }
        let times = Times { written: self.written(), deadline: self.deadline(), limit: None };
        let mut entry = Entry::new(self.hash, payload, None, times, self.kind());
        *entry.mark.get_mut() = *self.mark.get_mut();
        std::mem::replace(self, entry).into_payload()
    }

    #[inline(always)]
    pub(crate) fn is_templated(&self) -> bool {
        match &self.body {
            Body::Boxed(_, boxed) => boxed.is_templated(),
            Body::Extended(_, extended) => extended.payload.is_templated(),
            Body::Inline(..) | Body::Shared(..) => S::is_templated(self.parts().1),
        }
    }

    #[inline]
    pub fn tags(&self) -> Option<&Tags<S>> {
        if let Body::Extended(_, extended) = &self.body { extended.tags.as_ref() } else { None }
    }

    /// Prefetches a small block that is about to be freed, since the next write is likely to get
    /// it.
    #[inline]
    pub(crate) fn prefetch_block(&self) {
        if let Body::Boxed(_, boxed) = &self.body {
            prefetch(boxed.parts().0);
            prefetch(boxed.parts().1);
        }
    }

    /// The memory held outside the table's slot.
    #[inline(always)]
    pub(crate) fn footprint(&self) -> u64 {
        match &self.body {
            Body::Inline(..) => 0,
            Body::Boxed(_, boxed) => boxed.footprint(),
            Body::Shared(_, shared) => shared.footprint(),
            Body::Extended(_, extended) => {
                Self::footprint_of(&extended.payload, extended.tags.as_ref(), true)
            }
        }
    }

    /// The footprint that an entry made of these would have.
    #[inline(always)]
    pub(crate) fn footprint_of(payload: &Payload<S>, tags: Option<&Tags<S>>, idles: bool) -> u64 {
        let extension = size_of::<Extended<S>>() as u64 + ALLOCATION_OVERHEAD;
        let extension = if idles || tags.is_some() { extension } else { 0 };
        payload.footprint() + extension + tags.map_or(0, Tags::footprint)
    }

    /// Moves a small entry's memory to new blocks. Returns the bytes moved.
    pub(crate) fn relocate(&mut self) -> u64 {
        let bytes = self.footprint();
        match &mut self.body {
            _ if bytes > LARGEST_MOVED => return 0,
            Body::Inline(..) => {}
            Body::Boxed(_, boxed) => *boxed = boxed.clone(),
            Body::Shared(_, shared) => *shared = shared.relocated(),
            Body::Extended(_, extended) => {
                let tags = extended.tags.as_ref().map(|tags| Tags(tags.0.relocated()));
                let moved = Extended { payload: extended.payload.relocated(), tags, ..**extended };
                drop(std::mem::replace(extended, Box::new(moved)));
            }
        }
        bytes
    }

    #[inline]
    pub(crate) fn deadline(&self) -> u64 {
        self.times.load(Relaxed) >> WRITTEN_LOW_BITS
    }

    #[inline]
    pub(crate) fn is_hidden(&self) -> bool {
        self.deadline() < START
    }

    /// The deadline that no read extends.
    pub(crate) fn limit(&self) -> u64 {
        if let Body::Extended(_, extended) = &self.body { extended.limit } else { self.deadline() }
    }

    fn stamp(&self) -> u64 {
        let (Body::Inline([a, b, c], _)
        | Body::Boxed([a, b, c], _)
        | Body::Shared([a, b, c], _)
        | Body::Extended([a, b, c], _)) = self.body;
        u32::from_le_bytes([a, b, c, 0]).into()
    }

    pub fn kind(&self) -> Kind {
        match self.stamp() >> WRITTEN_HIGH_BITS {
            0 => Kind::Loaded,
            1 => Kind::Put,
            _ => Kind::Atomic,
        }
    }

    pub(crate) fn written(&self) -> u64 {
        let high = self.stamp() & WRITTEN_HIGH_MASK;
        high << WRITTEN_LOW_BITS | self.times.load(Relaxed) & WRITTEN_LOW_MASK
    }

    pub(crate) fn set_written(&mut self, written: u64) {
        let kind = self.kind();
        let (Body::Inline(high, _)
        | Body::Boxed(high, _)
        | Body::Shared(high, _)
        | Body::Extended(high, _)) = &mut self.body;
        *high = stamp(kind, written);
        *self.times.get_mut() = self.deadline() << WRITTEN_LOW_BITS | written & WRITTEN_LOW_MASK;
    }

    /// Moves the deadline later, never past the limit, and returns the former one if it moved. Safe
    /// beside other readers.
    pub(crate) fn extend(&self, deadline: u64) -> Option<u64> {
        let times = self.times.load(Relaxed);
        let extended = deadline.min(self.limit()) << WRITTEN_LOW_BITS | times & WRITTEN_LOW_MASK;
        (extended > times).then(|| self.times.fetch_max(extended, Relaxed) >> WRITTEN_LOW_BITS)
    }

    pub(crate) fn set_deadline(&mut self, deadline: u64, limit: u64) {
        let times = self.times.get_mut();
        *times = deadline << WRITTEN_LOW_BITS | *times & WRITTEN_LOW_MASK;
        if let Body::Extended(_, extended) = &mut self.body {
            extended.limit = limit;
        }
    }
}
