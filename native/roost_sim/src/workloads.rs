//! Generated workloads, each scaled to the entries of the cache that it is meant for.

use fastrand::Rng;

use crate::Request;

/// A workload has this many requests for each entry of the cache, in five phases.
const LENGTH: u32 = 100;
const PHASES: u32 = 5;
/// The skewed keys for each entry.
const POPULATION: u32 = 20;
const SKEW: f64 = 0.9;

pub const NAMES: [&str; 7] = ["zipf", "scans", "loop", "loops", "moving", "recency", "phases"];

pub(crate) struct Zipf(Vec<f64>);

impl Zipf {
    pub fn new(keys: u32, skew: f64) -> Zipf {
        let add = |sum: &mut f64, rank| {
            *sum += f64::from(rank).powf(-skew);
            Some(*sum)
        };
        Zipf((1..=keys).scan(0.0, add).collect())
    }

    pub fn draw(&self, rng: &mut Rng) -> u32 {
        let point = rng.f64() * self.0[self.0.len() - 1];
        self.0.partition_point(|&sum| sum < point) as u32
    }
}

/// Panics on a name that is not among [`NAMES`].
pub fn generate(name: &str, entries: u32) -> Vec<Request> {
    let keys = POPULATION * entries;
    let (zipf, mut rng) = (Zipf::new(keys, SKEW), Rng::with_seed(7));
    let key = |at: u32| {
        let phase = at / (entries * LENGTH / PHASES);
        match name {
            // A third of the time goes to scans of five times the cache.
            "scans" if at / (5 * entries) % 3 == 2 => keys + at,
            "loop" => at % (2 * entries),
            // Each phase has a loop of its own, of this many tenths of the cache.
            "loops" => phase * keys + at % ([15, 8, 25, 9, 12][phase as usize] * entries / 10),
            // Each phase has a hot set of its own.
            "moving" => phase * keys + zipf.draw(&mut rng),
            // A window slides over the keys, so only the recent ones come back.
            "recency" => at / 10 + rng.u32(..entries * 6 / 5),
            // Frequency and recency in turn.
            "phases" if phase % 2 == 1 => keys + at / 4 + rng.u32(..entries * 3 / 5),
            "zipf" | "scans" | "phases" => zipf.draw(&mut rng),
            _ => panic!("no workload is named {name}"),
        }
    };
    (0..LENGTH * entries).map(key).map(Request::plain).collect()
}

/// Skewed requests over ten keys for each entry. One key in ten, whatever its popularity, takes
/// 100 ms to load, and the others 1 ms.
pub fn slow_tenth(entries: u32) -> Vec<Request> {
    let timed =
        |it: Request| Request { load_micros: if it.key % 10 == 9 { 100_000 } else { 1000 }, ..it };
    skewed(10 * entries, (2 * LENGTH * entries) as usize).map(timed).collect()
}

pub fn skewed(keys: u32, count: usize) -> impl Iterator<Item = Request> {
    let (zipf, mut rng) = (Zipf::new(keys, SKEW), Rng::with_seed(7));
    std::iter::repeat_with(move || Request::plain(zipf.draw(&mut rng))).take(count)
}
