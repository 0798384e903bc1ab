//! Draws scenarios at random, to find those on which `adaptive` does worst against `lru`.

use fastrand::Rng;

use crate::scenario::{Bound, Mix, Scenario};
use crate::streams::{Op, Stream};

/// A number from `least` to `most` whose logarithm is even.
fn between(rng: &mut Rng, least: u32, most: u32) -> u32 {
    (f64::from(least) * (f64::from(most + 1) / f64::from(least)).powf(rng.f64())) as u32
}

fn sessions(rng: &mut Rng, by: Op, most_live: u32) -> Stream {
    let uses = if rng.bool() { 1 } else { between(rng, 2, 20) };
    Stream::Sessions { live: between(rng, 4, most_live), uses, by, in_order: rng.bool() }
}

fn stream(rng: &mut Rng) -> Stream {
    match rng.u32(..8) {
        0..3 => Stream::Zipf { keys: between(rng, 100, 5000), skew: rng.u32(50..=120) },
        3 => Stream::Loop { keys: between(rng, 20, 400) },
        4 => Stream::Window { keys: between(rng, 20, 200), pace: between(rng, 2, 30) },
        5 => sessions(rng, Op::Fetch, 120),
        6 => Stream::Scan(Op::Fetch),
        _ => Stream::Scan(Op::Put),
    }
}

fn mix(rng: &mut Rng, count: usize) -> Mix {
    (0..count).map(|_| (between(rng, 1, 8), stream(rng))).collect()
}

/// The same for the same seed. An even one has entries that are not put back after a miss.
pub fn scenario(seed: u64) -> Scenario {
    let rng = &mut Rng::with_seed(seed);
    let (before, beside) = (rng.usize(..3), rng.usize(..3));
    let (before, mut mix) = (mix(rng, before), mix(rng, beside));
    let by = [Op::Get, Op::Get, Op::Take, Op::Incr][rng.usize(..4)];
    let main = if seed.is_multiple_of(2) { sessions(rng, by, 50) } else { stream(rng) };
    mix.push((between(rng, 1, 8), main));
    Scenario {
        entries: between(rng, 200, 6000) * if rng.u32(..16) == 0 { 4 } else { 1 },
        bound: if rng.bool() { Bound::Entries } else { Bound::Bytes(rng.u32(..8)) },
        cores: if rng.bool() { 2 } else { 64 },
        before,
        mix,
        seed,
    }
}

/// The percent that `adaptive` loses if `lru` loses none, and the points that it hits less.
pub fn shortfalls(scenario: &Scenario) -> (f64, f64) {
    let [adaptive, lru] = scenario.compare();
    let lost = if lru.lost_percent == 0.0 { adaptive.lost_percent } else { 0.0 };
    (lost, lru.hit_percent - adaptive.hit_percent)
}
