//! Filling: a load of keys that are known only when it ends. No lease can cover unknown keys, so
//! while a fill is open the cache logs the keys that change.

use std::collections::BTreeMap;

use super::change_log::ChangeLog;
use super::write::{Condition, Gate};
use crate::clock::NEVER;
use crate::shard::Shard;
use crate::sync::{AtomicU64, Mutex, Ordering::SeqCst};
use crate::table::Place;
use crate::{
    Busy, Cache, Cause, Key, Kind, Lifetime, NewEntry, Origin, Outcome, Owner, Payload, Quota,
    Shared,
};

/// Names one fill of a cache. Later ones have higher numbers.
pub type FillId = u64;

const NO_FILL: FillId = 0;

#[derive(Clone, Copy)]
struct Fill {
    owner: Owner,
    /// The counts of the two change logs when the fill began.
    keys_since: u64,
    tags_since: u64,
}

#[derive(Default)]
struct Open {
    fills: BTreeMap<FillId, Fill>,
    latest: FillId,
}

pub(super) struct Fills {
    open: Mutex<Open>,
    /// The id of the earliest open fill. It is atomic so that a write can read it without a lock.
    earliest: AtomicU64,
    changed_keys: ChangeLog,
}

impl Fills {
    pub fn new() -> Fills {
        let (open, earliest) = (Mutex::new(Open::default()), AtomicU64::new(NO_FILL));
        Fills { open, earliest, changed_keys: ChangeLog::new() }
    }

    #[inline(always)]
    pub fn are_open(&self) -> bool {
        self.earliest.load(SeqCst) != NO_FILL
    }

    /// Closes the fills that fail the test. Returns the count of deleted tags when the remaining
    /// fills began.
    pub fn retain(&self, test: impl Fn(FillId, Owner) -> bool) -> Option<u64> {
        let mut open = self.open.lock();
        open.fills.retain(|&id, fill| test(id, fill.owner));
        let earliest = open.fills.first_key_value().map(|(&id, &fill)| (id, fill));
        self.earliest.store(earliest.map_or(NO_FILL, |(id, _)| id), SeqCst);
        let needed = earliest.map_or(self.changed_keys.count(), |(_, fill)| fill.keys_since);
        drop(open);
        self.changed_keys.forget_up_to(needed);
        earliest.map(|(_, fill)| fill.tags_since)
    }
}

struct FillGate<'a, S> {
    cache: &'a Cache<S>,
    id: FillId,
    tags: Vec<u64>,
}

impl<S: Shared> Gate<S> for FillGate<'_, S> {
    /// A fill skips a key whose turn is held, because the updater is about to write it.
    fn permits(&mut self, shard: &mut Shard<S>, key: Key, _old: Option<Place>) -> bool {
        self.cache.is_unchanged(self.id, key, &self.tags) && !shard.turns.contains_key(key.bytes)
    }

    /// A fill's writes are logged only while an earlier fill is open, because they would soon
    /// overflow the log.
    fn is_logged_for_fills(&self) -> bool {
        self.cache.fills.earliest.load(SeqCst) < self.id
    }

    /// A load in flight goes on, since nothing says that its value is wrong.
    fn take_effect(&mut self, _shard: &mut Shard<S>, _key: Key, _old: Option<Place>) {}
}

/// A write on a condition, which as part of a fill also needs its key to be unchanged.
struct ImportGate<'a, S> {
    condition: Condition<'a, S>,
    fill: FillGate<'a, S>,
    limit: u64,
    idle_deadline: u64,
}

impl<S: Shared> Gate<S> for ImportGate<'_, S> {
    fn permits(&mut self, shard: &mut Shard<S>, key: Key, old: Option<Place>) -> bool {
        let FillGate { cache, id, ref tags } = self.fill;
        self.condition.permits(shard, key, old)
            && (id == NO_FILL || cache.is_unchanged(id, key, tags))
    }

    fn is_conditional(&self) -> bool {
        self.condition.is_conditional()
    }

    fn limit(&self) -> u64 {
        self.limit
    }

    fn idle_deadline(&self) -> u64 {
        self.idle_deadline
    }

    fn displaces(&self) -> bool {
        false
    }

    fn is_logged_for_fills(&self) -> bool {
        self.fill.id == NO_FILL || self.fill.is_logged_for_fills()
    }

    fn take_effect(&mut self, shard: &mut Shard<S>, key: Key, old: Option<Place>) {
        self.condition.take_effect(shard, key, old);
    }
}

impl<S: Shared> Cache<S> {
    /// Must be called before the source is read.
    pub fn open_fill(&self, owner: Owner) -> FillId {
        let mut open = self.fills.open.lock();
        open.latest += 1;
        let (id, keys_since) = (open.latest, self.fills.changed_keys.count());
        open.fills.insert(id, Fill { owner, keys_since, tags_since: self.deleted_tags.count() });
        let _ = self.fills.earliest.compare_exchange(NO_FILL, id, SeqCst, SeqCst);
        id
    }

    pub fn close_fill(&self, id: FillId) {
        self.fills.retain(|other, _| other != id);
    }

    /// Whether a fill had to assume that every key changed, and so may have skipped some.
    pub fn is_interrupted(&self, id: FillId) -> bool {
        let fill = self.fills.open.lock().fills.get(&id).copied();
        fill.is_none_or(|fill| {
            self.fills.changed_keys.has_forgotten(fill.keys_since)
                || self.deleted_tags.has_forgotten(fill.tags_since)
        })
    }

    /// Keeps the open fills from storing anything, since any key may have changed.
    pub fn void_fills(&self) {
        self.fills.changed_keys.note_all();
    }

    /// Writes `new_entry`, unless its key changed or one of its tags was deleted during the fill.
    pub fn put_filled(
        &self,
        key: Key,
        new_entry: NewEntry<S>,
        id: FillId,
        quota: &mut Quota<S>,
    ) -> Result<Outcome, Busy> {
        let mut gate = FillGate { cache: self, id, tags: self.tag_hashes(new_entry.tags.as_ref()) };
        self.write(key, new_entry, &mut gate, quota)
    }

    /// Writes an entry from another cache, as part of a fill unless `id` is 0. One that is too
    /// large leaves the key's old value alone. `idle` is what it had left of its idle time.
    /// A loaded entry lives no longer than it would have, had this cache loaded it.
    pub fn import(
        &self,
        key: Key,
        new_entry: NewEntry<S>,
        idle: Lifetime,
        condition: Condition<S>,
        id: FillId,
        quota: &mut Quota<S>,
    ) -> Result<Outcome, Busy> {
        let fill = FillGate { cache: self, id, tags: self.tag_hashes(new_entry.tags.as_ref()) };
        let now = self.start_of(idle);
        let limit = match (new_entry.kind, new_entry.origin) {
            (Kind::Loaded, Origin::Restored { age, .. }) => {
                self.config.ttl.end(now.saturating_sub(age))
            }
            _ => NEVER,
        };
        if limit <= now {
            return Ok(Outcome::Refused);
        }
        let mut gate = ImportGate { condition, fill, limit, idle_deadline: idle.end(now) };
        self.write(key, new_entry, &mut gate, quota)
    }

    /// Removes a key that the fill found to be gone, unless it has changed meanwhile.
    pub fn remove_unfilled(&self, key: Key, id: FillId, quota: &mut Quota<S>) {
        self.change_shard(key.shard, quota, |shard, reserved, quota| {
            let mut gate = FillGate { cache: self, id, tags: Vec::new() };
            let old = self.find_live(shard, key, reserved, quota);
            if let Some(place) = old.filter(|_| gate.permits(shard, key, old)) {
                shard.leases.cancel(key.hash, key.bytes);
                if gate.is_logged_for_fills() {
                    self.note_change(key.bytes);
                }
                shard.remove(place, Cause::Deleted, reserved, quota);
            }
        });
    }

    /// The entries that carry `tag`. It takes time in proportion to their number.
    pub fn tagged(&self, tag: &[u8]) -> Vec<Payload<S>> {
        let (tag_hash, mut found) = (self.hasher.hash_one(tag), Vec::new());
        for index in 0..self.shards.len() {
            let mut from = Some(0);
            let _never_busy = self.in_slices(index, &mut Quota::long(), |shard, _, _| {
                let next = from.and_then(|from| shard.tag_index.next_key(tag_hash, from));
                let Some(hash) = next else { return false };
                from = hash.checked_add(1);
                shard.table.find(hash, |entry| {
                    if entry.tags().is_some_and(|tags| tags.include(tag)) {
                        found.push(entry.to_payload());
                    }
                    false
                });
                true
            });
        }
        found
    }

    /// Must be called under the lock of the key's shard.
    #[inline(always)]
    pub(super) fn note_change(&self, key: &[u8]) {
        if self.fills.are_open() {
            self.fills.changed_keys.note(self.hasher.hash_one(key));
        }
    }

    fn is_unchanged(&self, id: FillId, key: Key, tags: &[u64]) -> bool {
        let Some(fill) = self.fills.open.lock().fills.get(&id).copied() else { return false };
        !self.fills.changed_keys.include(&[self.hasher.hash_one(key.bytes)], fill.keys_since)
            && !self.deleted_tags.include(tags, fill.tags_since)
    }
}
