//! The `lfu` policy against the `lfu_cache` crate, inserting integers.
//!
//!     cargo bench -p roost_core --bench lfu
//!
//! With valgrind installed it also counts instructions per operation at several sizes.

use std::convert::Infallible;
use std::hint::black_box;
use std::process::Command;
use std::time::Instant;

use lfu_cache::LfuCache;
use roost_core::{Bounds, Cache, Condition, Config, NewEntry, Payload, PolicyKind, Quota, Reader};

const SIZES: [u32; 3] = [10_000, 100_000, 1_000_000];
const INSERTS: u32 = 2_000_000;
const ROUNDS: usize = 7;
const COUNTED_STEPS: u32 = 200_000;

fn roost_lfu(size: u32) -> Cache<Infallible> {
    Cache::new(Config { policy: PolicyKind::Lfu, ..Config::new(Bounds::entries(size.into())) })
}

fn insert(cache: &Cache<Infallible>, number: u32) {
    let bytes = number.to_le_bytes();
    let new_entry = NewEntry::new(Payload::copied(&bytes, &bytes));
    black_box(cache.put(cache.key(&bytes), new_entry, Condition::Always, &mut Quota::brief())).ok();
}

fn nanoseconds_per_insert(count: u32, insert: impl FnMut(u32)) -> f64 {
    let start = Instant::now();
    (0..count).for_each(insert);
    start.elapsed().as_nanos() as f64 / f64::from(count)
}

fn median(mut times: Vec<f64>) -> f64 {
    times.sort_by(f64::total_cmp);
    times[times.len() / 2]
}

fn race(size: u32, inserts: u32) {
    let round = |_| {
        let (roost, mut peer) = (roost_lfu(size), LfuCache::with_capacity(size as usize));
        let ours = nanoseconds_per_insert(inserts, |number| insert(&roost, number));
        (ours, nanoseconds_per_insert(inserts, |number| _ = black_box(peer.insert(number, number))))
    };
    let (ours, theirs) = (0..ROUNDS).map(round).unzip();
    let (ours, theirs) = (median(ours), median(theirs));
    println!("{size:>9} {inserts:>9} {ours:>9.1} {theirs:>13.1} {:>7.2}", theirs / ours);
}

/// Fills a cache, then takes `steps` steps of one evicting insert and one read.
fn work(size: u32, steps: u32) {
    let cache = roost_lfu(size);
    (0..size).for_each(|number| insert(&cache, number));
    for step in 0..steps {
        insert(&cache, size + step);
        let bytes = (step.wrapping_mul(2_654_435_761) % (size / 2)).to_le_bytes();
        black_box(cache.get(Reader::GUEST, cache.key(&bytes), |_| ()).ok());
    }
    std::mem::forget(cache);
}

fn instructions(size: u32, steps: u32) -> Option<f64> {
    let mut valgrind = Command::new("valgrind");
    valgrind.args(["--tool=callgrind", "--callgrind-out-file=/dev/null"]);
    valgrind.arg(std::env::current_exe().ok()?).args([size.to_string(), steps.to_string()]);
    let report = String::from_utf8(valgrind.output().ok()?.stderr).ok()?;
    report.split("Collected : ").nth(1)?.split_whitespace().next()?.parse().ok()
}

fn main() {
    let numbers: Vec<u32> = std::env::args().filter_map(|arg| arg.parse().ok()).collect();
    if let [size, steps] = numbers[..] {
        return work(size, steps);
    }
    println!("  entries   inserts  roost ns  lfu_cache ns   ratio");
    for size in SIZES {
        race(size, size);
        race(size, INSERTS);
    }
    println!("\n  entries  instructions per operation");
    for size in SIZES {
        let Some((all, setup)) = instructions(size, COUNTED_STEPS).zip(instructions(size, 0))
        else {
            return println!("skipped: valgrind is not installed");
        };
        println!("{size:>9} {:>9.0}", (all - setup) / f64::from(2 * COUNTED_STEPS));
    }
}
