//! Removing one entry.

use crate::policy::Policy;
use crate::{Busy, Cache, Cause, Entry, Key, Payload, Quota, Shared, Spared};

impl<S: Shared> Cache<S> {
    /// Removes a key and cancels its load.
    pub fn delete(&self, key: Key, quota: &mut Quota<S>) {
        self.delete_sparing(key, Spared::Nothing, quota);
    }

    pub fn delete_sparing(&self, key: Key, spared: Spared, quota: &mut Quota<S>) {
        self.remove(key, false, spared, quota, |_| ());
    }

    /// As [`Cache::delete`], but gives `view` of a live entry, and so counts as a use.
    pub fn take<R>(
        &self,
        key: Key,
        quota: &mut Quota<S>,
        view: impl FnOnce(&Entry<S>) -> R,
    ) -> Option<R> {
        self.remove(key, true, Spared::Nothing, quota, view)
    }

    fn remove<R>(
        &self,
        key: Key,
        is_use: bool,
        spared: Spared,
        quota: &mut Quota<S>,
        view: impl FnOnce(&Entry<S>) -> R,
    ) -> Option<R> {
        self.change_shard(key.shard, quota, |shard, reserved, quota| {
            shard.leases.cancel(key.hash, key.bytes);
            self.note_change(key.bytes);
            if spared == Spared::Nothing {
                shard.intents.overtake(key.hash, key.bytes, u64::MAX);
            }
            let place = self.find_live(shard, key, reserved, quota);
            if place.is_some_and(|place| spared.includes(shard.table.get(place))) {
                return None;
            }
            if !is_use {
                shard.note_blind_write(place, key.bytes, Cause::Deleted);
            }
            let entry = place.map(|place| shard.table.get(place));
            if is_use && shard.order.exact.is_none() {
                shard.order.adaptive.taken(key.hash, entry);
            }
            let (place, seen) = (place?, view(entry?));
            shard.remove(place, Cause::Deleted, reserved, quota);
            Some(seen)
        })
    }

    /// Removes the live entry that would be evicted next.
    pub fn pop(&self, quota: &mut Quota<S>) -> Result<Option<Payload<S>>, Busy> {
        while let Some(index) = self.next_to_evict() {
            quota.spend(1)?;
            let popped = self.change_shard(index, quota, |shard, reserved, quota| {
                if self.clock.has_passed(shard.table.earliest()) && !self.is_hiding() {
                    shard.expire_one(self.clock.now(), reserved, quota);
                    return None;
                }
                let place = shard.order.victim(&shard.table, None)?;
                let entry = shard.table.get(place);
                let payload = entry.to_payload();
                shard.leases.cancel(entry.hash, payload.key());
                self.note_change(payload.key());
                shard.remove(place, Cause::Deleted, reserved, quota);
                Some(payload)
            });
            if popped.is_some() {
                return Ok(popped);
            }
        }
        Ok(None)
    }
}
