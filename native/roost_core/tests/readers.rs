//! Readers never exclude each other, however many there are and whatever was just written.

mod support;

use roost_core::{Bounds, Config, PolicyKind, Reader};
use support::Host;

const LANES: usize = 128;
const GUESTS: usize = 8;

/// Enters on each lane from `lane` without leaving, and counts those that were inside at once.
/// A reader that had to wait for another would wait for ever.
fn inside_at_once(host: &Host, lane: usize) -> usize {
    if lane == LANES + GUESTS {
        return 0;
    }
    // SAFETY: each lane is used once at a time.
    let reader = unsafe { Reader::on_lane(lane) };
    host.with_key(0, |key| host.cache.get(reader, key, |_| 1 + inside_at_once(host, lane + 1)))
        .unwrap()
}

#[test]
fn every_lane_and_guest_is_inside_at_once_on_its_first_visit_after_a_write() {
    let config = support::config(PolicyKind::Adaptive, Bounds::entries(10), 1);
    let host = Host::new(Config { lanes: LANES, ..config });
    for round in 0..100 {
        host.put(0, &[round]);
        assert_eq!(inside_at_once(&host, 0), LANES + GUESTS);
    }
}
