//! The default policy: evicts the least valued of a sample.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::budget::Budget;
use crate::policy::{Arrival, Policy, Standing};
use crate::table::{Place, Table};
use crate::{Cause, Config, ForecastError, Score, Shared};

/// What the shards of one cache learn together.
pub(crate) struct Learner {
    budget: Arc<Budget>,
    shards: u64,
    tick: AtomicU32,
}

impl Learner {
    pub fn new(config: &Config, budget: Arc<Budget>) -> Learner {
        Learner { budget, shards: config.shard_count() as u64, tick: AtomicU32::new(0) }
    }

    /// Records a hit. Runs beside other readers.
    #[inline]
    pub fn hit(&self, mark: &AtomicU32) {
        let now = self.tick.load(Relaxed);
        if mark.load(Relaxed) != now {
            mark.store(now, Relaxed);
        }
    }

    /// The hit ratios to expect at 0.5, 1, 2 and 4 times the size, given the reads so far.
    pub fn forecast(&self, _hits: u64, _misses: u64) -> Result<[(f64, f64); 4], ForecastError> {
        Err(ForecastError::NotEnoughData)
    }
}

/// One shard's part of the policy.
pub(crate) struct Adaptive {
    learner: Arc<Learner>,
    misses: u64,
    history: std::collections::BTreeSet<u32>,
}

impl Adaptive {
    pub fn new(learner: Arc<Learner>, _shard: usize) -> Adaptive {
        Adaptive { learner, misses: 0, history: Default::default() }
    }

    /// Whether the history knows this absent key. If not, it does from now on.
    pub fn seen_before(&mut self, hash: u32) -> bool {
        !self.history.insert(hash)
    }

    /// How many absent keys the history holds.
    pub fn remembered(&self) -> u64 {
        self.history.len() as u64
    }
}

impl Policy for Adaptive {
    fn admit<S: Shared>(&mut self, arrival: Arrival, _table: &Table<S>) -> u32 {
        let _ = (arrival.size, arrival.load_micros);
        self.misses += 64;
        if self.misses >= self.learner.budget.used().entries.max(self.learner.shards) {
            self.misses = 0;
            self.learner.tick.fetch_add(1, Relaxed);
        }
        self.learner.tick.load(Relaxed)
    }

    fn rewrite(&mut self, _mark: u32, _arrival: Arrival) -> u32 {
        self.learner.tick.load(Relaxed)
    }

    fn read(&mut self, mark: &AtomicU32) {
        self.learner.hit(mark);
    }

    fn victim<S: Shared>(
        &mut self,
        table: &Table<S>,
        near: Option<u32>,
        spared: Option<Place>,
    ) -> Option<Place> {
        let (now, mut oldest) = (self.learner.tick.load(Relaxed), None);
        table.sample(near.unwrap_or(now.wrapping_mul(0x9e37_79b9)), 16, |place, entry| {
            let age = now.wrapping_sub(entry.mark.load(Relaxed));
            if Some(place) != spared && oldest.is_none_or(|(_, most)| age > most) {
                oldest = Some((place, age));
            }
        });
        oldest.map(|(place, _)| place)
    }

    fn forget<S: Shared>(&mut self, _hash: u32, _mark: u32, _cause: Cause, _table: &Table<S>) {}

    fn standing(&self, mark: u32) -> Standing {
        let age = self.learner.tick.load(Relaxed).wrapping_sub(mark);
        Standing { tier: None, score: Score::Rank(1.0 / (1.0 + age as f32)), tiebreak: 0, uses: 1 }
    }
}
