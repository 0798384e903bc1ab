//! Reading one key.

use crate::memory::budget::Reservation;
use crate::policy::Policy;
use crate::shard::Shard;
use crate::sync::lock::Tally;
use crate::table::Place;
use crate::{Cache, Cause, Entry, Key, Lifetime, PolicyKind, Quota, Reader, Shared};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Miss {
    Absent,
    /// The entry is still held, for [`Cache::remove_expired`].
    Expired,
}

impl<S: Shared> Cache<S> {
    /// Gives `view` of the key's entry, and counts a use and a hit or miss. `view` runs under the
    /// shard's lock, so it must be brief and must not call the cache.
    #[inline(always)]
    pub fn get<R>(
        &self,
        reader: Reader,
        key: Key,
        view: impl FnOnce(&Entry<S>) -> R,
    ) -> Result<R, Miss> {
        // There are two calls because a counter whose address depends on the lookup stalls later
        // memory loads.
        let found = self
            .touch(reader, key, view)
            .inspect_err(|_| self.lanes.count_read(reader, Tally::Misses))?;
        self.lanes.count_read(reader, Tally::Hits);
        Ok(found)
    }

    #[inline]
    pub fn count_zero_copy_hit(&self, reader: Reader) {
        self.lanes.count_read(reader, Tally::ZeroCopyHits);
    }

    /// As [`Cache::get`], but counts neither a hit nor a miss.
    #[inline(always)]
    pub fn touch<R>(
        &self,
        reader: Reader,
        key: Key,
        view: impl FnOnce(&Entry<S>) -> R,
    ) -> Result<R, Miss> {
        if !matches!(self.config.policy, PolicyKind::Adaptive) {
            return self.touch_in_order(key, view);
        }
        let shard = self.read_shard(key.shard, reader);
        let found = self.find_for_read(&shard, key);
        let (place, entry) = found.inspect_err(|_| shard.order.adaptive.missed(key.hash))?;
        self.learner.hit(entry);
        self.renew_idle(&shard, place, entry);
        Ok(view(entry))
    }

    #[inline(never)]
    fn touch_in_order<R>(&self, key: Key, view: impl FnOnce(&Entry<S>) -> R) -> Result<R, Miss> {
        let shard = &mut *self.lock_shard(key.shard);
        let (place, _) = self.find_for_read(shard, key)?;
        let entry = shard.table.get(place);
        shard.order.read(&entry.mark);
        self.renew_idle(shard, place, entry);
        Ok(view(entry))
    }

    #[inline(always)]
    pub(super) fn find_for_read<'a>(
        &self,
        shard: &'a Shard<S>,
        key: Key,
    ) -> Result<(Place, &'a Entry<S>), Miss> {
        let (place, entry) = shard.find(key).ok_or(Miss::Absent)?;
        if self.clock.has_passed(entry.deadline()) {
            Err(Miss::Expired)
        } else {
            Ok((place, entry))
        }
    }

    #[cold]
    pub fn remove_expired(&self, key: Key, quota: &mut Quota<S>) {
        self.change_shard(key.shard, quota, |shard, reserved, quota| {
            self.find_live(shard, key, reserved, quota);
        });
    }

    #[inline]
    fn renew_idle(&self, shard: &Shard<S>, place: Place, entry: &Entry<S>) {
        if let idle @ Lifetime::Millis(_) = self.config.idle_ttl {
            shard.table.extend(place, entry, idle.end(self.start_of(idle)));
        }
    }

    /// The present time, as exact as a span of `lifetime` from it needs.
    #[inline(always)]
    pub(super) fn start_of(&self, lifetime: Lifetime) -> u64 {
        if lifetime.is_short() { self.clock.now() } else { self.clock.roughly_now() }
    }

    /// The key's place, unless it is missing or expired. An expired entry is removed.
    #[inline(always)]
    pub(super) fn find_live(
        &self,
        shard: &mut Shard<S>,
        key: Key,
        reserved: &mut Reservation,
        quota: &mut Quota<S>,
    ) -> Option<Place> {
        let (place, entry) = shard.find(key)?;
        if self.clock.has_passed(entry.deadline()) {
            shard.remove(place, Cause::Expired, reserved, quota);
            return None;
        }
        Some(place)
    }

    /// As [`Cache::get`], but does not count as a use.
    pub fn peek<R>(
        &self,
        reader: Reader,
        key: Key,
        view: impl FnOnce(&Entry<S>) -> R,
    ) -> Option<R> {
        let shard = self.read_shard(key.shard, reader);
        self.find_for_read(&shard, key).ok().map(|(_, entry)| view(entry))
    }

    /// How long the key has left if nothing touches it.
    pub fn time_to_live(&self, reader: Reader, key: Key) -> Option<Lifetime> {
        self.peek(reader, key, |entry| Lifetime::until(entry.deadline(), self.clock.now()))
    }
}
