//! Entries are moved when sizes shift, and only then.

mod probe;
mod support;

use probe::{Probe, write};
use roost_core::{Bounds, Cache, Condition, Config, Lifetime, NewEntry, Quota};
use support::{Host, POLICIES};

/// How many entries of `size` there are, and how many of them were moved.
fn census(cache: &Cache<Probe>, size: u64) -> (usize, usize) {
    let entries = cache.top(usize::MAX);
    let blocks = entries.iter().filter_map(|it| it.payload.shared()).filter(|it| it.size == size);
    blocks.fold((0, 0), |(all, moved), block| (all + 1, moved + usize::from(block.moves > 0)))
}

#[test]
fn steady_sizes_move_nothing_and_a_shift_moves_the_survivors() {
    let cache = Cache::new(Config { seed: Some(1), ..Config::new(Bounds::bytes(16 << 20)) });
    write(&cache, 0..200_000, 200, Quota::long);
    assert_eq!(census(&cache, 200).1, 0);

    write(&cache, 200_000..200_300, 30_000, Quota::long);
    let (survivors, moved) = census(&cache, 200);
    assert!(survivors > 1000 && moved > survivors * 9 / 10, "{moved} of {survivors} moved");
}

#[test]
fn a_steady_mix_of_sizes_moves_next_to_nothing() {
    for (mebibytes, lanes) in [(256, 8), (256, 64), (16, 2)] {
        let bounds = Bounds::bytes(mebibytes << 20);
        let cache = Cache::new(Config { seed: Some(1), lanes, ..Config::new(bounds) });
        let mut rng = fastrand::Rng::with_seed(1);
        let mut mix =
            |keys| probe::write_sized(&cache, keys, || rng.u64(1000..40_000), Quota::long);
        mix(0..200_000);
        probe::MOVES.set(0);
        mix(200_000..400_000);
        assert!(probe::MOVES.get() < 10_000, "{} moves in {mebibytes} MiB", probe::MOVES.get());
    }
}

#[test]
fn moved_entries_keep_their_values_tags_and_deadlines() {
    let value = |key: u32| vec![key as u8; [0, 60, 900][key as usize % 3]];
    for policy in POLICIES {
        let host = Host::new(support::config(policy, Bounds::entries(20_000), 2));
        for key in 0..9000 {
            let ttl = Some(Lifetime::Millis(1000 + u64::from(key)));
            let tags = support::tags(&[7][..key as usize % 4 / 3]);
            let new_entry = NewEntry { ttl, tags, ..support::new_entry(key, &value(key)) };
            host.write(key, new_entry, Condition::Always);
        }
        (4000..9000).for_each(|key| assert!(host.take(key).is_some()));
        (0..200).for_each(|_| _ = host.put(9000, &[0; 4000]));

        host.cache.check_invariants();
        assert_eq!(host.walk(|| ()).iter().filter(|it| it.tags.is_some()).count(), 1000);
        host.cache.clock.advance(1999);
        assert_eq!(host.purge(), 1000);
        (1000..4000).for_each(|key| assert_eq!(host.get(key), Some(value(key))));
    }
}
