//! What shows only with many entries, real threads or a long life.

#![cfg(not(shuttle))]

mod support;

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};

use roost_core::*;
use support::{Host, POLICIES, config, key_number, new_entry};

fn hosts(bounds: Bounds) -> impl Iterator<Item = Host> {
    POLICIES.into_iter().map(move |it| Host::new(Config { lanes: 4, ..config(it, bounds, 4) }))
}

#[test]
fn a_table_keeps_every_key_as_it_grows_and_shrinks() {
    for host in hosts(Bounds::entries(1 << 30)) {
        let mut keys: Vec<u32> = (0..60_000).collect();
        keys.iter().for_each(|&key| _ = host.put_for(key, &key.to_le_bytes(), 1 + u64::from(key)));
        fastrand::Rng::with_seed(1).shuffle(&mut keys);
        for batch in keys.chunks(6000) {
            host.cache.check_invariants();
            batch.iter().for_each(|&key| assert_eq!(host.take(key).unwrap(), key.to_le_bytes()));
        }
        host.cache.check_invariants();
        assert_eq!(host.cache.used(), Bounds::default());
    }
}

#[test]
fn a_walk_meets_each_lasting_key_once_while_the_table_splits_and_merges() {
    const LASTING: u32 = 3000;
    let passing = LASTING..8 * LASTING;
    for host in hosts(Bounds::entries(1 << 30)).take(2) {
        (0..LASTING).for_each(|key| _ = host.put(key, b"lasting"));
        let mut is_large = false;
        let listed = host.walk(|| {
            is_large = !is_large;
            for key in passing.clone() {
                if is_large { _ = host.put(key, b"passing") } else { _ = host.take(key) }
            }
        });
        let mut keys: Vec<_> = listed.iter().map(|it| key_number(it.payload.key())).collect();
        keys.retain(|&key| key < LASTING);
        keys.sort_unstable();
        assert!(keys.into_iter().eq(0..LASTING));
    }
}

#[test]
fn expired_entries_leave_before_live_ones_at_a_cost_that_follows_their_number() {
    for host in hosts(Bounds::entries(50_000)) {
        for key in 0..50_000 {
            host.put_for(key, b"value", if key % 500 == 0 { 10 } else { 1000 });
        }
        host.cache.clock.advance(10);
        (50_000..50_050).for_each(|key| _ = host.put(key, b"value"));
        let (mut count, mut quota) = (0, Quota::long());
        host.cache.purge(host.cache.clock.now(), &mut count, &mut quota).unwrap();
        let Stats { evictions, expirations, .. } = host.cache.stats();
        assert_eq!((count, expirations, evictions), (50, 100, 0));
        assert!(quota.spent() <= 2 * count, "{} steps", quota.spent());
    }
}

#[test]
fn a_write_that_must_evict_much_gives_up_a_brief_quota_and_keeps_the_old_value() {
    for host in hosts(Bounds::bytes(1 << 20)) {
        (0..20_000).for_each(|key| _ = host.put(key, b"small"));
        host.put(0, b"old");
        let large = || new_entry(0, &[0; 900_000]);
        let put = |key: Key| host.cache.put(key, large(), Condition::Always, &mut Quota::brief());
        assert_eq!(host.with_key(0, put), Err(Busy));
        host.cache.check_invariants();
        assert_eq!(host.get(0).unwrap(), b"old");
        assert_eq!(host.write(0, large(), Condition::Always), Outcome::Stored);
    }
}

#[test]
fn a_load_that_outlasts_the_record_of_deleted_tags_is_not_stored() {
    let host = Host::new(Config::new(Bounds::entries(10)));
    let Acquired::Leased(ticket) = host.acquire(0, 1) else { panic!("a lease") };
    for tag in [7].into_iter().chain([8; 5000]) {
        host.cache.delete_tag(&[tag], &mut Quota::long()).unwrap();
    }
    let tagged = NewEntry { tags: support::tags(&[7]), ..new_entry(0, b"stale") };
    assert!(!host.commit(0, ticket, tagged).stored);
}

#[test]
fn real_threads_pass_no_bound_and_read_no_wrong_value() {
    let byte_bound = Bounds::bytes(20_000);
    for bounds in [Bounds::entries(1), Bounds::entries(7), Bounds::entries(1000), byte_bound] {
        for host in hosts(bounds) {
            let work = |lane: usize| {
                // SAFETY: each thread has another lane.
                let reader = unsafe { Reader::on_lane(lane) };
                let mut random = fastrand::Rng::with_seed(lane as u64);
                for _ in 0..10_000 {
                    let key = random.u32(0..3000) >> random.u32(0..10);
                    let value = vec![key as u8; 1 << random.u32(0..11)];
                    match random.u32(0..10) {
                        0 => host.cache.clock.advance(1),
                        1 => _ = host.take(key),
                        2..6 => assert_eq!(host.put_for(key, &value, 500), Outcome::Stored),
                        _ => {
                            let found = host.get_as(reader, key).unwrap_or_default();
                            assert!(found.iter().all(|&byte| byte == key as u8));
                        }
                    }
                    host.assert_within(bounds);
                }
            };
            std::thread::scope(|scope| (0..4).for_each(|lane| _ = scope.spawn(move || work(lane))));
            host.cache.check_invariants();
        }
    }
}

#[test]
fn deadlines_and_ages_are_exact_across_each_power_of_two_of_the_clock() {
    for host in hosts(Bounds::entries(10)) {
        let clock = &host.cache.clock;
        host.put(0, b"forever");
        let born = clock.now();
        // The time of a write has 42 bits.
        for step in (20..42).map(|power| 1u64 << power) {
            clock.advance((clock.now() + 5).next_multiple_of(step) - 5 - clock.now());
            host.put_for(1, b"brief", 10);
            clock.advance(9);
            assert_eq!(host.time_to_live(1), Some(Lifetime::Millis(1)));
            let ages: BTreeSet<_> = host.walk(|| ()).iter().map(|listed| listed.age).collect();
            assert_eq!(ages, [9, clock.now() - born].into());
            clock.advance(1);
            assert_eq!((host.purge(), host.get(1)), (1, None));
        }
        clock.advance(u64::MAX);
        assert_eq!(host.get(0).unwrap(), b"forever");
    }
}

#[test]
fn a_panic_in_a_read_or_a_write_leaves_the_cache_usable() {
    for host in hosts(Bounds::entries(1)) {
        host.put(0, b"value");
        // SAFETY: this test has one thread.
        let reader = unsafe { Reader::on_lane(0) };
        host.get_as(reader, 0);
        let fail = |_: &Entry<_>| -> bool { std::panic::resume_unwind(Box::new(())) };
        let read = || host.with_key(0, |key| host.cache.get(reader, key, fail));
        let write = || host.write(0, new_entry(0, b"other"), Condition::Holds(&fail));
        assert!(catch_unwind(AssertUnwindSafe(read)).is_err());
        assert!(catch_unwind(AssertUnwindSafe(write)).is_err());
        assert_eq!(
            (host.get(0).unwrap(), host.put(1, b"next")),
            (b"value".into(), Outcome::Stored)
        );
        host.cache.check_invariants();
    }
}
