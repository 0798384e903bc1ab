//! The calls that store and remove entries.

use std::collections::BTreeSet;

use arbitrary::Result;
use roost_core::*;

use super::loads::Lease;
use super::{Model, Stored, bounds, lifetime};
use crate::support::{self, Blob, key_number};

/// An entry is charged at least its bookkeeping, and never this much beside its value.
const LEAST_CHARGE: u64 = 32;
const MOST_OVERHEAD: u64 = 600;

pub struct Write {
    /// `None` for one too large to pack.
    value: Option<Vec<u8>>,
    pub tags: Vec<u8>,
    ttl: Option<Lifetime>,
    origin: Origin,
}

impl Write {
    pub fn new_entry(&self, key: u32) -> NewEntry<Blob> {
        let base =
            self.value.as_ref().map_or_else(NewEntry::too_large, |it| support::new_entry(key, it));
        let Write { ttl, origin, .. } = *self;
        NewEntry { tags: support::tags(&self.tags), ttl, origin, ..base }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum When {
    Always,
    Absent,
    Present,
    /// Under a lease, whose value may have to end by some time.
    Loaded(Option<u64>),
}

impl Model<'_> {
    pub fn tags(&mut self) -> Result<Vec<u8>> {
        let count = *self.input.choose(&[0, 0, 0, 1, 1, 3])?;
        (0..count).map(|_| self.input.int_in_range(0..=3)).collect()
    }

    pub fn describe_write(&mut self) -> Result<Write> {
        let (tags, input) = (self.tags()?, &mut self.input);
        let (byte, len) = (input.arbitrary()?, *input.choose(&[0, 1, 4, 7, 8, 30, 101, 700])?);
        let extremes = [None, None, None, None, Some(0), Some(3), Some(5000), Some(u64::MAX)];
        Ok(Write {
            value: input.ratio(31, 32)?.then(|| vec![byte; len]),
            tags,
            ttl: if input.arbitrary()? { Some(lifetime(input)?) } else { None },
            origin: match (*input.choose(&extremes)?, *input.choose(&extremes)?) {
                (Some(uses), _) => Origin::Restored { uses, age: 0 },
                (None, Some(micros)) => Origin::Loaded { micros },
                (None, None) => Origin::Written,
            },
        })
    }

    pub fn any_write(&mut self, key: u32) -> Result<()> {
        let when =
            *self.input.choose(&[When::Always, When::Always, When::Absent, When::Present])?;
        self.describe_write().map(|write| self.write(key, &write, when))
    }

    pub fn write(&mut self, key: u32, write: &Write, when: When) {
        let (condition, is_permitted) = match when {
            When::Always | When::Loaded(_) => (Condition::Always, true),
            When::Absent => (Condition::Absent, self.live(key).is_none()),
            When::Present => (Condition::Holds(&|_| true), self.live(key).is_some()),
        };
        let used = self.host.cache.used();
        let outcome = self.host.write(key, write.new_entry(key), condition);
        assert_eq!(outcome != Outcome::Refused, is_permitted);
        if is_permitted {
            self.follow_write(key, write, when, outcome == Outcome::Stored, used);
        } else {
            self.follow_notices(|_, _| false);
        }
    }

    /// Takes in a write that was let through, to a cache that had `used` this much.
    pub fn follow_write(&mut self, key: u32, write: &Write, when: When, fits: bool, used: Bounds) {
        let cache = &self.host.cache;
        let len = write.value.as_ref().map_or(u64::MAX, |value| value.len() as u64);
        let (most, largest) = (len.saturating_add(MOST_OVERHEAD), cache.largest_entry());
        assert!(if fits { len + LEAST_CHARGE <= largest } else { most >= largest });
        let is_tight =
            used.entries >= cache.bounds().entries || used.bytes.saturating_add(most) > largest;

        let ancestor = self.live(key).filter(|_| when == When::Present);
        let ttl = write.ttl.unwrap_or(cache.config().ttl);
        let limit = ancestor.map_or(self.end_of(ttl), |old| old.limit);
        let limit = if let When::Loaded(Some(most)) = when { limit.min(most) } else { limit };
        let tags = ancestor.filter(|_| write.tags.is_empty()).map_or(&write.tags, |old| &old.tags);
        let (tags, written, deadline) = (tags.clone(), self.now(), self.deadline_within(limit));

        let may_evict = fits && is_tight && ttl_allows_eviction(ancestor.is_some(), ttl);
        self.follow_notices(|gone, cause| match cause {
            Cause::Replaced => gone == key,
            _ => cause == Cause::Evicted && gone != key && may_evict,
        });
        assert!(!self.entries.contains_key(&key), "the old value is gone");
        if !matches!(when, When::Loaded(_)) {
            self.loads.held.remove(&key);
        }
        // What is born expired is kept only if there was room.
        let is_kept =
            deadline > written || self.host.cache.used().entries > self.entries.len() as u64;
        if let Some(value) = write.value.clone().filter(|_| fits && is_kept) {
            self.entries.insert(key, Stored { value, tags, written, deadline, limit });
        }
    }

    pub fn take(&mut self, key: u32) {
        assert_eq!(self.host.take(key).as_ref(), self.live(key).map(|stored| &stored.value));
        self.follow_deletion(&[key].into());
    }

    pub fn pop(&mut self) {
        let popped = self.host.cache.pop(&mut Quota::long()).unwrap();
        assert_eq!(popped.is_none(), self.live_keys().is_empty());
        self.follow_deletion(&popped.iter().map(|it| key_number(it.key())).collect());
    }

    pub fn expire(&mut self, key: u32) -> Result<()> {
        let (ttl, cache) = (lifetime(&mut self.input)?, &self.host.cache);
        let found = self.host.with_key(key, |key| cache.expire(key, ttl, &mut Quota::long()));
        let limit = self.end_of(ttl);
        let renewal =
            |it: &Stored| if limit < it.limit { Renewed::Shortened } else { Renewed::Extended };
        assert_eq!(found, self.live(key).map_or(Renewed::Missing, renewal));
        self.follow_notices(|_, _| false);
        let deadline = self.deadline_within(limit);
        if let Some(stored) = self.entries.get_mut(&key) {
            (stored.limit, stored.deadline) = (limit, deadline);
            let leases = self.loads.held.get_mut(&key).into_iter().flatten();
            let is_bound = |it: &&mut Lease| found == Renewed::Shortened || it.limit.is_some();
            leases
                .filter(is_bound)
                .for_each(|lease| lease.limit = (ttl != Lifetime::Forever).then_some(limit));
        }
        Ok(())
    }

    /// In brief turns, which give up and start over as the host's do.
    pub fn purge(&mut self) {
        let (live, mut count) = (self.live_keys().len(), 0);
        while self.host.cache.purge(self.now(), &mut count, &mut Quota::brief()).is_err() {}
        assert_eq!(count as usize, self.entries.len() - live);
        self.follow_notices(|_, _| false);
        assert_eq!(self.entries.len(), live);
    }

    pub fn delete_tag(&mut self) -> Result<()> {
        let tag = self.input.int_in_range(0..=3)?;
        while self.host.cache.delete_tag(&[tag], &mut Quota::brief()).is_err() {}
        let tagged = self.entries.iter().filter(|(_, stored)| stored.tags.contains(&tag));
        self.follow_deletion(&tagged.map(|(&key, _)| key).collect::<BTreeSet<_>>());
        self.loads.held.values_mut().flatten().for_each(|lease| lease.deleted_tags.push(tag));
        Ok(())
    }

    pub fn clear(&mut self) {
        self.host.cache.clear(&mut Quota::long());
        self.follow_deletion(&self.entries.keys().copied().collect());
        self.loads.held.clear();
    }

    pub fn resize(&mut self) -> Result<()> {
        let (mut new, cache) = (bounds(&mut self.input)?, &self.host.cache);
        if matches!(cache.config().policy, PolicyKind::TwoTier { .. }) {
            new.entries = cache.bounds().entries;
        }
        let used = cache.used();
        cache.resize(Some(new.entries), Some(new.bytes), &mut Quota::long());
        assert_eq!(cache.bounds(), new);
        let is_over = used.entries > new.entries || used.bytes > cache.largest_entry();
        self.follow_notices(|_, cause| cause == Cause::Evicted && is_over);
        Ok(())
    }
}

/// A value that is born expired takes no live entry's place.
fn ttl_allows_eviction(keeps_deadline: bool, ttl: Lifetime) -> bool {
    keeps_deadline || ttl != Lifetime::Millis(0)
}
