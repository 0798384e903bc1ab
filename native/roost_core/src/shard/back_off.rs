//! The waits after failed reloads, which keep a source that is down from being asked at each hit.
//!
//! A wait belongs to an entry and ends with it. It takes only room that is free, since old values
//! are needed most while their source is down.

use std::collections::BTreeMap;

use crate::memory::budget::Reservation;
use crate::{Bounds, Lifetime};

/// The wait starts within this range and doubles up to the longest, in milliseconds.
const FIRST_WAIT: (u64, u64) = (50, 1_000);
const LONGEST_WAIT: u64 = 60_000;

/// The wait for a key when there is no room to count its failures.
pub(crate) const FIXED_WAIT: u64 = FIRST_WAIT.1;

/// A shard keeps this many without charge, so that a full cache has some too.
const UNCHARGED: usize = 64;
/// The bytes of one B-tree item when the tree's nodes are at their emptiest.
const BYTES_EACH: u64 = 48;
const ROOM: Bounds = Bounds { entries: 0, bytes: BYTES_EACH };

struct BackOff {
    until: u64,
    /// The reloads that have failed in a row.
    failures: u32,
}

#[derive(Default)]
pub(crate) struct BackOffs {
    /// Keys of equal hash share a wait, which can only delay a reload.
    by_hash: BTreeMap<u32, BackOff>,
}

impl BackOffs {
    pub fn charged(&self) -> u64 {
        self.by_hash.len().saturating_sub(UNCHARGED) as u64 * BYTES_EACH
    }

    /// The time before which the key is not to be reloaded.
    pub fn until(&self, hash: u32) -> u64 {
        self.by_hash.get(&hash).map_or(0, |back_off| back_off.until)
    }

    /// Returns whether there was room for it.
    pub fn note_failure(
        &mut self,
        hash: u32,
        first_wait: u64,
        now: u64,
        reserved: &mut Reservation,
    ) -> bool {
        let failures = self.by_hash.get(&hash).map_or(0, |back_off| back_off.failures);
        let wait = first_wait.clamp(FIRST_WAIT.0, FIRST_WAIT.1) << failures.min(16);
        let until = Lifetime::Millis(wait.min(LONGEST_WAIT)).end(now);
        if failures == 0 && self.by_hash.len() >= UNCHARGED {
            if !reserved.secure(ROOM) {
                return false;
            }
            reserved.spend(ROOM);
        }
        self.by_hash.insert(hash, BackOff { until, failures: failures.saturating_add(1) });
        true
    }

    #[inline]
    pub fn end(&mut self, hash: u32, reserved: &mut Reservation) {
        if self.by_hash.remove(&hash).is_some() && self.by_hash.len() >= UNCHARGED {
            reserved.gain(ROOM);
        }
    }

    /// Among `count` keys from the hash `from`, those that nobody has tried again long after their
    /// wait ended. Also returns the hash to go on from.
    pub fn lapsed(&self, from: u32, count: usize, now: u64) -> (Vec<u32>, Option<u32>) {
        let mut waits = self.by_hash.range(from..);
        let lapsed = waits.by_ref().take(count).filter(|(_, it)| it.until + LONGEST_WAIT <= now);
        (lapsed.map(|(&hash, _)| hash).collect(), waits.next().map(|(&hash, _)| hash))
    }
}
