//! A key and value in a resource object: for those that are large, have long binaries to share
//! with readers, or keep terms alive.

use std::ffi::{CStr, c_void};

use roost_core::Shared;
use rustler::{Encoder, Env, Term};

use crate::kept::Kept;
use crate::resource::{Kind, Resource, TypeSlot};
use crate::{pace, reaper};

/// The VM keeps a binary up to this length on the process heap, where a copy is cheapest.
/// Readers get a longer one by reference.
pub const LONGEST_COPIED_BINARY: usize = 64;

/// The VM's header of a resource, and the allocator's.
const RESOURCE_OVERHEAD: u64 = 80;

#[derive(Clone)]
pub struct Block(Resource<Header>);

/// The key follows it, and then the value unless that is in `extras`.
pub struct Header {
    key_len: u32,
    trailer_len: u32,
    /// The work of rebuilding the key and the value.
    nodes: u32,
    extras: Option<Box<Extras>>,
}

struct Extras {
    /// Apart from the resource, so that it can be freed off the scheduler.
    large_value: Option<Vec<u8>>,
    kept: Option<Box<Kept>>,
}

impl Extras {
    fn footprint(&self) -> u64 {
        let value = self.large_value.as_ref().map_or(0, Vec::capacity) + size_of::<Extras>();
        value as u64 + self.kept.as_ref().map_or(0, |kept| kept.footprint)
    }
}

impl Kind for Header {
    const NAME: &'static CStr = c"block";

    fn slot() -> &'static TypeSlot {
        static SLOT: TypeSlot = TypeSlot::new(std::ptr::null_mut());
        &SLOT
    }

    fn destroy(self) {
        if let Some(extras) = self.extras.filter(|it| it.footprint() > reaper::LARGE_BYTES) {
            reaper::drop_elsewhere(extras);
        }
    }
}

impl Block {
    /// Takes the buffer of a large value, and copies any other.
    pub fn new(key: &[u8], value: &mut Vec<u8>, nodes: usize, kept: Option<Box<Kept>>) -> Block {
        let large_value = (value.len() as u64 > reaper::LARGE_BYTES).then(|| std::mem::take(value));
        let has_extras = large_value.is_some() || kept.is_some();
        let header = Header {
            key_len: key.len() as u32,
            trailer_len: (key.len() + value.len()) as u32,
            nodes: nodes.try_into().unwrap_or(u32::MAX),
            extras: has_extras.then(|| Box::new(Extras { large_value, kept })),
        };
        Block(Resource::with_trailer(header, &[key, value]))
    }

    #[inline]
    pub fn nodes(&self) -> usize {
        self.0.nodes as usize
    }

    #[inline]
    pub fn as_ptr(&self) -> *const c_void {
        self.0.as_ptr()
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
        large.unwrap_or(self.trailer().1)
    }

    fn footprint(&self) -> u64 {
        let own = RESOURCE_OVERHEAD + size_of::<Header>() as u64 + u64::from(self.0.trailer_len);
        own + self.0.extras.as_deref().map_or(0, Extras::footprint)
    }

    fn pace_freeing(bytes: u64) {
        pace::freed(bytes);
    }

    fn relocated(&self) -> Block {
        let Header { key_len, trailer_len, nodes, extras: None } = *self.0 else {
            return self.clone();
        };
        let (key, value) = self.trailer();
        Block(Resource::with_trailer(
            Header { key_len, trailer_len, nodes, extras: None },
            &[key, value],
        ))
    }
}

impl Encoder for Block {
    fn encode<'a>(&self, env: Env<'a>) -> Term<'a> {
        self.0.encode(env)
    }
}
