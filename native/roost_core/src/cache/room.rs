//! Making room: expired entries leave first, then the policy's victims.

use super::ShardGuard;
use crate::clock::NEVER;
use crate::memory::budget::Reservation;
use crate::shard::quota::STEPS_PER_LOCK;
use crate::sync::{self, Ordering::Relaxed};
use crate::table::Place;
use crate::{Bounds, Cache, Cause, Entry, Key, Quota, Reader, Shared};

/// The samples that a survey may take even if there are fewer shards.
const SURVEYED_SHARDS: usize = 8;

/// Where the next bit of room is to come from.
#[derive(Clone, Copy)]
pub(super) enum Source {
    Expired(usize),
    Victim(usize),
    /// The best victim in several shards, from this one on.
    Survey(usize),
    /// The current shard, after it has been unlocked to let waiters in.
    Again,
    /// All the room is reserved by writes in progress.
    OtherWriters,
}

pub(super) enum Shortage {
    Busy,
    Elsewhere(Source),
}

impl<S: Shared> Cache<S> {
    /// Removes entries of the key's own shard until `reserved` holds the room for `size`.
    #[inline]
    pub(super) fn make_room_here(
        &self,
        shard: &mut ShardGuard<S>,
        key: Key,
        size: u64,
        old: &mut Option<Place>,
        reserved: &mut Reservation,
        quota: &mut Quota<S>,
    ) -> Result<(), Shortage> {
        let slice_end = quota.spent().saturating_add(STEPS_PER_LOCK);
        while quota.spent() < slice_end {
            quota.spend(1).map_err(|_| Shortage::Busy)?;
            match self.source_for(shard, old.is_some()) {
                Source::Expired(index) if index == key.shard => {
                    shard.expire_one(self.clock.now(), reserved, quota);
                }
                Source::Victim(index) if index == key.shard => {
                    if !shard.evict_one(*old, reserved, quota) {
                        return Err(Shortage::Elsewhere(Source::Survey(index)));
                    }
                }
                source => return Err(Shortage::Elsewhere(source)),
            }
            if old.is_some() {
                *old = shard.find(key).map(|(place, _)| place);
                if old.is_none() {
                    break;
                }
            }
            if self.secure(shard, size, *old, reserved) {
                return Ok(());
            }
            shard.publish();
        }
        Err(Shortage::Elsewhere(Source::Again))
    }

    /// A shard evicts its own entries unless it has under its share of them.
    #[inline]
    fn source_for(&self, shard: &ShardGuard<S>, spares_one: bool) -> Source {
        if let Some(index) = self.shard_with_expired(shard.index) {
            return Source::Expired(index);
        }
        let own = shard.table.len() - usize::from(spares_one);
        if own > 0 && (own * self.shards.len() * 16) as u64 >= self.budget.used().entries * 15 {
            return Source::Victim(shard.index);
        }
        self.fullest_shard(Some((shard.index, own)))
    }

    /// A time before which no entry expires.
    #[inline]
    pub fn earliest_deadline(&self) -> u64 {
        self.earliest.iter().fold(NEVER, |earliest, shard| earliest.min(shard.load(Relaxed)))
    }

    /// A shard that may hold an expired entry, `preferred` if that one does.
    #[inline]
    fn shard_with_expired(&self, preferred: usize) -> Option<usize> {
        let earliest = |index: usize| self.earliest[index].load(Relaxed);
        if !self.clock.has_passed(self.earliest_deadline()) {
            return None;
        }
        let now = self.clock.now();
        let mut indexes = (0..self.shards.len()).map(|step| preferred ^ step);
        indexes.find(|&index| earliest(index) <= now)
    }

    /// `known` is a shard whose evictable entries the caller has counted itself.
    fn fullest_shard(&self, known: Option<(usize, usize)>) -> Source {
        let len = |index: usize| match known {
            Some((known, len)) if known == index => len,
            _ => self.shards[index].len.load(Relaxed),
        };
        match (0..self.shards.len()).map(|index| (len(index), index)).max() {
            Some((1.., index)) => Source::Victim(index),
            _ => Source::OtherWriters,
        }
    }

    /// Takes one step at `source`, for a write of the key `spared` if given. No lock may be held.
    pub(super) fn make_room_elsewhere(
        &self,
        source: Source,
        spared: Option<Key>,
        reserved: &mut Reservation,
        quota: &mut Quota<S>,
    ) {
        match source {
            Source::Expired(index) => {
                self.lock_shard(index).expire_one(self.clock.now(), reserved, quota);
            }
            Source::Victim(index) => {
                if !self.lock_shard(index).evict_one(None, reserved, quota) {
                    self.evict_after_survey(index, spared, reserved, quota);
                }
            }
            Source::Survey(index) => self.evict_after_survey(index, spared, reserved, quota),
            Source::Again => {}
            Source::OtherWriters => {
                // Two large writes could deadlock, each holding room that the other needs.
                reserved.release();
                sync::yield_now();
            }
        }
        self.dispose(quota);
    }

    /// Samples several shards, for when one has too few entries to choose among, or only young
    /// ones.
    #[inline(never)]
    fn evict_after_survey(
        &self,
        first: usize,
        spared: Option<Key>,
        reserved: &mut Reservation,
        quota: &mut Quota<S>,
    ) {
        let is_spared = |entry: &Entry<S>| {
            spared.is_some_and(|key| key.hash == entry.hash && key.matches(entry.parts().0))
        };
        let (mut survey, luck) =
            self.learner.start_survey(|| self.read_shard(first, Reader::GUEST));
        // An odd stride meets every shard once. Few shards are met more than once.
        for step in 0..self.shards.len().max(SURVEYED_SHARDS) {
            let index = (first + step * (luck as usize | 1)) % self.shards.len();
            if self.shards[index].len.load(Relaxed) > 0 {
                let position = luck.wrapping_mul(2 * step as u32 + 3);
                survey.look(
                    index,
                    &self.read_shard(index, Reader::GUEST).table,
                    position,
                    [None; 2],
                    is_spared,
                );
                quota.charge(1);
            }
            if survey.has_seen_enough() {
                break;
            }
        }
        let Some(verdict) = survey.verdict() else { return };
        let mut shard = self.lock_shard(verdict.shard);
        if let Some((place, _)) = shard.table.find(verdict.hash, |entry| !is_spared(entry)) {
            shard.remove(place, Cause::Evicted, reserved, quota);
        }
    }

    /// The shard that the next eviction would be from.
    pub(super) fn next_to_evict(&self) -> Option<usize> {
        if let Source::Victim(index) = self.fullest_shard(None) { Some(index) } else { None }
    }

    /// Changes the bounds that are given, and returns once they hold. `quota` should be long.
    pub fn resize(&self, entries: Option<u64>, bytes: Option<u64>, quota: &mut Quota<S>) {
        let _one_at_a_time = self.resizing.lock();
        let old = self.bounds();
        let new =
            Bounds { entries: entries.unwrap_or(old.entries), bytes: bytes.unwrap_or(old.bytes) };
        *self.bounds.lock() =
            Bounds { entries: old.entries.max(new.entries), bytes: old.bytes.max(new.bytes) };
        let set_aside = Some(self.set_aside_bytes()).filter(|&it| it <= self.most_set_aside(new));
        self.enforce(new, set_aside.unwrap_or(0), quota);
        *self.bounds.lock() = new;
        if new != old {
            self.note_reads().restart_forecast();
            self.learner.change_forecast(|forecast| *forecast = Default::default());
        }
    }

    /// What the host keeps of the byte bound.
    #[inline]
    pub fn set_aside_bytes(&self) -> u64 {
        self.set_aside_bytes.load(Relaxed)
    }

    fn most_set_aside(&self, bounds: Bounds) -> u64 {
        bounds.bytes.saturating_sub(self.config.history_bytes()) / 2
    }

    /// Keeps `bytes` of the bound for the host's own use, in place of what it kept before, and
    /// returns once the entries have left that much. Refuses more than half. `quota` should be
    /// long.
    pub fn set_aside(&self, bytes: u64, quota: &mut Quota<S>) -> bool {
        let (_one_at_a_time, bounds) = (self.resizing.lock(), self.bounds());
        if bytes <= self.most_set_aside(bounds) && bytes != self.set_aside_bytes() {
            self.enforce(bounds, bytes, quota);
        }
        bytes == self.set_aside_bytes()
    }

    fn enforce(&self, bounds: Bounds, set_aside: u64, quota: &mut Quota<S>) {
        self.set_aside_bytes.store(set_aside, Relaxed);
        self.budget.set_limits(bounds, self.config.history_bytes() + set_aside);
        // A write that read the old limits holds its shard until it has reserved its room.
        (0..self.shards.len()).for_each(|index| drop(self.lock_shard(index)));
        while self.budget.is_exceeded() {
            let source = self.shard_with_expired(0).map(Source::Expired);
            let source = source.unwrap_or_else(|| self.fullest_shard(None));
            self.make_room_elsewhere(source, None, &mut Reservation::new(&self.budget), quota);
        }
    }

    pub fn bounds(&self) -> Bounds {
        *self.bounds.lock()
    }
}
