//! The nodes of an exact order, with one doubly linked list through them.

use std::ops::{Index, IndexMut};

use crate::Tier;

pub const NONE: u32 = u32::MAX;

/// Nodes come in chunks so that growth never copies many.
const CHUNK: usize = 1024;

#[derive(Clone, Copy)]
pub struct Node {
    pub hash: u32,
    pub prev: u32,
    pub next: u32,
    pub tier: Option<Tier>,
    pub score: u64,
    /// When it took its present standing.
    pub stamp: u64,
}

pub struct Nodes {
    chunks: Vec<Vec<Node>>,
    len: u32,
    /// At most one node is unused, so memory follows the entries and an eviction moves nothing.
    hole: Option<u32>,
    /// The end of the list that leaves first.
    pub front: u32,
    pub back: u32,
    stamps: u64,
}

impl Nodes {
    pub fn new() -> Nodes {
        Nodes { chunks: Vec::new(), len: 0, hole: None, front: NONE, back: NONE, stamps: 0 }
    }

    #[inline]
    pub fn next_stamp(&mut self) -> u64 {
        self.stamps += 1;
        self.stamps
    }

    /// A node that is not yet in the list.
    #[inline(always)]
    pub fn allocate(&mut self, hash: u32) -> u32 {
        let node = Node { hash, prev: NONE, next: NONE, tier: None, score: 0, stamp: 0 };
        if let Some(hole) = self.hole.take() {
            self[hole] = node;
            return hole;
        }
        let chunk = self.len as usize / CHUNK;
        if chunk == self.chunks.len() {
            self.chunks.push(Vec::with_capacity(if chunk == 0 { 0 } else { CHUNK }));
        }
        self.chunks[chunk].push(node);
        self.len += 1;
        self.len - 1
    }

    /// Frees a node that is out of the list. If another moved into its place, gives that one's
    /// former index.
    #[inline(always)]
    pub fn free(&mut self, index: u32) -> Option<u32> {
        let Some(hole) = self.hole else {
            self.hole = Some(index);
            return None;
        };
        self.len -= 1;
        let last = self.len;
        let node = self.chunks[last as usize / CHUNK].pop().expect("a last node");
        self.chunks.truncate(last as usize / CHUNK + 1);
        if last == hole {
            self.hole = Some(index);
        }
        if last == hole || last == index {
            return None;
        }
        self[index] = node;
        if node.prev != NONE || self.front == last {
            self.join(node.prev, index);
            self.join(index, node.next);
        }
        Some(last)
    }

    #[inline(always)]
    fn join(&mut self, prev: u32, next: u32) {
        *if prev == NONE { &mut self.front } else { &mut self[prev].next } = next;
        *if next == NONE { &mut self.back } else { &mut self[next].prev } = prev;
    }

    /// Links `index` behind `prev`, or at the front if that is `NONE`.
    #[inline(always)]
    pub fn link_after(&mut self, prev: u32, index: u32) {
        let next = if prev == NONE { self.front } else { self[prev].next };
        self.join(prev, index);
        self.join(index, next);
    }

    #[inline(always)]
    pub fn unlink(&mut self, index: u32) {
        let Node { prev, next, .. } = self[index];
        self.join(prev, next);
        (self[index].prev, self[index].next) = (NONE, NONE);
    }

    /// The node nearest the front, other than `spared`.
    #[inline]
    pub fn first_but(&self, spared: Option<u32>) -> Option<u32> {
        let first = if Some(self.front) == spared { self[self.front].next } else { self.front };
        (first != NONE).then_some(first)
    }
}

impl Index<u32> for Nodes {
    type Output = Node;

    #[inline]
    fn index(&self, index: u32) -> &Node {
        &self.chunks[index as usize / CHUNK][index as usize % CHUNK]
    }
}

impl IndexMut<u32> for Nodes {
    #[inline]
    fn index_mut(&mut self, index: u32) -> &mut Node {
        &mut self.chunks[index as usize / CHUNK][index as usize % CHUNK]
    }
}
