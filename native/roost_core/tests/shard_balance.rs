//! A shard that has too few entries grows at the cost of the fullest.

mod support;

use roost_core::{Bounds, PolicyKind};
use support::{Host, config, key_number};

fn two_shards(entries: u64) -> Host {
    Host::new(config(PolicyKind::Adaptive, Bounds::entries(entries), 2))
}

/// A walk goes shard by shard, and every cache here hashes alike.
fn keys_in_shard_order() -> Vec<u32> {
    let host = two_shards(4000);
    (0..4000).for_each(|key| _ = host.put(key, &[]));
    host.walk(|| ()).iter().map(|entry| key_number(entry.payload.key())).collect()
}

#[test]
fn a_shard_evicts_its_own_entries_only_once_it_has_nearly_its_share() {
    let keys = keys_in_shard_order();
    let (first, second) = (&keys[..1000], &keys[3000..]);
    let host = two_shards(1000);
    // Each follows a miss, since a shard of young written entries would look in other shards.
    for &key in first.iter().chain(second) {
        assert!(host.get(key).is_none());
        _ = host.put(key, &[]);
    }

    let held = |keys: &[u32]| keys.iter().filter(|&&key| host.get(key).is_some()).count();
    assert_eq!((held(first), held(second)), (531, 469));
}
