//! Reading one key.

use crate::budget::Claim;
use crate::policy::Policy;
use crate::shard::Shard;
use crate::table::Place;
use crate::{Cache, Cause, Entry, Key, Lifetime, PolicyKind, Reader, Shared, Turn};

impl<S: Shared> Cache<S> {
    /// Gives `view` of the key's entry, and counts a use and a hit or miss. `view` runs under the
    /// shard's lock, so it must be brief and must not call the cache.
    #[inline(always)]
    pub fn get<R>(&self, reader: Reader, key: Key, view: impl FnOnce(&Entry<S>) -> R) -> Option<R> {
        let Some(found) = self.touch(reader, key, view) else {
            self.lanes.count_read(reader, false);
            return None;
        };
        self.lanes.count_read(reader, true);
        Some(found)
    }

    /// As [`Cache::get`], but counts neither a hit nor a miss.
    #[inline(always)]
    pub fn touch<R>(
        &self,
        reader: Reader,
        key: Key,
        view: impl FnOnce(&Entry<S>) -> R,
    ) -> Option<R> {
        if !matches!(self.config.policy, PolicyKind::Adaptive) {
            return self.touch_in_order(key, view);
        }
        let shard = self.read_shard(key.shard, reader);
        let (_, entry) = shard.find(key)?;
        if self.clock.has_passed(entry.deadline()) {
            drop(shard);
            self.remove_if_expired(key);
            return None;
        }
        self.learner.hit(&entry.mark, entry.hash);
        self.renew_idle(entry);
        Some(view(entry))
    }

    #[inline(never)]
    fn touch_in_order<R>(&self, key: Key, view: impl FnOnce(&Entry<S>) -> R) -> Option<R> {
        self.change_shard(key.shard, &mut Turn::brief(), |shard, claim, turn| {
            let place = self.find_live(shard, key, claim, turn)?;
            let entry = shard.table.get(place);
            shard.order.read(&entry.mark);
            self.renew_idle(entry);
            Some(view(entry))
        })
    }

    #[cold]
    fn remove_if_expired(&self, key: Key) {
        self.change_shard(key.shard, &mut Turn::brief(), |shard, claim, turn| {
            self.find_live(shard, key, claim, turn);
        });
    }

    #[inline]
    fn renew_idle(&self, entry: &Entry<S>) {
        if let idle @ Lifetime::Millis(_) = self.config.idle_ttl {
            entry.extend(idle.end(self.start_of(idle)));
        }
    }

    /// The present time, as exact as a span of `lifetime` from it needs.
    #[inline]
    pub(super) fn start_of(&self, lifetime: Lifetime) -> u64 {
        if lifetime.is_short() { self.clock.now() } else { self.clock.roughly_now() }
    }

    /// The key's place, unless it is missing or expired. An expired entry is removed.
    #[inline(always)]
    pub(super) fn find_live(
        &self,
        shard: &mut Shard<S>,
        key: Key,
        claim: &mut Claim,
        turn: &mut Turn<S>,
    ) -> Option<Place> {
        let (place, entry) = shard.find(key)?;
        if self.clock.has_passed(entry.deadline()) {
            shard.remove(place, Cause::Expired, claim, turn);
            return None;
        }
        Some(place)
    }

    /// As [`Cache::get`], but counts as no use.
    pub fn peek<R>(
        &self,
        reader: Reader,
        key: Key,
        view: impl FnOnce(&Entry<S>) -> R,
    ) -> Option<R> {
        let shard = self.read_shard(key.shard, reader);
        let (_, entry) = shard.find(key)?;
        (!self.clock.has_passed(entry.deadline())).then(|| view(entry))
    }

    /// How long the key has left if nothing touches it.
    pub fn time_to_live(&self, reader: Reader, key: Key) -> Option<Lifetime> {
        self.peek(reader, key, |entry| Lifetime::until(entry.deadline(), self.clock.now()))
    }

    /// Whether `entry` was written more than `millis` ago.
    #[inline]
    pub fn is_older_than(&self, entry: &Entry<S>, millis: u64) -> bool {
        self.clock.has_passed(Lifetime::Millis(millis).end(entry.written() + 1))
    }
}
