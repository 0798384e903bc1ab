//! A recent tier that keys pass through, and a frequent tier that the most read ones stay in.
//!
//! The budget holds the total to the two sizes together, so when the recent tier overflows
//! without an eviction the frequent tier has room.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::nodes::{Node, Nodes};
use super::rule::Rule;
use crate::policy::Standing;
use crate::{Score, Tier};

/// By score; among equals, the key that was written earlier counts as higher.
type Scores = BTreeMap<(u64, Reverse<u64>), u32>;

/// The list is the recent tier, with its tail at the front.
pub(crate) struct TwoTier {
    recent_size: u64,
    recent: Scores,
    frequent: Scores,
}

fn rank(node: &Node) -> (u64, Reverse<u64>) {
    (node.score, Reverse(node.stamp))
}

impl TwoTier {
    pub fn new(recent_size: u64) -> TwoTier {
        TwoTier { recent_size, recent: Scores::new(), frequent: Scores::new() }
    }

    pub fn frequent_len(&self) -> u64 {
        self.frequent.len() as u64
    }

    fn scores_of(&mut self, node: &Node) -> &mut Scores {
        if node.tier == Some(Tier::Frequent) { &mut self.frequent } else { &mut self.recent }
    }

    fn file(&mut self, nodes: &mut Nodes, index: u32, tier: Tier) {
        nodes[index].tier = Some(tier);
        self.moved(nodes, index);
    }

    fn promote(&mut self, nodes: &mut Nodes, index: u32) {
        self.leave(nodes, index);
        self.file(nodes, index, Tier::Frequent);
    }

    /// Lets the best of the recent tier change places with a strictly lower scorer.
    fn swap_tiers(&mut self, nodes: &mut Nodes) {
        if let Some((&(best_score, _), &best)) = self.recent.last_key_value()
            && let Some((&(worst_score, _), &worst)) = self.frequent.first_key_value()
            && worst_score < best_score
        {
            self.leave(nodes, worst);
            nodes.link_after(best, worst);
            self.file(nodes, worst, Tier::Recent);
            self.promote(nodes, best);
        }
    }
}

impl Rule for TwoTier {
    fn enter(&mut self, nodes: &mut Nodes, index: u32, uses: Option<u64>) {
        nodes[index].score = uses.unwrap_or(0);
        nodes[index].stamp = nodes.next_stamp();
        nodes.link_after(nodes.back, index);
        self.file(nodes, index, Tier::Recent);
        if self.recent.len() as u64 > self.recent_size
            && let Some((_, &best)) = self.recent.last_key_value()
        {
            self.promote(nodes, best);
        }
    }

    fn leave(&mut self, nodes: &mut Nodes, index: u32) {
        self.scores_of(&nodes[index]).remove(&rank(&nodes[index]));
        if nodes[index].tier == Some(Tier::Recent) {
            nodes.unlink(index);
        }
    }

    fn read(&mut self, nodes: &mut Nodes, index: u32) {
        self.scores_of(&nodes[index]).remove(&rank(&nodes[index]));
        nodes[index].score = nodes[index].score.saturating_add(1);
        self.moved(nodes, index);
    }

    fn rewrite(&mut self, nodes: &mut Nodes, index: u32) {
        self.leave(nodes, index);
        self.enter(nodes, index, Some(nodes[index].score));
    }

    fn victim(&mut self, nodes: &mut Nodes, spared: Option<u32>) -> Option<u32> {
        self.swap_tiers(nodes);
        let lowest_frequent = || self.frequent.values().copied().find(|&it| Some(it) != spared);
        nodes.first_but(spared).or_else(lowest_frequent)
    }

    fn moved(&mut self, nodes: &Nodes, index: u32) {
        self.scores_of(&nodes[index]).insert(rank(&nodes[index]), index);
    }

    fn standing(&self, node: &Node) -> Standing {
        let score = Score::Count(node.score);
        Standing { tier: node.tier, score, tiebreak: !node.stamp, uses: node.score }
    }
}
