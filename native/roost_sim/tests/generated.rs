//! Guards on generated workloads, which need no traces.

use roost_core::{Bounds, Cache, Config, Favor, PolicyKind};
use roost_sim::Request;
use roost_sim::replay::{Tally, config, forecast_and_truth, hit_percent, replay};
use roost_sim::workloads::{NAMES, generate, slow_tenth};

const ENTRIES: u32 = 1000;

fn percent(policy: PolicyKind, requests: &[Request]) -> f64 {
    hit_percent(&Config { policy, ..config(Bounds::entries(ENTRIES.into())) }, requests, 1, 1)
}

fn favoring(favor: Favor, bounds: Bounds, requests: &[Request]) -> Tally {
    replay(&Cache::new(Config { favor, ..config(bounds) }), requests)
}

fn of_mixed_sizes() -> Vec<Request> {
    let sized = |request: Request| Request { size: 100 << (request.key % 8), ..request };
    generate("zipf", ENTRIES).into_iter().map(sized).collect()
}

#[test]
fn adaptive_leads_the_better_of_lru_and_lfu_or_trails_it_by_little() {
    let leads = [8.0, 5.0, -1.0, 23.0, 3.0, -1.0, 0.5];
    for (name, lead) in NAMES.into_iter().zip(leads) {
        let requests = generate(name, ENTRIES);
        let [adaptive, lru, lfu] = [PolicyKind::Adaptive, PolicyKind::Lru, PolicyKind::Lfu]
            .map(|policy| percent(policy, &requests));
        assert!(adaptive > lru.max(lfu) + lead, "{name}: {adaptive} against {lru} and {lfu}");
    }
}

#[test]
fn favoring_load_time_halves_it() {
    let (bounds, requests) = (Bounds::entries(ENTRIES.into()), slow_tenth(ENTRIES));
    let [hits, load_time] = [Favor::Hits, Favor::LoadTime]
        .map(|favor| favoring(favor, bounds, &requests).missed.load_micros);
    assert!(2 * load_time < hits, "{load_time} against {hits}");
}

#[test]
fn under_a_byte_bound_each_favor_wins_its_own_measure() {
    let requests = of_mixed_sizes();
    let [hits, bytes] =
        [Favor::Hits, Favor::Bytes].map(|favor| favoring(favor, Bounds::bytes(4 << 20), &requests));
    assert!(hits.hit_percent() > bytes.hit_percent() + 5.0, "{hits:?} {bytes:?}");
    assert!(bytes.byte_percent() > hits.byte_percent() + 2.0, "{hits:?} {bytes:?}");
}

#[test]
fn sizes_count_only_while_bytes_are_what_is_short() {
    let requests = of_mixed_sizes();
    let [unbounded, roomy] = [Bounds::UNLIMITED, 1 << 30].map(|bytes| {
        favoring(Favor::Hits, Bounds { entries: ENTRIES.into(), bytes }, &requests).missed.bytes
    });
    assert_eq!(unbounded, roomy);
}

#[test]
fn many_shards_and_threads_cost_little() {
    let (bounds, requests) = (Bounds::entries(16_384), generate("moving", 16_384));
    let [alone, together] = [(1, 1), (64, 2)].map(|(shards, threads)| {
        hit_percent(&Config { shards: Some(shards), ..config(bounds) }, &requests, 1, threads)
    });
    assert!(together > alone - 0.3, "{together} against {alone}");
}

#[test]
fn the_forecast_is_near_a_replay() {
    // Long scans push keys out of the history that a cache of four times the size would keep.
    for (name, error) in [("zipf", 3.0), ("moving", 3.0), ("scans", 4.5)] {
        let sizes = forecast_and_truth(ENTRIES.into(), &generate(name, ENTRIES)).unwrap();
        assert!(
            sizes.iter().all(|(_, told, real)| (told - real).abs() < error),
            "{name}: {sizes:?}"
        );
    }
}
