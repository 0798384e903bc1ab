//! Policies that keep an exact order. An entry's mark is the index of its node.

mod lfu;
mod lru;
mod nodes;
mod rule;
mod two_tier;

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::policy::{Arrival, Policy, Standing};
use crate::table::{Place, Table};
use crate::{Cause, Entry, Shared};
pub(crate) use lfu::Lfu;
pub(crate) use lru::Lru;
use nodes::Nodes;
use rule::Rule;
pub(crate) use two_tier::TwoTier;

pub(crate) struct Exact<R> {
    nodes: Nodes,
    rule: R,
}

impl<R> Exact<R> {
    pub fn new(rule: R) -> Exact<R> {
        Exact { nodes: Nodes::new(), rule }
    }

    pub fn rule(&self) -> &R {
        &self.rule
    }
}

#[inline]
fn entry_of<S: Shared>(table: &Table<S>, hash: u32, mark: u32) -> (Place, &Entry<S>) {
    table.find(hash, |entry| entry.mark.load(Relaxed) == mark).expect("an entry for every node")
}

impl<R: Rule> Policy for Exact<R> {
    #[inline]
    fn admit<S: Shared>(&mut self, arrival: Arrival, _table: &Table<S>) -> u32 {
        let index = self.nodes.allocate(arrival.hash);
        self.rule.enter(&mut self.nodes, index, arrival.origin.saved_uses());
        index
    }

    fn rewrite(&mut self, mark: u32, arrival: Arrival) -> u32 {
        if arrival.origin.is_restored() {
            self.rule.leave(&mut self.nodes, mark);
            self.rule.enter(&mut self.nodes, mark, arrival.origin.saved_uses());
        } else {
            self.rule.rewrite(&mut self.nodes, mark);
        }
        mark
    }

    fn read(&mut self, mark: &AtomicU32) {
        self.rule.read(&mut self.nodes, mark.load(Relaxed));
    }

    #[inline]
    fn victim<S: Shared>(&mut self, table: &Table<S>, spared: Option<Place>) -> Option<Place> {
        let spared = spared.map(|place| table.get(place).mark.load(Relaxed));
        let index = self.rule.victim(&mut self.nodes, spared)?;
        Some(entry_of(table, self.nodes[index].hash, index).0)
    }

    #[inline]
    fn forget<S: Shared>(&mut self, gone: &Entry<S>, _size: u64, _cause: Cause, table: &Table<S>) {
        let mark = gone.mark.load(Relaxed);
        self.rule.leave(&mut self.nodes, mark);
        if let Some(former) = self.nodes.free(mark) {
            entry_of(table, self.nodes[mark].hash, former).1.mark.store(mark, Relaxed);
            self.rule.moved(&self.nodes, mark);
        }
    }

    fn standing(&self, mark: u32) -> Standing {
        self.rule.standing(&self.nodes[mark])
    }
}
