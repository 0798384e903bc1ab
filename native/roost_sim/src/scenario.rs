//! Mixes of traffic in which not every miss is put back, run under `adaptive` and `lru`.

use std::collections::HashSet;

use fastrand::Rng;
use roost_core::{Bounds, Cache, Condition, Config, PolicyKind, Quota, Reader};

use crate::replay::{Object, config, store};
use crate::streams::{Generator, Op, Stream};

const MEAN_BYTES: u32 = 4096;
/// Each stream has keys of its own.
const KEYS_PER_STREAM: u32 = 1 << 28;
/// The calls for each entry of the cache, before and while it is measured.
const WARM_UP: u32 = 60;
const MEASURED: u32 = 100;

/// Streams, each with its share of the calls.
pub type Mix = Vec<(u32, Stream)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bound {
    Entries,
    /// In bytes, where the largest value is this many doublings above the smallest.
    Bytes(u32),
}

#[derive(Clone, Debug)]
pub struct Scenario {
    pub entries: u32,
    pub bound: Bound,
    pub cores: usize,
    /// What the cache has long served; nothing for a cold start.
    pub before: Mix,
    pub mix: Mix,
    /// While it is measured, the traffic changes so many times between `mix` and `before`.
    pub changes: u32,
    pub seed: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Measurement {
    pub hit_percent: f64,
    /// Of the entries that were stored to be used later, those that were gone by then.
    pub lost_percent: f64,
}

#[derive(Default)]
struct Losses {
    reads: u32,
    hits: u32,
    used: HashSet<u32>,
    lost: HashSet<u32>,
}

/// A mix under way.
struct Traffic {
    rng: Rng,
    sources: Vec<Generator>,
    /// The index of each source, as many times as its share.
    shares: Vec<u32>,
    first_stream: u32,
}

impl Traffic {
    fn new(scenario: &Scenario, mix: &Mix, first_stream: u32) -> Traffic {
        let shares =
            (0..).zip(mix).flat_map(|(index, it)| std::iter::repeat_n(index, it.0 as usize));
        Traffic {
            rng: Rng::with_seed(scenario.seed),
            sources: mix.iter().map(|it| Generator::new(it.1, scenario.entries)).collect(),
            shares: shares.collect(),
            first_stream,
        }
    }
}

impl Iterator for Traffic {
    type Item = (Op, u32);

    fn next(&mut self) -> Option<(Op, u32)> {
        let &index = self.rng.choice(&self.shares)?;
        let (call, key) = self.sources[index as usize].call(&mut self.rng);
        Some((call, (self.first_stream + index) * KEYS_PER_STREAM + key))
    }
}

impl Scenario {
    /// The outcomes under `adaptive` and under `lru`.
    pub fn compare(&self) -> [Measurement; 2] {
        [PolicyKind::Adaptive, PolicyKind::Lru].map(|policy| self.run(policy))
    }

    pub fn run(&self, policy: PolicyKind) -> Measurement {
        let bounds = match self.bound {
            Bound::Entries => Bounds::entries(self.entries.into()),
            Bound::Bytes(_) => Bounds::bytes(u64::from(self.entries) * u64::from(MEAN_BYTES)),
        };
        let (lanes, seed) = (self.cores, Some(self.seed));
        let cache = Cache::new(Config { policy, lanes, seed, ..config(bounds) });
        let mut before = Traffic::new(self, &self.before, 0);
        let mut main = Traffic::new(self, &self.mix, self.before.len() as u32);
        self.play(&cache, &mut before, WARM_UP * self.entries, &mut Losses::default());
        let mut tally = Losses::default();
        for spell in 0..=self.changes {
            let is_main = spell % 2 == 0 || self.before.is_empty();
            let traffic = if is_main { &mut main } else { &mut before };
            self.play(&cache, traffic, MEASURED * self.entries / (self.changes + 1), &mut tally);
        }
        Measurement {
            hit_percent: 100.0 * f64::from(tally.hits) / f64::from(tally.reads.max(1)),
            lost_percent: 100.0 * tally.lost.len() as f64 / tally.used.len().max(1) as f64,
        }
    }

    fn play(&self, cache: &Cache<Object>, traffic: &mut Traffic, calls: u32, tally: &mut Losses) {
        for (call, key) in traffic.take(calls as usize) {
            let Some(is_hit) = serve(cache, call, Object::new(key, self.size_of(key))) else {
                continue;
            };
            tally.reads += 1;
            tally.hits += u32::from(is_hit);
            if call != Op::Fetch {
                tally.used.insert(key);
                tally.lost.extend((!is_hit).then_some(key));
            }
        }
    }

    fn size_of(&self, key: u32) -> u32 {
        let Bound::Bytes(spread) = self.bound else { return 1 };
        let doublings = Rng::with_seed(key.into()).u32(0..=spread);
        (MEAN_BYTES * (spread + 1) / ((2 << spread) - 1)) << doublings
    }
}

/// Says whether a read hit.
fn serve(cache: &Cache<Object>, call: Op, object: Object) -> Option<bool> {
    let key = cache.key(&object.key);
    let is_hit = match call {
        Op::Put => None,
        Op::Fetch | Op::Get => Some(cache.get(Reader::GUEST, key, |_| ()).is_ok()),
        Op::Take => Some(cache.take(key, &mut Quota::long(), |_| ()).is_some()),
        Op::Incr => Some(cache.peek(Reader::GUEST, key, |_| ()).is_some()),
    };
    match (call, is_hit) {
        (Op::Put, _) | (Op::Fetch, Some(false)) => store(cache, &object, Condition::Always, None),
        (Op::Incr, Some(true)) => store(cache, &object, Condition::Holds(&|_| true), None),
        (Op::Incr, _) => store(cache, &object, Condition::Absent, None),
        _ => {}
    }
    is_hit
}
