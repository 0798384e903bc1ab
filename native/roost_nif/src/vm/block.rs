//! A key and value in a resource object: for those that are large, have long binaries to share
//! with readers, or keep terms alive.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use roost_core::Shared;
use rustler::{Encoder, Env, Term};

use super::arena::ENVIRONMENT_BYTES;
use super::copied::Copied;
use super::intern::Interned;
use super::resource::Resource;
use crate::zero_copy::Mark;
use crate::{pace, reaper};

/// The VM keeps a binary up to this length on the process heap, where a copy is cheapest.
/// Readers get a longer one by reference.
pub const LONGEST_COPIED_BINARY: usize = 64;

/// Copying a value with large maps takes this many times less than rebuilding it.
const COPY_SPEEDUP: usize = 3;

/// The VM's header of a resource, and the allocator's.
const RESOURCE_OVERHEAD: u64 = 80;

/// Most entries leave unread, and making and destroying a resource is half the cost of a write. So
/// each thread keeps the last small unread block that it dropped, to write over.
const LARGEST_REUSED: usize = 4096;
const WORD: usize = 8;

thread_local! {
    /// Never dropped, since the VM may be gone when a thread ends.
    static SPARE: ManuallyDrop<Cell<Option<Resource<Header>>>> =
        const { ManuallyDrop::new(Cell::new(None)) };
}

pub struct Block(ManuallyDrop<Resource<Header>>);

/// The key follows it, and then the value unless that is in `extras`.
pub struct Header {
    key_len: u32,
    trailer_len: u32,
    /// The work of rebuilding the key and the value.
    nodes: u32,
    /// Whether there has ever been a second reference, in a term or a clone.
    is_lent: AtomicBool,
    mark: Mark,
    extras: Option<Box<Extras>>,
}

#[derive(Default)]
pub(super) struct Extras {
    /// A large value is kept outside the resource, so that it can be freed off the scheduler.
    #[expect(clippy::box_collection, reason = "few blocks have one")]
    pub large_value: Option<Box<Vec<u8>>>,
    /// The terms of the key, and what its closures and records hold.
    pub interned: Box<[Arc<Interned>]>,
    pub hidden_in_key: u64,
    pub copied: Option<Copied>,
}

impl Extras {
    fn footprint(&self) -> u64 {
        let large_value = self.large_value.as_ref().map_or(0, |value| value.capacity() as u64);
        let of_key = ENVIRONMENT_BYTES * self.interned.len() as u64 + self.hidden_in_key;
        let copied = self.copied.as_ref().map_or(0, Copied::footprint);
        size_of::<Extras>() as u64 + large_value + of_key + copied
    }
}

impl Header {
    /// The room for a trailer, if a block like this one can be reused.
    #[inline]
    fn reusable_room(&self) -> Option<usize> {
        let len = self.trailer_len as usize;
        let is_plain = self.extras.is_none() && !self.is_lent.load(Relaxed);
        (is_plain && len <= LARGEST_REUSED).then(|| len.next_multiple_of(WORD))
    }

    pub fn release(self) {
        if let Some(extras) = self.extras.filter(|it| it.footprint() > reaper::LARGE_BYTES) {
            reaper::drop_elsewhere(extras);
        }
    }
}

#[inline]
fn swap_spare(spare: Option<Resource<Header>>) -> Option<Resource<Header>> {
    SPARE.with(|slot| slot.replace(spare))
}

impl Block {
    /// Takes the buffer of a large value, and copies any other.
    pub(super) fn new(
        key: &[u8],
        value: &mut Vec<u8>,
        nodes: usize,
        mark: Mark,
        mut extras: Option<Box<Extras>>,
    ) -> Block {
        if value.len() as u64 > reaper::LARGE_BYTES {
            extras.get_or_insert_default().large_value = Some(Box::new(std::mem::take(value)));
        }
        let header = Header {
            key_len: key.len() as u32,
            trailer_len: (key.len() + value.len()) as u32,
            nodes: nodes.try_into().unwrap_or(u32::MAX),
            is_lent: AtomicBool::new(false),
            mark,
            extras,
        };
        let spare = swap_spare(None).filter(|it| it.reusable_room() == header.reusable_room());
        let Some(mut spare) = spare else {
            return Block::allocate(header, key, value);
        };
        // SAFETY: a spare was never lent, and `allocate` padded it to the room that this needs.
        unsafe { spare.overwrite(header, &[key, value]) };
        Block(ManuallyDrop::new(spare))
    }

    fn allocate(header: Header, key: &[u8], value: &[u8]) -> Block {
        let padding = &[0; WORD][..(key.len() + value.len()).wrapping_neg() % WORD];
        Block(ManuallyDrop::new(Resource::with_trailer(header, &[key, value, padding])))
    }

    /// The resource, to make another reference to.
    #[inline]
    pub(super) fn lend(&self) -> &Resource<Header> {
        // Readers of a hot key would otherwise all write to it.
        if !self.0.is_lent.load(Relaxed) {
            self.0.is_lent.store(true, Relaxed);
        }
        &self.0
    }

    #[inline]
    pub fn nodes(&self) -> usize {
        self.0.nodes as usize / if self.has_copy() { COPY_SPEEDUP } else { 1 }
    }

    #[inline]
    pub fn has_copy(&self) -> bool {
        matches!(self.copied(), Some(Copied::Whole { .. }))
    }

    pub(super) fn keeps_value_terms(&self) -> bool {
        matches!(self.copied(), Some(Copied::Kept { .. }))
    }

    /// Counts a read, and says whether this one should go on to [`Block::with_copy`].
    #[inline]
    pub fn is_due_for_copy(&self) -> bool {
        self.copied().is_some_and(Copied::is_due)
    }

    /// An equal block that also has a ready copy of its `value`, if that fits in `room`.
    pub fn with_copy(&self, value: Term, room: u64) -> Option<Block> {
        let extras = self.extras()?;
        let copied = Some(extras.copied.as_ref()?.fulfilled(value, room)?);
        let interned = extras.interned.clone();
        let extras = Box::new(Extras { large_value: None, interned, copied, ..*extras });
        let (nodes, mark) = (self.0.nodes as usize, self.mark().clone());
        Some(Block::new(self.key(), &mut self.value().to_vec(), nodes, mark, Some(extras)))
    }

    pub(super) fn extras(&self) -> Option<&Extras> {
        self.0.extras.as_deref()
    }

    #[inline]
    pub(super) fn copied(&self) -> Option<&Copied> {
        self.0.extras.as_ref()?.copied.as_ref()
    }

    #[inline]
    pub fn mark(&self) -> &Mark {
        &self.0.mark
    }

    #[inline]
    fn trailer(&self) -> (&[u8], &[u8]) {
        // SAFETY: `new` stored that many bytes.
        unsafe { self.0.trailer(self.0.trailer_len as usize) }.split_at(self.0.key_len as usize)
    }
}

impl Shared for Block {
    #[inline]
    fn key(&self) -> &[u8] {
        self.trailer().0
    }

    #[inline]
    fn value(&self) -> &[u8] {
        let large = self.0.extras.as_ref().and_then(|extras| extras.large_value.as_deref());
        large.map_or(self.trailer().1, |value| value)
    }

    fn footprint(&self) -> u64 {
        let own = RESOURCE_OVERHEAD + size_of::<Header>() as u64 + u64::from(self.0.trailer_len);
        own + self.0.extras.as_deref().map_or(0, Extras::footprint)
    }

    #[inline]
    fn is_templated(value: &[u8]) -> bool {
        roost_codec::split_template(value).is_some()
    }

    fn pace_freeing(bytes: u64) {
        pace::freed(bytes);
    }

    fn relocated(&self) -> Block {
        let Header { key_len, trailer_len, nodes, extras: None, .. } = **self.0 else {
            return self.clone();
        };
        let ((key, value), is_lent) = (self.trailer(), AtomicBool::new(false));
        Block::allocate(
            Header {
                key_len,
                trailer_len,
                nodes,
                is_lent,
                mark: self.mark().clone(),
                extras: None,
            },
            key,
            value,
        )
    }
}

impl Clone for Block {
    fn clone(&self) -> Block {
        Block(ManuallyDrop::new(self.lend().clone()))
    }
}

impl Drop for Block {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        let resource = unsafe { ManuallyDrop::take(&mut self.0) };
        if resource.reusable_room().is_some() {
            drop(swap_spare(Some(resource)));
        }
    }
}

impl Encoder for Block {
    fn encode<'a>(&self, env: Env<'a>) -> Term<'a> {
        self.lend().encode(env)
    }
}
