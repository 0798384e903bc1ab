//! Loading again a key that still has a value, and collecting what loads leave behind.

use crate::clock::NEVER;
use crate::memory::budget::Reservation;
use crate::shard::Shard;
use crate::shard::back_off::FIXED_WAIT;
use crate::shard::quota::STEPS_PER_LOCK;
use crate::{
    Cache, Entry, Incident, Key, Lifetime, LoadTerms, Owner, Payload, Reader, RefreshAfter, Shared,
    Tags, Ticket,
};

impl RefreshAfter {
    #[inline]
    fn of<S: Shared>(self, entry: &Entry<S>) -> Option<u64> {
        match self {
            RefreshAfter::Millis(age) => Some(age),
            RefreshAfter::Share(share) if entry.limit() != NEVER => {
                Some((entry.limit().saturating_sub(entry.written()) as f64 * share) as u64)
            }
            _ => None,
        }
    }

    /// Returns the write time that would make `entry` due for a reload at `time`.
    fn written_for<S: Shared>(self, entry: &Entry<S>, time: u64) -> u64 {
        let age = match self {
            RefreshAfter::Share(share) => {
                (entry.limit().saturating_sub(time) as f64 * share / (1.0 - share)) as u64
            }
            _ => self.of(entry).unwrap_or(0),
        };
        time.saturating_sub(age.saturating_add(1)).min(NEVER)
    }
}

impl<S: Shared> Cache<S> {
    /// Whether `entry` is old enough to be reloaded.
    #[inline]
    pub fn is_stale(&self, entry: &Entry<S>, after: RefreshAfter) -> bool {
        let is_past = |age| self.clock.has_passed(Lifetime::Millis(age).end(entry.written() + 1));
        after == RefreshAfter::Millis(0) || after.of(entry).is_some_and(is_past)
    }

    /// Whether a reload of `key` could start now.
    pub fn may_reload(&self, reader: Reader, key: Key) -> bool {
        self.is_free_to_reload(&self.read_shard(key.shard, reader), key)
    }

    fn is_free_to_reload(&self, shard: &Shard<S>, key: Key) -> bool {
        self.holding(shard, key).is_none() && self.clock.has_passed(shard.back_offs.until(key.hash))
    }

    /// Leases a key whose value is stale, unless it is being loaded or backs off.
    pub fn acquire_reload(
        &self,
        key: Key,
        kept: Payload<S>,
        after: RefreshAfter,
        terms: LoadTerms<S>,
    ) -> Option<Ticket> {
        let mut shard = self.lock_shard(key.shard);
        let (_, entry) = shard.find(key)?;
        let is_due = self.is_stale(entry, after) && self.is_free_to_reload(&shard, key);
        let old_tags = entry.tags().filter(|_| is_due).cloned();
        is_due.then(|| self.grant(&mut shard, key, kept, terms, old_tags))
    }

    /// The tags that the key had when this reload began.
    pub fn old_tags(&self, ticket: Ticket) -> Option<Tags<S>> {
        let shard = self.read_shard(self.shard_of(ticket), Reader::GUEST);
        shard.leases.held.get(&ticket.index())?.old_tags.clone()
    }

    /// Counts a reload whose process died as failed, unless a waiter has taken over its lease.
    pub fn abandon_reload(&self, ticket: Ticket, owner: Owner, after: RefreshAfter) {
        let mut shard = self.lock_shard(self.shard_of(ticket));
        if shard.leases.held.get(&ticket.index()).is_some_and(|it| it.owner == owner) {
            self.count(Incident::AbandonedLoad, 1);
            self.fail(&mut shard, ticket, 0, after);
        }
    }

    /// Keeps the next reload of a key from starting at once.
    pub(super) fn back_off(&self, shard: &mut Shard<S>, key: Key, after: RefreshAfter) {
        let Some((place, entry)) = shard.find(key) else { return };
        let (Some(age), now) = (after.of(entry), self.clock.now()) else { return };
        let written = after.written_for(entry, now + FIXED_WAIT);
        if !shard.back_offs.note_failure(key.hash, age, now, &mut Reservation::new(&self.budget)) {
            // Moving the write time forward delays the reload until after the wait, and needs no
            // extra memory.
            shard.table.modify(place, |entry| entry.set_written(written));
        }
    }

    /// Drops the leases, turns and fills of owners that are gone, the back-offs that have long
    /// been over, and the tag deletions that no load needs.
    pub fn collect_leases(&self, is_alive: impl Fn(Owner) -> bool) {
        let count = self.deleted_tags.count();
        let mut oldest = self.fills.retain(|_, owner| is_alive(owner)).unwrap_or(count).min(count);
        for index in 0..self.shards.len() {
            self.collect_back_offs(index);
            self.collect_intents(index);
            self.collect_turns(index, &is_alive);
            let mut from = Some((0, 0));
            while let Some(start) = from {
                let shard = self.read_shard(index, Reader::GUEST);
                let leases = shard.leases.held.range(start..);
                let mut leases = leases.map(|(&at, it)| (at, it.owner, it.since));
                let some: Vec<_> = leases.by_ref().take(STEPS_PER_LOCK as usize).collect();
                from = leases.next().map(|(at, ..)| at);
                drop(shard);
                for (at, owner, since) in some {
                    oldest = oldest.min(since);
                    if !is_alive(owner) {
                        self.collect_lease(index, at, owner);
                    }
                }
            }
        }
        self.deleted_tags.forget_up_to(oldest);
    }

    fn collect_lease(&self, index: usize, at: (u32, u64), owner: Owner) {
        let held = &mut self.lock_shard(index).leases.held;
        if held.get(&at).is_some_and(|lease| lease.owner == owner) {
            held.remove(&at);
            self.count(Incident::AbandonedLoad, 1);
        }
    }

    fn collect_back_offs(&self, index: usize) {
        let mut from = Some(0);
        while let Some(start) = from {
            let (shard, now) = (self.read_shard(index, Reader::GUEST), self.clock.now());
            let hashes;
            (hashes, from) = shard.back_offs.lapsed(start, STEPS_PER_LOCK as usize, now);
            drop(shard);
            for hash in hashes {
                self.lock_shard(index).back_offs.end(hash, &mut Reservation::new(&self.budget));
            }
        }
    }
}
