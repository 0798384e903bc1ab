//! The waits after failed reloads take counted room, and give it back.

mod support;

use roost_core::{Bounds, Config, Lifetime, LoadTerms, Quota, RefreshAfter, Released};
use support::{Host, key_bytes, payload};

const KEYS: u32 = 10_000;

fn filled(bounds: Bounds) -> Host {
    let host = Host::new(Config { shards: Some(2), seed: Some(1), ..Config::new(bounds) });
    (0..KEYS).for_each(|key| _ = host.put(key, b""));
    host.cache.clock.advance(10);
    host
}

/// Fails a reload of every key that may have one, and gives their count.
fn fail_reloads(host: &Host) -> usize {
    let reload = |key| {
        let terms = LoadTerms { owner: 1, timeout: Lifetime::Forever, tags: None };
        let kept = payload(&key_bytes(key), &[]);
        host.with_key(key, |key| {
            host.cache.acquire_reload(key, kept, RefreshAfter::Millis(5), terms)
        })
    };
    let how = Released::Failed(RefreshAfter::Millis(100));
    let failed =
        (0..KEYS).filter_map(reload).map(|it| host.cache.release(it, 0, how, &mut Quota::long()));
    let count = failed.count();
    host.cache.check_invariants();
    count
}

#[test]
fn they_are_counted_until_they_lapse_or_their_entries_change() {
    let endings: [fn(&Host); 2] = [
        |host| (0..KEYS).for_each(|key| _ = host.put(key, b"")),
        |host| {
            host.cache.clock.advance(61_000);
            host.cache.collect_leases(|_| true);
        },
    ];
    for end in endings {
        let host = filled(Bounds::bytes(64 << 20));
        let before = host.cache.used();
        assert_eq!((fail_reloads(&host), fail_reloads(&host)), (KEYS as usize, 0));
        assert!(host.cache.used().bytes > before.bytes + 40 * u64::from(KEYS));
        end(&host);
        host.cache.check_invariants();
        assert_eq!((host.cache.used(), host.cache.lease_count()), (before, 0));
    }
}

#[test]
fn in_a_full_cache_each_key_backs_off_alone_and_none_is_evicted() {
    let host = filled(Bounds::bytes(500_000));
    let entries = host.cache.used().entries as usize;
    assert_eq!((fail_reloads(&host), fail_reloads(&host)), (entries, 0));
    host.cache.clock.advance(100);
    assert!(fail_reloads(&host) < entries / 10);
    host.cache.clock.advance(900);
    assert_eq!(fail_reloads(&host), entries);
}
