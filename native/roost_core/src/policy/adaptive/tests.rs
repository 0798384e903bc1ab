//! The policy through a whole cache. Hit ratios are guarded by the tests of `roost_sim`.

use std::convert::Infallible;
use std::ops::Range;

use crate::{
    Bounds, Cache, Condition, Config, Favor, ForecastError, NewEntry, Origin, Payload, Quota,
    Reader,
};

type Small = Cache<Infallible>;

fn cache(entries: u64, change: impl FnOnce(&mut Config)) -> Small {
    let mut config = Config { seed: Some(1), ..Config::new(Bounds::entries(entries)) };
    change(&mut config);
    Cache::new(config)
}

fn put(cache: &Small, key: u32, load_micros: Option<u64>) {
    let key = key.to_le_bytes();
    let origin = load_micros.map_or(Origin::Written, |micros| Origin::Loaded { micros });
    let new_entry = NewEntry { origin, ..NewEntry::new(Payload::copied(&key, b"")) };
    cache.put(cache.key(&key), new_entry, Condition::Always, &mut Quota::long()).unwrap();
}

/// Reads each key, stores it on a miss, and counts the hits.
fn replay(cache: &Small, keys: impl IntoIterator<Item = u32>) -> usize {
    let is_hit = |key: &u32| {
        let found = cache.get(Reader::GUEST, cache.key(&key.to_le_bytes()), |_| ()).ok();
        found
            .or_else(|| {
                put(cache, *key, Some(1));
                None
            })
            .is_some()
    };
    keys.into_iter().filter(is_hit).count()
}

fn passes(keys: Range<u32>, count: usize) -> impl Iterator<Item = u32> {
    std::iter::repeat_n(keys, count).flatten()
}

#[test]
fn a_cache_with_room_learns_nothing() {
    let cache = cache(1000, |_| {});
    assert_eq!(replay(&cache, passes(0..1000, 3)), 2000);
    assert_eq!(cache.stats().remembered, 0);
    assert_eq!(cache.forecast(), Err(ForecastError::NotEnoughData));
}

#[test]
fn a_loop_hits_from_its_second_pass() {
    // The newest fifth of the first pass is kept in place of as much of its start.
    let cache = cache(1000, |_| {});
    replay(&cache, 0..2000);
    assert!(replay(&cache, 0..2000) > 750);
    replay(&cache, passes(0..2000, 3));
    assert!(replay(&cache, 0..2000) > 950);
}

#[test]
fn the_smallest_caches_always_store_the_incoming_key() {
    for entries in 1..5 {
        let cache = cache(entries, |_| {});
        assert!((0..500).all(|key| replay(&cache, [key % 7, key % 7]) >= 1));
        cache.check_invariants();
    }
}

#[test]
fn the_history_follows_the_size_or_the_option() {
    let (following, fixed) = (cache(1024, |_| {}), cache(1024, |it| it.history = Some(640)));
    for entries in [1024, 4096, 256] {
        for (cache, expected) in [(&following, 4 * entries), (&fixed, 640)] {
            cache.resize(Some(entries), None, &mut Quota::long());
            replay(cache, (0..60_000).map(|key| key + entries as u32 * 100_000));
            let remembered = cache.stats().remembered;
            assert!((expected * 3 / 4..expected * 4 / 3).contains(&remembered), "{remembered}");
        }
    }
}

#[test]
fn an_entry_left_alone_never_looks_young_when_the_tick_wraps() {
    // Its load was so slow that it outlasts everything. Here each eviction is one tick.
    let cache = cache(32, |it| it.favor = Favor::LoadTime);
    put(&cache, u32::MAX, Some(u64::MAX));
    let mut ages = (0..140).map(|round| {
        replay(&cache, round * 1000..(round + 1) * 1000);
        let key = u32::MAX.to_le_bytes();
        let mark =
            cache.peek(Reader::GUEST, cache.key(&key), |entry| entry.mark.load(super::Relaxed));
        super::Usage::from_bits(mark.expect("still held")).age(cache.learner.now())
    });
    assert!(ages.all(|age| age > 900));
}

#[test]
fn the_forecast_sees_a_loop_that_would_fit_and_starts_afresh_on_resize() {
    let cache = cache(1000, |_| {});
    replay(&cache, passes(0..1900, 40));
    let [half, present, double, _] = cache.forecast().unwrap().map(|(_, ratio)| ratio);
    assert!((0.2..0.32).contains(&half) && (0.48..0.53).contains(&present), "{half} {present}");
    assert!(double > 0.9, "{double}");

    cache.resize(Some(1200), None, &mut Quota::long());
    assert_eq!(cache.forecast(), Err(ForecastError::NotEnoughData));
    replay(&cache, passes(0..1900, 10));
    assert!(cache.forecast().unwrap()[1].1 > 0.58);
}

#[test]
fn a_cache_that_only_hits_stops_writing_to_its_entries() {
    let cache = cache(1000, |_| {});
    replay(&cache, 0..3000);
    let holds = |key: &u32| cache.peek(Reader::GUEST, cache.key(&key.to_le_bytes()), |_| ());
    let held: Vec<u32> = (0..3000).filter(|key| holds(key).is_some()).collect();
    let settled = [0; 2].map(|_| {
        (0..20).for_each(|_| assert_eq!(replay(&cache, held.iter().copied()), 1000));
        cache.learner.now()
    });
    assert_eq!(settled[0], settled[1]);
}
