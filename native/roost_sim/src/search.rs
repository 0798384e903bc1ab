//! Draws scenarios at random, to find those on which `adaptive` does worst against `lru`.

use fastrand::Rng;

use crate::patterns::Pattern;
use crate::scenario::{Bound, Mix, Scenario};
use crate::streams::{Op, Stream};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// Skewed reads, loops, scans and sessions. An even seed has entries that are not put back.
    Service,
    /// Sweeps, stacks, walks, nested loops and echoes, among those, and changes between them.
    Ordered,
    /// Paging, growing loops and merges. Never tune on these: they show what tuning is worth.
    HeldOut,
}

pub const FAMILIES: [Family; 3] = [Family::Service, Family::Ordered, Family::HeldOut];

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

fn ordered(rng: &mut Rng, family: Family) -> Stream {
    let (keys, few) = (between(rng, 30, 600), between(rng, 2, 8));
    match (family, rng.u32(..6)) {
        (Family::HeldOut, 0..2) => {
            Stream::Ordered(Pattern::Paging { back: rng.u32(20..50) }, keys / 8)
        }
        (Family::HeldOut, 2..4) => Stream::Ordered(Pattern::Growing { steps: 4 * few }, keys),
        (Family::HeldOut, _) => Stream::Ordered(Pattern::Merge { ways: few }, keys),
        (_, 0) => Stream::Ordered(Pattern::Sweep, keys),
        (_, 1) => Stream::Ordered(Pattern::Stack, keys),
        (_, 2) => Stream::Ordered(Pattern::Walk { reach: between(rng, 1, 20) }, 2 * keys),
        (_, 3) => {
            Stream::Ordered(Pattern::Nested { blocks: between(rng, 2, 12), passes: few }, keys)
        }
        (_, 4) => Stream::Ordered(Pattern::Echo { times: few / 2 }, rng.u32(60..100)),
        _ => Stream::Ordered(Pattern::Echo { times: few / 2 }, between(rng, 10, 100)),
    }
}

fn mix(rng: &mut Rng, count: usize, family: Family) -> Mix {
    let part = |_| {
        let share = between(rng, 1, 8);
        let is_ordered = family != Family::Service && rng.bool();
        (share, if is_ordered { ordered(rng, family) } else { stream(rng) })
    };
    (0..count).map(part).collect()
}

/// The same for the same seed.
pub fn scenario(family: Family, seed: u64) -> Scenario {
    let rng = &mut Rng::with_seed(seed);
    let (before, beside) = (rng.usize(..3), rng.usize(..3));
    let (before, mut mix) = (mix(rng, before, family), mix(rng, beside, family));
    let by = [Op::Get, Op::Get, Op::Take, Op::Incr][rng.usize(..4)];
    let main = match family {
        Family::Service if seed.is_multiple_of(2) => sessions(rng, by, 50),
        Family::Service => stream(rng),
        Family::Ordered | Family::HeldOut => ordered(rng, family),
    };
    mix.push((between(rng, 1, 8), main));
    let most_entries = if family == Family::Service { 6000 } else { 2000 };
    Scenario {
        entries: between(rng, 200, most_entries) * if rng.u32(..16) == 0 { 4 } else { 1 },
        bound: if rng.bool() { Bound::Entries } else { Bound::Bytes(rng.u32(..8)) },
        cores: if rng.bool() { 2 } else { 64 },
        changes: if family != Family::Service && rng.u32(..4) == 0 { rng.u32(1..8) } else { 0 },
        before,
        mix,
        seed,
    }
}

/// The scenario with one thing changed a little.
pub fn mutated(scenario: &Scenario, rng: &mut Rng) -> Scenario {
    let mut next = scenario.clone();
    let part = rng.usize(..next.mix.len());
    let percent = rng.u32(85..=118);
    let nudge = |number: &mut u32| *number = (*number * percent).div_ceil(100);
    match rng.u32(..8) {
        0 => nudge(&mut next.entries),
        1 => next.mix[part].0 = between(rng, 1, 8),
        2 if next.mix.len() > 1 => drop(next.mix.remove(part)),
        3 => next.changes = rng.u32(..8),
        _ => next.mix[part].1.size_mut().into_iter().for_each(nudge),
    }
    next
}

/// Keeps each of so many mutations that puts `adaptive` further under `lru`. Gives the points.
pub fn worsened(scenario: &Scenario, mutations: u32) -> (f64, Scenario) {
    let mut rng = Rng::with_seed(scenario.seed);
    let mut worst = (shortfalls(scenario).1, scenario.clone());
    for _ in 0..mutations {
        let next = mutated(&worst.1, &mut rng);
        let under = shortfalls(&next).1;
        if under > worst.0 {
            worst = (under, next);
        }
    }
    worst
}

/// The percent that `adaptive` loses if `lru` loses none, and the points that it hits less.
pub fn shortfalls(scenario: &Scenario) -> (f64, f64) {
    let [adaptive, lru] = scenario.compare();
    let lost = if lru.lost_percent == 0.0 { adaptive.lost_percent } else { 0.0 };
    (lost, lru.hit_percent - adaptive.hit_percent)
}
