//! Removing one entry.

use crate::policy::Policy;
use crate::{Busy, Cache, Cause, Entry, Key, Payload, Shared, Turn};

impl<S: Shared> Cache<S> {
    /// Removes a key and cancels its load.
    pub fn delete(&self, key: Key, turn: &mut Turn<S>) {
        self.remove(key, false, turn, |_| ());
    }

    /// As [`Cache::delete`], but gives `view` of a live entry, and so counts as a use.
    pub fn take<R>(
        &self,
        key: Key,
        turn: &mut Turn<S>,
        view: impl FnOnce(&Entry<S>) -> R,
    ) -> Option<R> {
        self.remove(key, true, turn, view)
    }

    fn remove<R>(
        &self,
        key: Key,
        is_use: bool,
        turn: &mut Turn<S>,
        view: impl FnOnce(&Entry<S>) -> R,
    ) -> Option<R> {
        self.change_shard(key.shard, turn, |shard, claim, turn| {
            shard.leases.cancel(key.hash, key.bytes);
            let place = self.find_live(shard, key, claim, turn);
            let entry = place.map(|place| shard.table.get(place));
            if is_use && shard.order.exact.is_none() {
                shard.order.adaptive.taken(key.hash, entry);
            }
            let (place, seen) = (place?, view(entry?));
            shard.remove(place, Cause::Deleted, claim, turn);
            Some(seen)
        })
    }

    /// Removes the live entry that would be evicted next.
    pub fn pop(&self, turn: &mut Turn<S>) -> Result<Option<Payload<S>>, Busy> {
        while let Some(index) = self.next_to_evict() {
            turn.spend(1)?;
            let popped = self.change_shard(index, turn, |shard, claim, turn| {
                if self.clock.has_passed(shard.table.earliest()) {
                    shard.expire_one(self.clock.now(), claim, turn);
                    return None;
                }
                let place = shard.order.victim(&shard.table, None)?;
                let entry = shard.table.get(place);
                let payload = entry.to_payload();
                shard.leases.cancel(entry.hash, payload.key());
                shard.remove(place, Cause::Deleted, claim, turn);
                Some(payload)
            });
            if popped.is_some() {
                return Ok(popped);
            }
        }
        Ok(None)
    }
}
