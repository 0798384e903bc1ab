//! One run from a cold start, storing on every miss.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use roost_core::{
    Bounds, Cache, Condition, Config, Favor, NewEntry, Origin, Payload, Quota, Reader, Shared,
};

use crate::{Request, mean};

/// Stands for a value of some size without holding one.
#[derive(Clone)]
pub struct Object {
    pub(crate) key: [u8; 4],
    size: u32,
}

impl Object {
    pub fn new(key: u32, size: u32) -> Object {
        Object { key: key.to_le_bytes(), size }
    }
}

impl Shared for Object {
    fn key(&self) -> &[u8] {
        &self.key
    }

    fn value(&self) -> &[u8] {
        &[]
    }

    fn footprint(&self) -> u64 {
        self.size.into()
    }
}

/// A repeatable cache that charges only the objects' bytes, as other simulators do.
pub fn config(bounds: Bounds) -> Config {
    Config { bookkeeping: Some(0), seed: Some(1), lanes: 2, ..Config::new(bounds) }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub requests: u64,
    pub bytes: u64,
    pub load_micros: u64,
}

impl Totals {
    fn of<'a>(requests: impl IntoIterator<Item = &'a Request>) -> Totals {
        requests.into_iter().fold(Totals::default(), |sum, request| Totals {
            requests: sum.requests + 1,
            bytes: sum.bytes + u64::from(request.size),
            load_micros: sum.load_micros + u64::from(request.load_micros),
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Tally {
    pub asked: Totals,
    pub missed: Totals,
}

impl Tally {
    pub fn hit_percent(&self) -> f64 {
        100.0 - 100.0 * self.missed.requests as f64 / self.asked.requests as f64
    }

    pub fn byte_percent(&self) -> f64 {
        100.0 - 100.0 * self.missed.bytes as f64 / self.asked.bytes as f64
    }
}

pub fn store(
    cache: &Cache<Object>,
    object: &Object,
    condition: Condition<Object>,
    load_micros: Option<u64>,
) {
    let origin = load_micros.map_or(Origin::Written, |micros| Origin::Loaded { micros });
    let new_entry = NewEntry { origin, ..NewEntry::new(Payload::Shared(object.clone())) };
    cache
        .put(cache.key(&object.key), new_entry, condition, &mut Quota::long())
        .expect("a long quota");
}

/// Says whether it was a hit.
fn serve(cache: &Cache<Object>, request: &Request) -> bool {
    let object = Object::new(request.key, request.size);
    let is_hit = cache.get(Reader::GUEST, cache.key(&object.key), |_| ()).is_ok();
    if !is_hit {
        let is_timed = cache.config().favor == Favor::LoadTime;
        store(cache, &object, Condition::Always, is_timed.then_some(request.load_micros.into()));
    }
    is_hit
}

pub fn replay(cache: &Cache<Object>, requests: &[Request]) -> Tally {
    let missed = Totals::of(requests.iter().filter(|request| !serve(cache, request)));
    Tally { asked: Totals::of(requests), missed }
}

/// Each thread takes the next request that no other has taken.
pub fn replay_together(cache: &Cache<Object>, requests: &[Request], threads: usize) -> Tally {
    if threads == 1 {
        return replay(cache, requests);
    }
    let next = AtomicUsize::new(0);
    let misses = || -> Vec<&Request> {
        let taken = std::iter::from_fn(|| requests.get(next.fetch_add(1, Relaxed)));
        taken.filter(|request| !serve(cache, request)).collect()
    };
    let missed = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(misses)).collect();
        Totals::of(workers.into_iter().flat_map(|worker| worker.join().expect("no panic")))
    });
    Tally { asked: Totals::of(requests), missed }
}

/// The percent of requests hit, as a mean over hash seeds.
pub fn hit_percent(config: &Config, requests: &[Request], seeds: u64, threads: usize) -> f64 {
    mean((1..=seeds).map(|seed| {
        let cache = Cache::new(Config { seed: Some(seed), ..config.clone() });
        replay_together(&cache, requests, threads).hit_percent()
    }))
}

/// For each multiple of `entries`: the multiple, the percent forecast and the percent replayed.
pub fn forecast_and_truth(entries: u64, requests: &[Request]) -> Option<[(f64, f64, f64); 4]> {
    let cache = Cache::new(config(Bounds::entries(entries)));
    let present = replay(&cache, requests).hit_percent();
    Some(cache.forecast().ok()?.map(|(multiple, ratio)| {
        let scaled = config(Bounds::entries((entries as f64 * multiple) as u64));
        let truth = if multiple == 1.0 { present } else { hit_percent(&scaled, requests, 1, 1) };
        (multiple, 100.0 * ratio, truth)
    }))
}
