//! An entry's tags, and the index from a tag to its entries.

use std::collections::{BTreeMap, btree_map};

use crate::{Payload, Shared};

/// The bytes of one B-tree item when the tree's nodes are at their emptiest.
const INDEX_BYTES_PER_TAG: u64 = 48;

/// Byte strings, each behind its length, as the value of a payload without a key.
#[derive(Clone)]
pub struct Tags<S>(pub Payload<S>);

impl<S: Shared> Tags<S> {
    /// Adds a tag to the bytes that a `Tags` will hold.
    pub fn append(bytes: &mut Vec<u8>, tag: &[u8]) {
        bytes.extend_from_slice(&(tag.len() as u32).to_le_bytes());
        bytes.extend_from_slice(tag);
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = self.0.value();
        std::iter::from_fn(move || {
            let (len, after) = rest.split_first_chunk()?;
            let tag;
            (tag, rest) = after.split_at(u32::from_le_bytes(*len) as usize);
            Some(tag)
        })
    }

    pub fn include(&self, tag: &[u8]) -> bool {
        self.iter().any(|it| it == tag)
    }

    pub fn footprint(&self) -> u64 {
        self.0.footprint() + self.iter().count() as u64 * INDEX_BYTES_PER_TAG
    }
}

/// Counts the entries with each pair of tag hash and key hash. A B-tree grows and shrinks a node
/// at a time, so a tag with millions of entries never causes a long rehash.
#[derive(Default, PartialEq, Debug)]
pub(crate) struct TagIndex(BTreeMap<(u64, u32), u32>);

impl TagIndex {
    pub fn add(&mut self, tag: u64, key: u32) {
        *self.0.entry((tag, key)).or_default() += 1;
    }

    pub fn remove(&mut self, tag: u64, key: u32) {
        if let btree_map::Entry::Occupied(mut count) = self.0.entry((tag, key)) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }

    /// The lowest key hash under `tag` that is at least `from`.
    pub fn next_key(&self, tag: u64, from: u32) -> Option<u32> {
        self.0.range((tag, from)..=(tag, u32::MAX)).next().map(|(&(_, key), _)| key)
    }
}
