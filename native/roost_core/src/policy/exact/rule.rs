//! What each exact order has to define.

use super::nodes::{Node, Nodes};
use crate::policy::Standing;

/// What sets one exact order apart from the others.
pub(crate) trait Rule {
    /// Takes in a fresh node, with the use count from a snapshot if it has one.
    fn enter(&mut self, nodes: &mut Nodes, index: u32, uses: Option<u64>);

    fn leave(&mut self, nodes: &mut Nodes, index: u32);

    fn read(&mut self, nodes: &mut Nodes, index: u32);

    fn rewrite(&mut self, nodes: &mut Nodes, index: u32) {
        self.read(nodes, index);
    }

    fn victim(&mut self, nodes: &mut Nodes, spared: Option<u32>) -> Option<u32> {
        nodes.first_but(spared)
    }

    /// A node has moved to `index`.
    fn moved(&mut self, _nodes: &Nodes, _index: u32) {}

    fn standing(&self, node: &Node) -> Standing;
}
