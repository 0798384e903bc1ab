//! Runs small races under many schedules. Built only with `RUSTFLAGS="--cfg shuttle"`.
//!
//! A failure prints its schedule. To replay it, run that one test with the schedule in
//! `ROOST_SCHEDULE`. `ROOST_SCHEDULES` sets how many to try.

#![cfg(shuttle)]

mod history;
mod races;
#[path = "../support/mod.rs"]
mod support;

use std::sync::Arc;

use roost_core::{Bounds, Config, Reader};
use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{Runner, rand::Rng, thread};
use support::{Host, POLICIES};

const SEED: u64 = 1;
const LANES: usize = 3;

/// PCT finds faults that need up to this many switches at just the wrong moment.
const PCT_DEPTH: usize = 3;

fn explore(race: fn()) {
    if let Ok(schedule) = std::env::var("ROOST_SCHEDULE") {
        return shuttle::replay(race, &schedule);
    }
    let count = std::env::var("ROOST_SCHEDULES").map_or(2000, |count| count.parse().unwrap());
    let mut config = shuttle::Config::new();
    config.silence_warnings = true;
    Runner::new(RandomScheduler::new_from_seed(SEED, count / 2), config.clone()).run(race);
    Runner::new(PctScheduler::new_from_seed(SEED, PCT_DEPTH, count / 2), config).run(race);
}

/// A choice that is part of the schedule.
fn pick<T: Copy>(choices: &[T]) -> T {
    choices[shuttle::rand::thread_rng().gen_range(0..choices.len())]
}

/// Under any policy, but mostly the one that has shards and lanes.
fn host(bounds: Bounds) -> Arc<Host> {
    let policy = pick(&[POLICIES[0], POLICIES[0], pick(&POLICIES)]);
    Arc::new(Host::new(Config { lanes: LANES, ..support::config(policy, bounds, 2) }))
}

fn lane(index: usize) -> Reader {
    // SAFETY: every race gives each of its threads another index.
    unsafe { Reader::on_lane(index) }
}

fn spawn<R: Send + 'static>(
    host: &Arc<Host>,
    work: impl FnOnce(&Host) -> R + Send + 'static,
) -> thread::JoinHandle<R> {
    let host = host.clone();
    thread::spawn(move || work(&host))
}

/// Waits for every thread, and checks the cache that they leave.
fn join<R>(host: &Host, threads: impl IntoIterator<Item = thread::JoinHandle<R>>) -> Vec<R> {
    let threads: Vec<_> = threads.into_iter().collect();
    let results = threads.into_iter().map(|thread| thread.join().unwrap()).collect();
    host.cache.check_invariants();
    results
}
