//! The default policy stays near `lru`, most of all where a miss is not put back.

use roost_core::{Bounds, Cache, Condition, Config, PolicyKind, Reader};
use roost_sim::Request;
use roost_sim::patterns::Pattern;
use roost_sim::replay::{Object, config, hit_percent, replay, store};
use roost_sim::scenario::{Bound, Mix, Scenario};
use roost_sim::search::{Family, scenario, shortfalls};
use roost_sim::streams::{Op, Stream};
use roost_sim::workloads::skewed;

const ZIPF: Stream = Stream::Zipf { keys: 1000, skew: 90 };

fn sessions(live: u32, uses: u32, by: Op) -> Stream {
    Stream::Sessions { live, uses, by, in_order: true }
}

fn plain(before: Mix, mix: Mix) -> Scenario {
    Scenario { entries: 2000, bound: Bound::Entries, cores: 2, before, mix, changes: 0, seed: 1 }
}

fn holds(cache: &Cache<Object>, key: u32) -> bool {
    cache.peek(Reader::GUEST, cache.key(&key.to_le_bytes()), |_| ()).is_some()
}

#[test]
fn entries_that_are_still_to_be_used_are_kept_wherever_lru_keeps_them() {
    let kinds = [
        sessions(20, 1, Op::Get),
        sessions(20, 1, Op::Take),
        sessions(12, 5, Op::Get),
        sessions(15, 9, Op::Incr),
    ];
    let neighbours = [None, Some(ZIPF), Some(Stream::Scan(Op::Fetch)), Some(Stream::Scan(Op::Put))];
    let settings = [
        (Bound::Entries, 2, None),
        (Bound::Entries, 64, Some(ZIPF)),
        (Bound::Bytes(4), 64, None),
        (Bound::Bytes(4), 2, Some(Stream::Loop { keys: 150 })),
    ];
    for kind in kinds {
        for (beside, (bound, cores, before)) in
            neighbours.into_iter().flat_map(|it| settings.map(|setting| (it, setting)))
        {
            let mix = [(2, kind)].into_iter().chain(beside.map(|it| (1, it))).collect();
            let scenario =
                Scenario { bound, cores, ..plain(Vec::from_iter(before.map(|it| (1, it))), mix) };
            let [adaptive, lru] = scenario.compare();
            assert_eq!(lru.lost_percent, 0.0, "{scenario:?}");
            assert!(adaptive.lost_percent < 0.5, "{adaptive:?} in {scenario:?}");
        }
    }
}

#[test]
fn so_are_those_that_lru_only_just_keeps() {
    for mix in [
        vec![(1, sessions(49, 1, Op::Get))],
        vec![(1, sessions(45, 5, Op::Get))],
        vec![(1, sessions(10, 1, Op::Get)), (3, Stream::Scan(Op::Put))],
    ] {
        for before in [vec![], vec![(1, ZIPF)]] {
            let scenario = plain(before, mix.clone());
            let [adaptive, lru] = scenario.compare();
            assert!(
                lru.lost_percent == 0.0 && adaptive.lost_percent < 2.0,
                "{adaptive:?} {lru:?} in {scenario:?}"
            );
        }
    }
}

#[test]
fn entries_that_were_stored_after_a_miss_are_kept_once_a_few_are_not_put_back() {
    let cache = Cache::new(config(Bounds::entries(10_000)));
    let is_hit = |key: u32| cache.get(Reader::GUEST, cache.key(&key.to_le_bytes()), |_| ()).is_ok();
    let is_lost = |&key: &u32| {
        replay(&cache, &[Request::plain(key)]);
        key >= 3000 && !is_hit(key - 3000)
    };
    let lost = (0..200_000).filter(is_lost).count();
    assert!(lost < 4000, "{lost}");
}

#[test]
fn the_worst_scenarios_that_the_search_has_found_stay_near_lru() {
    for seed in [8, 50, 83, 90, 144, 224, 395, 1002, 1480, 1969, 1995] {
        let scenario = scenario(Family::Service, seed);
        let (lost, under) = shortfalls(&scenario);
        assert!(lost < 2.0 && under < 1.5, "{lost} lost and {under} under in {scenario:?}");
    }
}

#[test]
fn a_sweep_that_turns_around_hits_within_a_point_of_lru() {
    let requests = (0..100).flat_map(|_| (1..=1000).chain((1..=1000).rev())).map(Request::plain);
    let requests = Vec::from_iter(requests);
    let [adaptive, lru] = [PolicyKind::Adaptive, PolicyKind::Lru].map(|policy| {
        hit_percent(&Config { policy, ..config(Bounds::entries(500)) }, &requests, 1, 1)
    });
    assert!(adaptive > lru - 1.0, "{adaptive} against {lru}");
}

#[test]
fn orders_that_suit_lru_stay_near_it() {
    for (pattern, keys) in [
        (Pattern::Stack, 170),
        (Pattern::Sweep, 260),
        (Pattern::Walk { reach: 5 }, 400),
        (Pattern::Echo { times: 1 }, 92),
        (Pattern::Echo { times: 1 }, 99),
        (Pattern::Echo { times: 2 }, 98),
    ] {
        let mix = vec![(1, Stream::Ordered(pattern, keys))];
        let scenario = Scenario { entries: 600, ..plain(vec![(1, ZIPF)], mix) };
        let (_, under) = shortfalls(&scenario);
        assert!(under < 1.5, "{under} under in {scenario:?}");
    }
}

#[test]
fn well_used_entries_outlast_a_flood_of_writes_that_nothing_reads() {
    let cache = Cache::new(config(Bounds::entries(1000)));
    let put = |key| store(&cache, &Object::new(key, 1), Condition::Always, None);
    (0..200).for_each(put);
    replay(&cache, &Vec::from_iter((0..1000).map(|at| Request::plain(at % 200))));
    (1000..20_000).for_each(put);
    assert!((0..200).filter(|&key| holds(&cache, key)).count() >= 195);
    assert!((19_600..20_000).all(|key| holds(&cache, key)));
}

#[test]
fn large_values_hit_as_often_in_many_shards_as_in_one() {
    let requests: Vec<_> = skewed(2000, 50_000).map(|it| Request { size: 1 << 20, ..it }).collect();
    let base = config(Bounds::bytes(64 << 20));
    let percent = |policy, shards| {
        hit_percent(&Config { policy, shards: Some(shards), ..base.clone() }, &requests, 1, 1)
    };
    let [one, many] = [1, 64].map(|shards| percent(PolicyKind::Adaptive, shards));
    assert!(many > one - 2.0 && many > percent(PolicyKind::Lru, 1) + 8.0, "{many} against {one}");
}
