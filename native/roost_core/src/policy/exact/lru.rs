//! The least recently used leaves.

use super::nodes::{Node, Nodes};
use super::rule::Rule;
use crate::Score;
use crate::policy::Standing;

pub(crate) struct Lru;

impl Rule for Lru {
    fn enter(&mut self, nodes: &mut Nodes, index: u32, uses: Option<u64>) {
        nodes[index].score = uses.unwrap_or(1);
        nodes[index].stamp = nodes.next_stamp();
        nodes.link_after(nodes.back, index);
    }

    fn leave(&mut self, nodes: &mut Nodes, index: u32) {
        nodes.unlink(index);
    }

    fn read(&mut self, nodes: &mut Nodes, index: u32) {
        nodes.unlink(index);
        self.enter(nodes, index, Some(nodes[index].score.saturating_add(1)));
    }

    fn standing(&self, node: &Node) -> Standing {
        Standing { tier: None, score: Score::Count(node.stamp), tiebreak: 0, uses: node.score }
    }
}
