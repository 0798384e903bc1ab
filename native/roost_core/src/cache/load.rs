//! Loading a key under a lease, so that one caller loads and a write in between wins.

use super::write::Gate;
use crate::clock::NEVER;
use crate::shard::Shard;
use crate::shard::lease::Lease;
use crate::table::Place;
use crate::{
    Admit, Busy, Cache, Cause, Incident, Key, Lifetime, NewEntry, Outcome, Owner, Payload, Quota,
    Reader, RefreshAfter, Shared, Tags, Ticket,
};

/// The owner, timeout and expected tags of a load.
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
    /// Another caller is loading. `late` says that a tag was deleted since it began: the caller may
    /// then use the result only if the commit is not [`Committed::may_be_stale`].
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
    pub may_be_stale: bool,
    /// Later loads of the key, whose waiters need wait no longer now that it has a value.
    pub overtaken: Vec<Ticket>,
}

/// How a load ended that has no value to store.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Released {
    /// The source says that there is nothing to keep, so the key's old value goes.
    Nothing,
    /// For a reload, this gives the first wait before the next.
    Failed(RefreshAfter),
    /// No load ran under the lease, or its result is not available here.
    Unused,
}

struct LeaseGate<'a, S> {
    cache: &'a Cache<S>,
    ticket: Ticket,
    tags: Vec<u64>,
    admit: Admit,
    micros: u64,
    limit: u64,
    result: Committed,
}

impl<S: Shared> LeaseGate<'_, S> {
    /// Ends the load. If its result `counts`, earlier loads of the key are cancelled, so that they
    /// can't overwrite it.
    fn close(&mut self, shard: &mut Shard<S>, key: Key, counts: bool) {
        self.result.watched = end_load(shard, self.ticket, self.micros).is_none_or(|it| it.watched);
        if counts {
            shard.leases.cancel_up_to(key.hash, key.bytes, self.ticket.id);
        }
    }
}

impl<S: Shared> Gate<S> for LeaseGate<'_, S> {
    fn permits(&mut self, shard: &mut Shard<S>, key: Key, old: Option<Place>) -> bool {
        let lease = shard.leases.held.get(&self.ticket.index());
        let is_held = lease.is_some();
        let lease = lease.filter(|lease| self.cache.is_valid(lease, &self.tags));
        let is_valid = lease.inspect(|lease| self.limit = lease.limit).is_some();
        self.result.may_be_stale = !is_valid && !self.tags.is_empty();
        // An update that has the turn is about to write, and would cancel this load.
        let permitted = is_valid
            && !shard.turns.contains_key(key.bytes)
            && (self.admit == Admit::Always
                || old.is_some()
                || shard.order.adaptive.seen_before(key.hash, &shard.table));
        if permitted {
            self.admit = Admit::Always;
        } else {
            self.close(shard, key, is_held);
        }
        permitted
    }

    fn limit(&self) -> u64 {
        self.limit
    }

    fn take_effect(&mut self, shard: &mut Shard<S>, key: Key, _old: Option<Place>) {
        self.close(shard, key, true);
        if !shard.leases.held.is_empty() {
            let watched = shard.leases.after(key, self.ticket.id).filter(|(_, it)| it.watched);
            self.result.overtaken = watched.map(|(id, _)| Ticket { id, ..self.ticket }).collect();
        }
    }
}

fn end_load<S: Shared>(shard: &mut Shard<S>, ticket: Ticket, micros: u64) -> Option<Lease<S>> {
    shard.counts.loads += 1;
    shard.counts.load_micros = shard.counts.load_micros.saturating_add(micros);
    shard.leases.held.remove(&ticket.index())
}

impl<S: Shared> Cache<S> {
    pub(super) fn tag_hashes(&self, tags: Option<&Tags<S>>) -> Vec<u64> {
        let Some(tags) = tags else { return Vec::new() };
        tags.iter().map(|tag| self.hasher.hash_one(tag)).collect()
    }

    /// A ticket from the host may name any shard.
    pub(super) fn shard_of(&self, ticket: Ticket) -> usize {
        ticket.shard() & (self.shards.len() - 1)
    }

    /// Whether a lease may still store a value with these `tags`.
    #[inline]
    fn is_valid(&self, lease: &Lease<S>, tags: &[u64]) -> bool {
        !self.clock.has_passed(lease.limit) && !self.deleted_tags.include(tags, lease.since)
    }

    /// The lease that holds `key` now.
    pub(super) fn holding<'a>(&self, shard: &'a Shard<S>, key: Key) -> Option<(u64, &'a Lease<S>)> {
        let newest = shard.leases.newest(key.hash, key.bytes);
        newest.filter(|(_, it)| !self.clock.has_passed(it.until) && self.is_valid(it, &it.tags))
    }

    pub(super) fn grant(
        &self,
        shard: &mut Shard<S>,
        key: Key,
        kept: Payload<S>,
        terms: LoadTerms<S>,
        old_tags: Option<Tags<S>>,
    ) -> Ticket {
        let ticket = Ticket::new(key);
        let mut lease = self.new_lease(kept, &terms);
        lease.tags.extend(self.tag_hashes(old_tags.as_ref()));
        lease.old_tags = old_tags;
        shard.leases.held.insert(ticket.index(), lease);
        ticket
    }

    fn new_lease(&self, key: Payload<S>, terms: &LoadTerms<S>) -> Lease<S> {
        Lease {
            key,
            owner: terms.owner,
            until: terms.timeout.end(self.start_of(terms.timeout)),
            limit: NEVER,
            since: self.deleted_tags.count(),
            tags: self.tag_hashes(terms.tags),
            old_tags: None,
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
                    late: since != self.deleted_tags.count(),
                };
            }
            let lease = Lease { watched: true, ..self.new_lease(kept, &terms) };
            self.count(Incident::AbandonedLoad, 1);
            shard.leases.held.insert(ticket.index(), lease);
            return Acquired::Leased(ticket);
        }
        shard.expect(key);
        Acquired::Leased(self.grant(&mut shard, key, kept, terms, None))
    }

    /// What [`Cache::acquire`] would give, unless that is a lease.
    pub fn find_load(&self, key: Key, is_alive: impl Fn(Owner) -> bool) -> Option<Acquired> {
        let shard = self.read_shard(key.shard, Reader::GUEST);
        if self.find_for_read(&shard, key).is_ok() {
            return Some(Acquired::Present);
        }
        let (id, lease) = self.holding(&shard, key).filter(|(_, lease)| is_alive(lease.owner))?;
        let (ticket, late) =
            (Ticket { id, spot: Ticket::spot(key) }, lease.since != self.deleted_tags.count());
        Some(Acquired::Loading { ticket, owner: lease.owner, late })
    }

    /// Counts a caller as waiting for a load. Returns whether the lease is still held, in which
    /// case its commit or release will report that it is watched.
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
            cache: self,
            limit: NEVER,
            ticket,
            tags: self.tag_hashes(new_entry.tags.as_ref()),
            admit: self.config.admit,
            micros: new_entry.origin.load_micros().unwrap_or(0),
            result: Committed {
                stored: false,
                watched: true,
                may_be_stale: false,
                overtaken: Vec::new(),
            },
        };
        let stored = self.write(key, new_entry, &mut gate, quota)? == Outcome::Stored;
        Ok(Committed { stored, ..gate.result })
    }

    /// Ends a load that stores nothing. Returns whether someone may be waiting for its result.
    pub fn release(
        &self,
        ticket: Ticket,
        micros: u64,
        how: Released,
        quota: &mut Quota<S>,
    ) -> bool {
        self.change_shard(self.shard_of(ticket), quota, |shard, reserved, quota| {
            if let Released::Failed(after) = how {
                return self.fail(shard, ticket, micros, after);
            }
            if how == Released::Unused {
                return shard.leases.held.remove(&ticket.index()).is_none_or(|it| it.watched);
            }
            let Some(lease) = end_load(shard, ticket, micros) else { return true };
            let key = ticket.key(lease.key.key());
            shard.leases.cancel_up_to(key.hash, key.bytes, ticket.id);
            self.note_change(key.bytes);
            if let Some(place) = self.find_live(shard, key, reserved, quota) {
                shard.remove(place, Cause::Deleted, reserved, quota);
            }
            lease.watched
        })
    }

    /// Counts loads that were made without a lease.
    pub fn count_loads(&self, keys: u64, micros: u64, has_failed: bool) {
        let counts = &mut self.lock_shard(fastrand::usize(..self.shards.len())).counts;
        counts.loads += keys;
        counts.load_failures += keys * u64::from(has_failed);
        counts.load_micros = counts.load_micros.saturating_add(micros);
    }

    pub(super) fn fail(
        &self,
        shard: &mut Shard<S>,
        ticket: Ticket,
        micros: u64,
        after: RefreshAfter,
    ) -> bool {
        shard.counts.load_failures += 1;
        let Some(lease) = end_load(shard, ticket, micros) else { return true };
        self.back_off(shard, ticket.key(lease.key.key()), after);
        lease.watched
    }
}
