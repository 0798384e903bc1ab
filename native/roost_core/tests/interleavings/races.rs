use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use roost_core::*;
use shuttle::thread::yield_now;

use crate::support::{self, Host, new_entry};
use crate::{LANES, explore, host, join, lane, pick, spawn};

const ROOMY: Bounds = Bounds { entries: 100, bytes: Bounds::UNLIMITED };

fn lease(host: &Host, key: u32) -> Ticket {
    match host.acquire(key, 1) {
        Acquired::Leased(ticket) => ticket,
        other => panic!("{other:?} for a key that nobody holds"),
    }
}

#[test]
fn no_reader_is_inside_a_shard_beside_a_writer() {
    explore(|| {
        // Two lanes that share a bit of the lock, another lane, and a guest.
        let config = support::config(PolicyKind::Adaptive, ROOMY, 1);
        let host = Arc::new(Host::new(Config { lanes: 65, ..config }));
        let inside = Arc::new([AtomicUsize::new(0), AtomicUsize::new(0)]);
        host.put(0, b"value");
        let threads = [Some(0), Some(pick(&[1, 62, 99])), None, None].map(|reads_on| {
            let inside = inside.clone();
            let visit = move |_: &Entry<_>| {
                let is_writer = usize::from(reads_on.is_none());
                inside[is_writer].fetch_add(1, SeqCst);
                yield_now();
                let [readers, writers] = [0, 1].map(|kind| inside[kind].load(SeqCst));
                assert!(writers == 0 || (readers, writers) == (0, 1));
                inside[is_writer].fetch_sub(1, SeqCst) > 0
            };
            spawn(&host, move |host| {
                for _ in 0..3 {
                    match reads_on {
                        Some(at) => _ = host.with_key(0, |it| host.cache.get(lane(at), it, &visit)),
                        None => _ = host.write(0, new_entry(0, b"value"), Condition::Holds(&visit)),
                    }
                }
            })
        });
        join(&host, threads);
    });
}

#[test]
fn writers_never_pass_a_bound_and_never_starve_each_other() {
    explore(|| {
        let bounds = pick(&[Bounds::entries(1), Bounds::entries(2), Bounds::bytes(1000)]);
        let host = host(bounds);
        let threads = (0..3).map(|_| {
            spawn(&host, move |host| {
                for _ in 0..3 {
                    let value = vec![0; pick(&[1, 200, 800])];
                    assert_eq!(host.put(pick(&[0, 1, 2, 3, 4]), &value), Outcome::Stored);
                    host.assert_within(bounds);
                }
            })
        });
        join(&host, threads);
        assert!(!host.walk(|| ()).is_empty());
    });
}

#[test]
fn of_many_who_miss_one_loads() {
    explore(|| {
        let host = host(ROOMY);
        let threads = (0..3).map(|owner| {
            spawn(&host, move |host| match host.acquire(0, owner) {
                Acquired::Leased(ticket) => {
                    (Some(host.commit(0, ticket, new_entry(0, b"loaded")).watched), false)
                }
                Acquired::Loading { ticket, .. } => (None, host.cache.join(ticket)),
                Acquired::Present | Acquired::Stopped => (None, false),
            })
        });
        let (loads, waits): (Vec<_>, Vec<_>) = join(&host, threads).into_iter().unzip();
        let told_of_waiters: Vec<_> = loads.into_iter().flatten().collect();
        assert_eq!(told_of_waiters, [waits.contains(&true)]);
        assert_eq!((host.get(0).unwrap(), host.cache.lease_count()), (b"loaded".to_vec(), 0));
    });
}

#[test]
fn an_invalidation_wins_over_a_load_even_one_that_is_making_room() {
    explore(|| {
        let host = host(Bounds::bytes(1000));
        (1..=5).for_each(|other| _ = host.put(other, &[0; 50]));
        let ticket = lease(&host, 0);
        let stale = NewEntry { tags: support::tags(&[7]), ..new_entry(0, &[0; 500]) };
        let loader = spawn(&host, move |host| _ = host.commit(0, ticket, stale));
        match pick(&[0, 1, 2, 3]) {
            0 => _ = host.take(0),
            1 => _ = host.put(0, b"new"),
            2 => host.cache.clear(&mut Quota::long()),
            _ => host.cache.delete_tag(&[7], &mut Quota::long()).unwrap(),
        }
        assert!(host.get(0).is_none_or(|value| value == b"new"));
        join(&host, [loader]);
        assert!(host.get(0).is_none_or(|value| value == b"new"));
        assert_eq!(host.cache.lease_count(), 0);
    });
}

#[test]
fn an_overdue_result_is_stored_but_never_beats_a_write_a_delete_or_a_newer_result() {
    explore(|| {
        let host = host(pick(&[ROOMY, Bounds::entries(1)]));
        host.put(1, b"other");
        let terms = LoadTerms { owner: 1, timeout: Lifetime::Millis(0), tags: None };
        let kept = support::payload(&support::key_bytes(0), &[]);
        let acquired = host.with_key(0, |key| host.cache.acquire(key, kept, terms, |_| true));
        let (Acquired::Leased(overdue), newer) = (acquired, lease(&host, 0)) else { panic!() };
        let loader = spawn(&host, move |host| _ = host.commit(0, overdue, new_entry(0, b"old")));
        let release = |how| host.cache.release(newer, 0, how, &mut Quota::long());
        let expected = match pick(&[0, 1, 2, 3, 4]) {
            0 => (host.commit(0, newer, new_entry(0, b"new")), Some(b"new")).1,
            1 => (host.put(0, b"put"), Some(b"put")).1,
            2 => (host.take(0), None).1,
            3 => (release(Released::Nothing), None).1,
            _ => (release(Released::Failed(RefreshAfter::Never)), Some(b"old")).1,
        };
        join(&host, [loader]);
        assert_eq!(host.get(0), expected.map(|value| value.to_vec()));
        assert_eq!(host.cache.lease_count(), 0);
    });
}

#[test]
fn collecting_a_dead_owners_lease_spares_its_heir() {
    explore(|| {
        let host = host(ROOMY);
        lease(&host, 0);
        let janitor = spawn(&host, |host| host.cache.collect_leases(|owner| owner != 1));
        let terms = LoadTerms { owner: 2, timeout: Lifetime::Forever, tags: None };
        let kept = support::payload(&support::key_bytes(0), &[]);
        let heir = host.with_key(0, |key| host.cache.acquire(key, kept, terms, |it| it != 1));
        join(&host, [janitor]);
        let Acquired::Leased(ticket) = heir else { panic!("{heir:?} though the owner is dead") };
        assert!(host.commit(0, ticket, new_entry(0, b"loaded")).stored);
    });
}

#[test]
fn a_fresh_value_survives_those_who_found_the_old_one_expired() {
    explore(|| {
        let host = host(Bounds::entries(2));
        host.put_for(0, b"old", 10);
        host.cache.clock.advance(10);
        let threads = [
            spawn(&host, |host| assert_ne!(host.get_as(lane(0), 0), Some(b"old".to_vec()))),
            spawn(&host, |host| _ = host.purge()),
            spawn(&host, |host| _ = host.put(1, b"other")),
            spawn(&host, |host| _ = host.put(0, b"fresh")),
        ];
        join(&host, threads);
        assert_eq!(host.get(0).unwrap(), b"fresh");
    });
}

#[test]
fn clear_removes_all_that_was_stored_before_it() {
    explore(|| {
        let host = host(Bounds::entries(4));
        (0..4).for_each(|key| _ = host.put(key, b"before"));
        let threads = (0..2).map(|thread| {
            spawn(&host, move |host| {
                host.put(10 + thread, b"beside");
                host.cache.pop(&mut Quota::long()).unwrap();
            })
        });
        let threads: Vec<_> = threads.collect();
        host.cache.clear(&mut Quota::long());
        assert!((0..4).all(|key| host.get(key).is_none()));
        join(&host, threads);
    });
}

#[test]
fn a_new_bound_holds_once_resize_returns() {
    explore(|| {
        let host = host(Bounds::bytes(2000));
        (0..4).for_each(|key| _ = host.put(key, &[0; 200]));
        let writer = |key| spawn(&host, move |host| _ = host.put(key, &vec![0; pick(&[1, 900])]));
        let watcher = spawn(&host, |host| {
            let Stats { used, bounds, .. } = host.cache.stats();
            assert!(used.bytes <= bounds.bytes, "{used:?} is over {bounds:?}");
        });
        let threads = [writer(0), writer(10), watcher];
        let bytes = pick(&[1, 700, 1200]);
        host.cache.resize(None, Some(bytes), &mut Quota::long());
        host.assert_within(Bounds::bytes(bytes));
        join(&host, threads);
        host.assert_within(Bounds::bytes(bytes));
    });
}

#[test]
fn nothing_is_left_in_a_stopped_cache() {
    explore(|| {
        let host = host(Bounds::entries(2));
        (0..2).for_each(|key| _ = host.put(key, b"before"));
        let ticket = lease(&host, 5);
        let others = [
            spawn(&host, |host| _ = host.put(3, b"beside")),
            spawn(&host, |host| _ = host.acquire(4, 2)),
            spawn(&host, move |host| _ = host.commit(5, ticket, new_entry(5, b"loaded"))),
            spawn(&host, |host| _ = host.get_as(lane(LANES - 1), 0)),
        ];
        let rival = spawn(&host, |host| host.cache.stop());
        assert_ne!(host.cache.stop(), rival.join().unwrap(), "one of two stops it");
        join(&host, others);
        assert_eq!((host.cache.used(), host.cache.lease_count()), (Bounds::default(), 0));
    });
}

#[test]
fn a_reshape_never_undoes_a_write_or_passes_a_bound() {
    explore(|| {
        let bounds = Bounds::bytes(1000);
        let host = host(bounds);
        host.put(0, &vec![0; pick(&[1, 50, 200])]);
        let old = host.payload_of(0).unwrap();
        let new = support::payload(old.key(), &vec![1; pick(&[1, 50, 700])]);
        let threads = [
            spawn(&host, move |host| _ = host.cache.reshape(&old, new)),
            spawn(&host, |host| _ = host.put(1, &vec![2; pick(&[1, 500])])),
            spawn(&host, |host| host.cache.compact()),
        ];
        let is_deleted = pick(&[false, true]);
        match is_deleted {
            true => _ = host.take(0),
            false => _ = host.put(0, &[4; 3]),
        }
        host.assert_within(bounds);
        join(&host, threads);
        match host.get(0) {
            Some(value) => assert!(!is_deleted && value == [4; 3]),
            None => assert!(is_deleted || host.cache.stats().evictions > 0),
        }
        assert_eq!(host.cache.stats().templated, 0);
    });
}
