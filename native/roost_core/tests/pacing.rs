//! Long work lets the host pace each entry that it frees.

mod probe;

use probe::{PACED_BYTES, Probe, write};
use roost_core::{Bounds, Cache, Config, Lifetime, Quota};

/// How many of 3,000 entries were paced by `work`. The writes before it were brief, and evicted.
fn paced_by(notify: bool, work: fn(&Cache<Probe>, &mut Quota<Probe>)) -> u64 {
    let ttl = Lifetime::Millis(60_000);
    let cache = Cache::new(Config { notify, ttl, ..Config::new(Bounds::entries(3000)) });
    write(&cache, 0..4000, 100, Quota::brief);
    work(&cache, &mut Quota::long());
    PACED_BYTES.take() / 100
}

#[test]
fn every_kind_of_long_work_is_paced_and_brief_work_is_not() {
    for notify in [false, true] {
        assert_eq!(paced_by(notify, |_, _| ()), 0);
        assert_eq!(paced_by(notify, |cache, quota| cache.clear(quota)), 3000);
        // Stopping also frees the notices of the evicted entries.
        let noticed = if notify { 1000 } else { 0 };
        assert_eq!(
            paced_by(notify, |cache, _| {
                assert!(cache.stop());
                cache.close_notices()
            }),
            3000 + noticed
        );
        assert_eq!(paced_by(notify, |cache, quota| cache.resize(Some(1000), None, quota)), 2000);
        let purge = |cache: &Cache<Probe>, quota: &mut Quota<Probe>| {
            cache.clock.advance(100_000);
            cache.purge(cache.clock.now(), &mut 0, quota).unwrap();
        };
        assert_eq!(paced_by(notify, purge), 3000);
    }
}
