//! The least often used leaves; of equals, the one that reached that count last.

use ahash::AHashMap;

use super::nodes::{NONE, Node, Nodes};
use super::rule::Rule;
use crate::Score;
use crate::policy::Standing;

/// The list runs by rising count, and within a *run* of one count from the latest arrival to the
/// earliest. A use moves a node to just behind its run, which is the front of the next.
#[derive(Default)]
pub(crate) struct Lfu {
    run_ends: AHashMap<u64, u32>,
}

#[inline]
fn ends_its_run(nodes: &Nodes, index: u32) -> bool {
    let node = &nodes[index];
    node.next == NONE || nodes[node.next].score != node.score
}

impl Lfu {
    #[inline(always)]
    fn link(&mut self, nodes: &mut Nodes, prev: u32, index: u32, count: u64) {
        nodes[index].score = count;
        nodes[index].stamp = nodes.next_stamp();
        nodes.link_after(prev, index);
        if ends_its_run(nodes, index) {
            self.run_ends.insert(count, index);
        }
    }

    /// The last node with a count under `count`. Only a restored entry needs the search.
    #[cold]
    fn last_below(&self, count: u64) -> u32 {
        let nearby = (1..count).rev().take(self.run_ends.len());
        let found = nearby.filter_map(|lower| self.run_ends.get(&lower)).next().or_else(|| {
            let lower = self.run_ends.iter().filter(|&(&other, _)| other < count);
            lower.max().map(|(_, end)| end)
        });
        found.copied().unwrap_or(NONE)
    }
}

impl Rule for Lfu {
    #[inline(always)]
    fn enter(&mut self, nodes: &mut Nodes, index: u32, uses: Option<u64>) {
        let count = uses.unwrap_or(1).clamp(1, u64::MAX / 2);
        self.link(nodes, if count == 1 { NONE } else { self.last_below(count) }, index, count);
    }

    #[inline(always)]
    fn leave(&mut self, nodes: &mut Nodes, index: u32) {
        if ends_its_run(nodes, index) {
            let Node { prev, score, .. } = nodes[index];
            if prev != NONE && nodes[prev].score == score {
                self.run_ends.insert(score, prev);
            } else {
                self.run_ends.remove(&score);
            }
        }
        nodes.unlink(index);
    }

    fn read(&mut self, nodes: &mut Nodes, index: u32) {
        let Node { prev, score, .. } = nodes[index];
        let behind = if ends_its_run(nodes, index) { prev } else { self.run_ends[&score] };
        self.leave(nodes, index);
        self.link(nodes, behind, index, score + 1);
    }

    fn moved(&mut self, nodes: &Nodes, index: u32) {
        if ends_its_run(nodes, index) {
            self.run_ends.insert(nodes[index].score, index);
        }
    }

    fn standing(&self, node: &Node) -> Standing {
        let score = Score::Count(node.score);
        Standing { tier: None, score, tiebreak: !node.stamp, uses: node.score }
    }
}
