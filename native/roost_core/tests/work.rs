//! Work that grows with the input or the cache is charged to the quota, or is not done at all.

mod support;

use roost_core::{Bounds, Busy, Condition, Config, Lifetime, NewEntry, PolicyKind, Quota};
use support::{Blob, Host, POLICIES};

const ENTRIES: u32 = 100_000;

type Extension = fn(&Host, u32);

fn full_cache(policy: PolicyKind, ttl: Lifetime, idle_ttl: Lifetime) -> Host {
    let config = support::config(policy, Bounds::entries(ENTRIES.into()), 4);
    let host = Host::new(Config { ttl, idle_ttl, ..config });
    (0..ENTRIES).for_each(|key| _ = host.put(key, b""));
    host
}

/// The steps that a write takes in a brief quota.
fn steps(host: &Host, key: u32, new_entry: NewEntry<Blob>) -> Result<u64, Busy> {
    let mut quota = Quota::brief();
    host.with_key(key, |key| host.cache.put(key, new_entry, Condition::Always, &mut quota))?;
    Ok(quota.spent())
}

#[test]
fn each_tag_is_charged_when_it_is_indexed_and_when_it_leaves() {
    let host = Host::new(Config::new(Bounds::entries(1)));
    let tags = support::tags(&Vec::from_iter(0..50));
    assert!(steps(&host, 1, NewEntry { tags, ..support::new_entry(1, b"") }).unwrap() >= 150);
    assert!(steps(&host, 2, support::new_entry(2, b"")).unwrap() >= 150);
    assert!(steps(&host, 3, support::new_entry(3, b"")).unwrap() < 10);
}

#[test]
fn a_write_does_not_search_through_entries_whose_lives_were_extended() {
    let span = Lifetime::Millis(1000);
    let extensions: [(_, _, Extension); 3] = [
        (Lifetime::Forever, span, |host, key| _ = host.get(key)),
        (span, Lifetime::Forever, |host, key| _ = host.put(key, b"")),
        (span, Lifetime::Forever, |host, key| {
            host.with_key(key, |it| host.cache.expire(it, Lifetime::Forever, &mut Quota::long()));
        }),
    ];
    for (policy, (ttl, idle_ttl, extend)) in
        POLICIES.into_iter().flat_map(|it| extensions.map(|way| (it, way)))
    {
        let host = full_cache(policy, ttl, idle_ttl);
        host.cache.clock.advance(900);
        (0..ENTRIES).for_each(|key| extend(&host, key));
        host.cache.clock.advance(900);
        let steps = steps(&host, ENTRIES, support::new_entry(ENTRIES, b"")).unwrap();
        assert!(steps < u64::from(ENTRIES) / 300, "{steps} steps under {policy:?}");
    }
}

#[test]
fn a_quota_that_has_collected_an_evicted_entry_is_not_cut_short() {
    let host = Host::new(Config::new(Bounds::bytes(400_000)));
    (0..10_000).for_each(|key| _ = host.put(key, b""));
    let (before, mut quota) = (host.cache.used().entries, Quota::brief());
    quota.evicted = Some(Vec::new());
    let new_entry = support::new_entry(10_000, &[0; 300_000]);
    host.with_key(10_000, |key| host.cache.put(key, new_entry, Condition::Always, &mut quota))
        .unwrap();
    assert_eq!(quota.evicted.unwrap().len() as u64, before + 1 - host.cache.used().entries);
}
