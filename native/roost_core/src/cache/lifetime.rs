//! When a written entry will expire, and changing that.

use crate::clock::NEVER;
use crate::table::entry::Times;
use crate::{Cache, Entry, Key, Lifetime, Quota, Shared};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Renewed {
    Missing,
    Shortened,
    /// The entry has at least as long to live as before.
    Extended,
}

impl<S: Shared> Cache<S> {
    #[inline(always)]
    pub(super) fn jittered(&self, ttl: Lifetime) -> Lifetime {
        match ttl {
            Lifetime::Millis(span @ 1..) if self.config.ttl_jitter > 0.0 => {
                let cut = span as f64 * self.config.ttl_jitter * fastrand::f64();
                Lifetime::Millis(span.saturating_sub(cut as u64).max(1))
            }
            _ => ttl,
        }
    }

    /// The times of an entry written `age` ago that lives for `ttl` from now, or until `limit`.
    #[inline(always)]
    pub(super) fn times_from_now(&self, ttl: Lifetime, limit: Option<u64>, age: u64) -> Times {
        let idle = self.config.idle_ttl;
        let now = self.start_of(if idle.is_short() { idle } else { ttl });
        let limit = limit.unwrap_or(ttl.end(now));
        Times {
            written: now.saturating_sub(age),
            deadline: limit.min(idle.end(now)),
            limit: (idle != Lifetime::Forever).then_some(limit),
        }
    }

    /// Has every entry expire at a random time within `millis`, or sooner, and cancels every load.
    pub fn expire_within(&self, millis: u64) {
        let now = self.clock.now();
        let end = Lifetime::Millis(millis).end(now).min(NEVER - 1);
        self.cancel_loads();
        self.retime(
            |entry| entry.limit() > end,
            |entry| {
                let limit = fastrand::u64(now..=end);
                entry.set_deadline(entry.deadline().min(limit), limit);
            },
        );
    }

    pub(super) fn cancel_loads(&self) {
        self.void_fills();
        for index in 0..self.shards.len() {
            let leases = std::mem::take(&mut self.lock_shard(index).leases.held);
            drop(leases);
        }
    }

    /// Changes the times of each entry for which `is_due` holds. The change must make `is_due`
    /// false.
    pub(super) fn retime(
        &self,
        is_due: impl Fn(&Entry<S>) -> bool,
        change: impl Fn(&mut Entry<S>),
    ) {
        for index in 0..self.shards.len() {
            let mut position = 0;
            while let Ok(start) = u32::try_from(position) {
                let mut shard = self.lock_shard(index);
                let (entries, end) = shard.table.rest_of_segment(start);
                let hashes: Vec<_> = entries.map(|(_, entry)| entry.hash).collect();
                for hash in hashes {
                    while let Some((place, entry)) = shard.table.find(hash, &is_due) {
                        shard.hidden -= u64::from(entry.is_hidden());
                        shard.table.modify(place, &change);
                        shard.hidden += u64::from(shard.table.get(place).is_hidden());
                    }
                }
                position = end;
                shard.give_way();
            }
        }
    }

    /// Gives a live key a new lifetime from now. A reload of it goes on, but if the lifetime was
    /// cut, the reloaded value keeps to that too.
    pub fn expire(&self, key: Key, ttl: Lifetime, quota: &mut Quota<S>) -> Renewed {
        self.change_shard(key.shard, quota, |shard, reserved, quota| {
            if ttl == Lifetime::Millis(0) {
                shard.intents.overtake(key.hash, key.bytes, u64::MAX);
            }
            let Some(place) = self.find_live(shard, key, reserved, quota) else {
                return Renewed::Missing;
            };
            let is_cut = ttl.end(self.clock.now()) < shard.table.get(place).limit();
            if is_cut {
                self.note_change(key.bytes);
            }
            let Times { deadline, limit, .. } = self.times_from_now(ttl, None, 0);
            let limit = limit.unwrap_or(deadline);
            for (_, lease) in shard.leases.after(key, 0) {
                if is_cut || lease.limit != NEVER {
                    lease.limit = limit;
                }
            }
            shard.table.modify(place, |it| it.set_deadline(deadline, limit));
            if is_cut { Renewed::Shortened } else { Renewed::Extended }
        })
    }
}
