//! Long work lets the host pace each entry that it frees.

use std::cell::Cell;

use roost_core::{Bounds, Cache, Condition, Config, Draft, Lifetime, Payload, Shared, Turn};

thread_local!(static PACED: Cell<u64> = const { Cell::new(0) });

#[derive(Clone)]
struct Block([u8; 4]);

impl Shared for Block {
    fn key(&self) -> &[u8] {
        &self.0
    }

    fn value(&self) -> &[u8] {
        &[]
    }

    fn footprint(&self) -> u64 {
        100
    }

    fn pace_freeing(bytes: u64) {
        PACED.set(PACED.get() + bytes / 100);
    }
}

/// How many of 3,000 entries were paced by `work`. The writes before it were brief, and evicted.
fn paced_by(notify: bool, work: fn(&Cache<Block>, &mut Turn<Block>)) -> u64 {
    let ttl = Lifetime::Millis(60_000);
    let cache = Cache::new(Config { notify, ttl, ..Config::new(Bounds::entries(3000)) });
    for key in (0..4000).map(u32::to_le_bytes) {
        let draft = Draft::new(Payload::Shared(Block(key)));
        cache.put(cache.key(&key), draft, Condition::Always, &mut Turn::brief()).unwrap();
    }
    work(&cache, &mut Turn::long());
    PACED.take()
}

#[test]
fn every_kind_of_long_work_is_paced_and_brief_work_is_not() {
    for notify in [false, true] {
        assert_eq!(paced_by(notify, |_, _| ()), 0);
        assert_eq!(paced_by(notify, |cache, turn| cache.clear(turn)), 3000);
        assert_eq!(paced_by(notify, |cache, _| assert!(cache.stop())), 3000);
        assert_eq!(paced_by(notify, |cache, turn| cache.resize(Some(1000), None, turn)), 2000);
        let purge = |cache: &Cache<Block>, turn: &mut Turn<Block>| {
            cache.clock.advance(100_000);
            cache.purge(cache.clock.now(), &mut 0, turn).unwrap();
        };
        assert_eq!(paced_by(notify, purge), 3000);
    }
}
