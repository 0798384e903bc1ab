//! Loading a key under a lease, so that one caller loads and a write in between wins.

use super::write::Gate;
use crate::back_off::FIXED_WAIT;
use crate::budget::Reservation;
use crate::clock::NEVER;
use crate::lease::Lease;
use crate::quota::STEPS_PER_LOCK;
use crate::shard::Shard;
use crate::table::Place;
use crate::{
    Admit, Busy, Cache, Key, Lifetime, NewEntry, Outcome, Owner, Payload, Quota, Reader, Shared,
    Tags, Ticket,
};

/// Who wants to load, and on what terms.
pub struct LoadTerms<'a, S> {
    pub owner: Owner,
    /// How long the load holds the key.
    pub timeout: Lifetime,
    /// The tags its value is expected to carry.
    pub tags: Option<&'a Tags<S>>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Acquired {
    /// The key has a value by now; read again.
    Present,
    /// The caller is to load, and then to commit or release the ticket.
    Leased(Ticket),
    /// Another is loading. `late` says that a tag was deleted since it began: the caller may then
    /// use the result only if the commit is not [`Committed::suspect`].
    Loading {
        ticket: Ticket,
        owner: Owner,
        late: bool,
    },
    Stopped,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Committed {
    pub stored: bool,
    /// Someone may be waiting for the result.
    pub watched: bool,
    /// The value may carry a tag that was deleted during its load.
    pub suspect: bool,
}

struct LeaseGate {
    ticket: Ticket,
    tags: Vec<u64>,
    admit: Admit,
    micros: u64,
    result: Committed,
}

impl LeaseGate {
    fn close<S: Shared>(&mut self, shard: &mut Shard<S>) {
        self.result.watched = end_load(shard, self.ticket, self.micros).is_none_or(|it| it.watched);
    }
}

impl<S: Shared> Gate<S> for LeaseGate {
    fn permits(&mut self, shard: &mut Shard<S>, old: Option<Place>) -> bool {
        let lease = shard.leases.held.get(&self.ticket.index());
        let is_valid = lease.is_some_and(|lease| !shard.leases.deleted_since(lease, &self.tags));
        self.result.suspect = !is_valid && !self.tags.is_empty();
        let permitted = is_valid
            && (self.admit == Admit::Always
                || old.is_some()
                || shard.order.adaptive.seen_before(self.ticket.index().0, &shard.table));
        if permitted {
            self.admit = Admit::Always;
        } else {
            self.close(shard);
        }
        permitted
    }

    fn end_load(&mut self, shard: &mut Shard<S>, _key: Key) {
        self.close(shard);
    }
}

fn end_load<S: Shared>(shard: &mut Shard<S>, ticket: Ticket, micros: u64) -> Option<Lease<S>> {
    shard.counts.loads += 1;
    shard.counts.load_micros = shard.counts.load_micros.saturating_add(micros);
    shard.leases.held.remove(&ticket.index())
}

impl<S: Shared> Cache<S> {
    fn tag_hashes(&self, tags: Option<&Tags<S>>) -> Vec<u64> {
        let Some(tags) = tags else { return Vec::new() };
        let mut hashes: Vec<_> = tags.iter().map(|tag| self.hasher.hash_one(tag)).collect();
        hashes.sort_unstable();
        hashes
    }

    /// A ticket from the host may name any shard.
    fn shard_of(&self, ticket: Ticket) -> usize {
        ticket.shard() & (self.shards.len() - 1)
    }

    /// The lease that holds `key` now.
    fn holding<'a>(&self, shard: &'a Shard<S>, key: Key) -> Option<(u64, &'a Lease<S>)> {
        shard.leases.find(key.hash, key.bytes).filter(|(_, lease)| {
            !self.clock.has_passed(lease.until) && !shard.leases.deleted_since(lease, &lease.tags)
        })
    }

    fn grant(
        &self,
        shard: &mut Shard<S>,
        key: Key,
        kept: Payload<S>,
        terms: LoadTerms<S>,
    ) -> Ticket {
        shard.leases.cancel(key.hash, key.bytes);
        let ticket = Ticket::new(key);
        let lease = self.new_lease(shard, kept, &terms);
        shard.leases.held.insert(ticket.index(), lease);
        ticket
    }

    fn new_lease(&self, shard: &Shard<S>, key: Payload<S>, terms: &LoadTerms<S>) -> Lease<S> {
        Lease {
            key,
            owner: terms.owner,
            until: terms.timeout.end(self.start_of(terms.timeout)),
            since: shard.leases.deletions(),
            tags: self.tag_hashes(terms.tags),
            watched: false,
        }
    }

    /// After a miss: leases the key, or names the load to wait for. `kept` holds the key's bytes.
    /// The lease of a dead owner passes to the caller, with its ticket and so with its waiters.
    pub fn acquire(
        &self,
        key: Key,
        kept: Payload<S>,
        terms: LoadTerms<S>,
        is_alive: impl Fn(Owner) -> bool,
    ) -> Acquired {
        let mut shard = self.lock_shard(key.shard);
        if self.is_stopped() {
            return Acquired::Stopped;
        }
        if shard.find(key).is_some_and(|(_, entry)| !self.clock.has_passed(entry.deadline())) {
            return Acquired::Present;
        }
        if let Some((id, &Lease { owner, since, .. })) = self.holding(&shard, key) {
            let ticket = Ticket { id, spot: Ticket::spot(key) };
            if is_alive(owner) {
                return Acquired::Loading {
                    ticket,
                    owner,
                    late: since != shard.leases.deletions(),
                };
            }
            let lease = Lease { watched: true, ..self.new_lease(&shard, kept, &terms) };
            shard.leases.held.insert(ticket.index(), lease);
            return Acquired::Leased(ticket);
        }
        shard.expect(key);
        Acquired::Leased(self.grant(&mut shard, key, kept, terms))
    }

    /// Whether a reload of `key` could start now.
    pub fn may_reload(&self, reader: Reader, key: Key) -> bool {
        self.is_free_to_reload(&self.read_shard(key.shard, reader), key)
    }

    fn is_free_to_reload(&self, shard: &Shard<S>, key: Key) -> bool {
        self.holding(shard, key).is_none() && self.clock.has_passed(shard.back_offs.until(key.hash))
    }

    /// Leases a key whose value is older than `age`, unless it is being loaded or backs off.
    pub fn acquire_reload(
        &self,
        key: Key,
        kept: Payload<S>,
        age: u64,
        terms: LoadTerms<S>,
    ) -> Option<Ticket> {
        let mut shard = self.lock_shard(key.shard);
        let (_, entry) = shard.find(key)?;
        let is_due = self.is_older_than(entry, age) && self.is_free_to_reload(&shard, key);
        is_due.then(|| self.grant(&mut shard, key, kept, terms))
    }

    /// Counts a caller as waiting for a load. Says whether the lease is still held, in which case
    /// its commit or release will report that it is watched.
    pub fn join(&self, ticket: Ticket) -> bool {
        let mut shard = self.lock_shard(self.shard_of(ticket));
        let lease = shard.leases.held.get_mut(&ticket.index());
        let is_held = lease.map(|lease| lease.watched = true).is_some();
        shard.counts.shared_loads += u64::from(is_held);
        is_held
    }

    /// Ends a load by storing its value, unless the lease was cancelled.
    pub fn commit(
        &self,
        key: Key,
        ticket: Ticket,
        new_entry: NewEntry<S>,
        quota: &mut Quota<S>,
    ) -> Result<Committed, Busy> {
        let mut gate = LeaseGate {
            ticket,
            tags: self.tag_hashes(new_entry.tags.as_ref()),
            admit: self.config.admit,
            micros: new_entry.load_micros.unwrap_or(0),
            result: Committed { stored: false, watched: true, suspect: false },
        };
        let stored = self.write(key, new_entry, &mut gate, quota)? == Outcome::Stored;
        Ok(Committed { stored, ..gate.result })
    }

    /// Ends a load that stores nothing. Says whether someone may be waiting for its result.
    /// `retry_after` is given for a reload, and keeps the next from starting at once.
    pub fn release(
        &self,
        ticket: Ticket,
        micros: u64,
        failed: bool,
        retry_after: Option<u64>,
    ) -> bool {
        self.release_in(
            &mut self.lock_shard(self.shard_of(ticket)),
            ticket,
            micros,
            failed,
            retry_after,
        )
    }

    /// Counts a reload whose process died as failed, unless a waiter has taken over its lease.
    pub fn abandon_reload(&self, ticket: Ticket, owner: Owner, retry_after: u64) {
        let mut shard = self.lock_shard(self.shard_of(ticket));
        if shard.leases.held.get(&ticket.index()).is_some_and(|it| it.owner == owner) {
            self.release_in(&mut shard, ticket, 0, true, Some(retry_after));
        }
    }

    fn release_in(
        &self,
        shard: &mut Shard<S>,
        ticket: Ticket,
        micros: u64,
        failed: bool,
        retry_after: Option<u64>,
    ) -> bool {
        shard.counts.load_failures += u64::from(failed);
        let Some(lease) = end_load(shard, ticket, micros) else { return true };
        let (hash, key) = (ticket.index().0, lease.key.key());
        let now = self.clock.now();
        if let Some(age) = retry_after
            && let Some((place, _)) = shard.find(Key { bytes: key, hash, shard: ticket.shard() })
            && !shard.back_offs.note_failure(hash, age, now, &mut Reservation::new(&self.budget))
        {
            // Making the entry just so much younger that it falls due after the wait takes no room.
            let written = (now + FIXED_WAIT).saturating_sub(age.saturating_add(1));
            shard.table.modify(place, |entry| entry.set_written(written.min(NEVER)));
        }
        lease.watched
    }

    /// Drops the leases of owners that are gone, and the back-offs that have long been over.
    pub fn collect_leases(&self, is_alive: impl Fn(Owner) -> bool) {
        for index in 0..self.shards.len() {
            self.collect_back_offs(index);
            let mut from = Some((0, 0));
            while let Some(start) = from {
                let shard = self.read_shard(index, Reader::GUEST);
                let mut leases = shard.leases.held.range(start..).map(|(&at, it)| (at, it.owner));
                let mut orphans: Vec<_> = leases.by_ref().take(STEPS_PER_LOCK as usize).collect();
                from = leases.next().map(|(at, _)| at);
                drop(shard);
                orphans.retain(|&(_, owner)| !is_alive(owner));
                for (at, owner) in orphans {
                    let held = &mut self.lock_shard(index).leases.held;
                    if held.get(&at).is_some_and(|lease| lease.owner == owner) {
                        held.remove(&at);
                    }
                }
            }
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
