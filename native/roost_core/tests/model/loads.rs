//! The calls that take and end leases.

use std::collections::BTreeMap;

use arbitrary::Result;
use roost_core::*;

use super::writes::When;
use super::{Model, lifetime};
use crate::support::{self, key_bytes, payload};

pub struct Lease {
    ticket: Ticket,
    owner: Owner,
    until: u64,
    pub limit: Option<u64>,
    tags: Vec<u8>,
    pub deleted_tags: Vec<u8>,
    is_watched: bool,
}

impl Lease {
    fn may_store(&self, tags: &[u8], now: u64) -> bool {
        self.limit.is_none_or(|limit| limit > now)
            && !tags.iter().any(|tag| self.deleted_tags.contains(tag))
    }
}

#[derive(Default)]
pub struct Loads {
    /// Oldest first.
    pub held: BTreeMap<u32, Vec<Lease>>,
    /// The loads that have not ended, whether or not they still have their lease.
    running: Vec<(u32, Ticket)>,
    /// An owner that is dead for now.
    dead: Option<Owner>,
}

impl Model<'_> {
    pub fn load_step(&mut self, key: u32) -> Result<()> {
        let kind = self.input.int_in_range(0..=11)?;
        match kind {
            0..=4 => self.acquire(key, kind == 0)?,
            5 => self.loads.dead = Some(self.input.int_in_range(0..=3)?),
            6 => self.collect_leases(),
            _ if self.loads.running.is_empty() => {}
            _ => {
                let index = self.input.choose_index(self.loads.running.len())?;
                let (key, ticket) = self.loads.running[index];
                match kind {
                    7 => self.join(key, ticket),
                    8 => self.release(key, ticket)?,
                    _ => self.commit(key, ticket)?,
                }
            }
        }
        Ok(())
    }

    fn lease(&self, key: u32, ticket: Ticket) -> Option<&Lease> {
        self.loads.held.get(&key)?.iter().find(|lease| lease.ticket == ticket)
    }

    fn acquire(&mut self, key: u32, is_reload: bool) -> Result<()> {
        let (owner, timeout) = (self.input.int_in_range(0..=2)?, lifetime(&mut self.input)?);
        let (tags, cache, dead) = (self.tags()?, &self.host.cache, self.loads.dead);
        let (packed_tags, kept) = (support::tags(&tags), payload(&key_bytes(key), &[]));
        let terms = LoadTerms { owner, timeout, tags: packed_tags.as_ref() };
        let lease = self.loads.held.get(&key).and_then(|leases| leases.last());
        let holder = lease.filter(|it| it.until > self.now() && it.may_store(&it.tags, self.now()));

        let granted = if is_reload {
            let granted = self.host.with_key(key, |key| {
                cache.acquire_reload(key, kept, RefreshAfter::Millis(5), terms)
            });
            let is_old = self.entries.get(&key).is_some_and(|it| it.written + 5 < self.now());
            assert_eq!(granted.is_some(), is_old && holder.is_none());
            granted
        } else {
            let is_alive = |owner| Some(owner) != dead;
            let acquired = self.host.with_key(key, |key| cache.acquire(key, kept, terms, is_alive));
            match (acquired, holder) {
                (acquired, _) if self.live(key).is_some() => {
                    assert_eq!(acquired, Acquired::Present);
                    None
                }
                (acquired, Some(&Lease { ticket, owner, ref deleted_tags, .. })) => {
                    let loading =
                        Acquired::Loading { ticket, owner, late: !deleted_tags.is_empty() };
                    let inherited = Acquired::Leased(ticket);
                    assert_eq!(acquired, if is_alive(owner) { loading } else { inherited });
                    (!is_alive(owner)).then_some(ticket)
                }
                (Acquired::Leased(ticket), _) => {
                    assert!(!self.loads.running.contains(&(key, ticket)), "a ticket is new");
                    Some(ticket)
                }
                (acquired, _) => panic!("{acquired:?} for a key that nobody holds"),
            }
        };
        if let Some(ticket) = granted {
            let is_watched = self.lease(key, ticket).is_some();
            let (until, deleted_tags) = (self.end_of(timeout), Vec::new());
            let leases = self.loads.held.entry(key).or_default();
            leases.retain(|lease| lease.ticket != ticket);
            leases.push(Lease {
                ticket,
                owner,
                until,
                limit: None,
                tags,
                deleted_tags,
                is_watched,
            });
            self.loads.running.push((key, ticket));
        }
        Ok(())
    }

    fn join(&mut self, key: u32, ticket: Ticket) {
        let lease =
            self.loads.held.entry(key).or_default().iter_mut().find(|it| it.ticket == ticket);
        assert_eq!(self.host.cache.join(ticket), lease.is_some());
        lease.into_iter().for_each(|lease| lease.is_watched = true);
    }

    /// Ends a load, and gives its lease if it still had one.
    fn end_load(&mut self, key: u32, ticket: Ticket) -> Option<Lease> {
        self.loads.running.retain(|&(_, other)| other != ticket);
        let leases = self.loads.held.get_mut(&key)?;
        leases.iter().position(|lease| lease.ticket == ticket).map(|index| leases.remove(index))
    }

    fn end_earlier_loads(&mut self, key: u32, ticket: Ticket) {
        self.loads.held.entry(key).or_default().retain(|lease| lease.ticket.id > ticket.id);
    }

    fn release(&mut self, key: u32, ticket: Ticket) -> Result<()> {
        let failed_reload = Released::Failed(RefreshAfter::Millis(100));
        let ways = [
            failed_reload,
            Released::Failed(RefreshAfter::Never),
            Released::Nothing,
            Released::Unused,
        ];
        let how = *self.input.choose(&ways)?;
        let is_watched = self.host.cache.release(ticket, u64::MAX, how, &mut Quota::long());
        let lease = self.end_load(key, ticket);
        assert_eq!(is_watched, lease.as_ref().is_none_or(|lease| lease.is_watched));
        if lease.is_some() && how == Released::Nothing {
            self.end_earlier_loads(key, ticket);
            self.follow_notices(|gone, cause| (gone, cause) == (key, Cause::Deleted));
            assert!(!self.entries.contains_key(&key), "the source has lost it");
        }
        if lease.is_some() && how == failed_reload && self.entries.contains_key(&key) {
            let may_reload = |key| self.host.cache.may_reload(Reader::GUEST, key);
            assert!(!may_reload(self.host.cache.key(&key_bytes(key))), "a failed reload backs off");
            // Failures in a row wait longer than the model knows, so it waits them all out.
            self.host.cache.clock.advance(60_000);
        }
        Ok(())
    }

    fn commit(&mut self, key: u32, ticket: Ticket) -> Result<()> {
        let (write, used) = (self.describe_write()?, self.host.cache.used());
        let committed = self.host.commit(key, ticket, write.new_entry(key));
        let lease = self.end_load(key, ticket);
        assert_eq!(committed.watched, lease.as_ref().is_none_or(|lease| lease.is_watched));
        let limit = lease.as_ref().and_then(|lease| lease.limit);
        if lease.is_some() {
            self.end_earlier_loads(key, ticket);
        }
        let is_valid = lease.is_some_and(|lease| lease.may_store(&write.tags, self.now()));
        assert_eq!(committed.may_be_stale, !is_valid && !write.tags.is_empty());
        assert!(is_valid || !committed.stored, "a cancelled load stores nothing");

        let is_admitted =
            self.host.cache.config().admit == Admit::Always || self.live(key).is_some();
        if committed.stored || is_valid && is_admitted {
            self.follow_write(key, &write, When::Loaded(limit), committed.stored, used);
        } else {
            self.follow_notices(|_, _| false);
        }
        Ok(())
    }

    fn collect_leases(&mut self) {
        let dead = self.loads.dead;
        self.host.cache.collect_leases(|owner| Some(owner) != dead);
        self.loads.held.values_mut().for_each(|it| it.retain(|lease| Some(lease.owner) != dead));
    }
}
