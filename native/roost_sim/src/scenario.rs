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
        self.play(&cache, &self.before, 0, WARM_UP);
        let tally = self.play(&cache, &self.mix, self.before.len() as u32, MEASURED);
        Measurement {
            hit_percent: 100.0 * f64::from(tally.hits) / f64::from(tally.reads.max(1)),
            lost_percent: 100.0 * tally.lost.len() as f64 / tally.used.len().max(1) as f64,
        }
    }

    fn play(&self, cache: &Cache<Object>, mix: &Mix, first_stream: u32, length: u32) -> Losses {
        let (mut rng, mut tally) = (Rng::with_seed(self.seed), Losses::default());
        let mut sources: Vec<_> = mix.iter().map(|it| Generator::new(it.1, self.entries)).collect();
        let shares =
            (0..).zip(mix).flat_map(|(index, it)| std::iter::repeat_n(index, it.0 as usize));
        let shares: Vec<u32> = shares.collect();
        for _ in 0..length * self.entries {
            let Some(&index) = rng.choice(&shares) else { break };
            let (call, key) = sources[index as usize].call(&mut rng);
            let key = (first_stream + index) * KEYS_PER_STREAM + key;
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
        tally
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
