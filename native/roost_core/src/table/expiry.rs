//! Finds expired entries without an index entry for each.
//!
//! Every group of slots keeps a lower bound on its deadlines, and a tree keeps the lowest bound of
//! each segment. Removing a group's earliest entry, or extending its life, corrects the group's
//! bound at once. The segment's is corrected when it falls due, in one step for hundreds of
//! entries.

use crate::clock::NEVER;

/// A tournament tree: the leaves are the second half, and each node is the lower of its children.
#[derive(Default)]
pub(crate) struct EarliestTree(Vec<u64>);

impl EarliestTree {
    #[inline]
    pub fn earliest(&self) -> u64 {
        self.0.get(1).copied().unwrap_or(NEVER)
    }

    #[inline]
    fn leaves(&self) -> usize {
        self.0.len() / 2
    }

    #[inline]
    pub fn get(&self, leaf: usize) -> u64 {
        self.0.get(self.leaves() + leaf).copied().unwrap_or(NEVER)
    }

    #[inline]
    pub fn lower(&mut self, leaf: usize, deadline: u64) {
        if deadline < self.get(leaf) {
            self.set(leaf, deadline);
        }
    }

    pub fn set(&mut self, leaf: usize, deadline: u64) {
        if leaf >= self.leaves() {
            self.resize((leaf + 1).next_power_of_two());
        }
        let mut node = self.leaves() + leaf;
        self.0[node] = deadline;
        while node > 1 {
            node /= 2;
            self.0[node] = self.0[2 * node].min(self.0[2 * node + 1]);
        }
    }

    /// The leaf with the earliest deadline, if that is not after `now`.
    pub fn due(&self, now: u64) -> Option<usize> {
        if self.earliest() > now {
            return None;
        }
        let mut node = 1;
        while node < self.leaves() {
            node = 2 * node + usize::from(self.0[2 * node] != self.0[node]);
        }
        Some(node - self.leaves())
    }

    /// Forgets `leaf`, which must be the last in use.
    pub fn pop(&mut self, leaf: usize) {
        self.set(leaf, NEVER);
        if leaf * 4 <= self.leaves() {
            self.resize(self.leaves() / 2);
        }
    }

    fn resize(&mut self, leaves: usize) {
        let mut nodes = vec![NEVER; 2 * leaves];
        for leaf in 0..leaves {
            nodes[leaves + leaf] = self.get(leaf);
        }
        for node in (1..leaves).rev() {
            nodes[node] = nodes[2 * node].min(nodes[2 * node + 1]);
        }
        self.0 = nodes;
    }
}
