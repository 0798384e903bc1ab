//! Writing one key.

use super::room::Shortage;
use crate::clock::NEVER;
use crate::memory::budget::Reservation;
use crate::policy::Arrival;
use crate::shard::Shard;
use crate::table::Place;
use crate::{
    Bounds, Busy, Cache, Cause, Entry, Incident, Key, Kind, Lifetime, Origin, Payload, Quota,
    Shared, Tags,
};

/// An entry to be written.
#[derive(Clone)]
pub struct NewEntry<S> {
    /// `None` stands for a value too large to pack, which still displaces the old one.
    pub payload: Option<Payload<S>>,
    pub tags: Option<Tags<S>>,
    /// `None` means the cache's default.
    pub ttl: Option<Lifetime>,
    pub keeps: Keeps,
    pub origin: Origin,
    pub kind: Kind,
}

/// What a new entry takes over from the one that it replaces, if there is one.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Keeps {
    pub deadline: bool,
    /// This is inherited only if the new entry has none of its own.
    pub tags: bool,
}

impl Keeps {
    pub const ALL: Keeps = Keeps { deadline: true, tags: true };
    pub const NOTHING: Keeps = Keeps { deadline: false, tags: false };
}

impl<S> NewEntry<S> {
    #[inline]
    pub fn new(payload: Payload<S>) -> NewEntry<S> {
        NewEntry { payload: Some(payload), ..NewEntry::too_large() }
    }

    #[inline]
    pub fn too_large() -> NewEntry<S> {
        let (keeps, origin) = (Keeps::NOTHING, Origin::Written);
        NewEntry { payload: None, tags: None, ttl: None, keeps, origin, kind: Kind::Put }
    }
}

/// What must hold of the key for a write to happen.
pub enum Condition<'a, S> {
    Always,
    /// The new value can be stored. One that is too large leaves the old one alone.
    Fits,
    Absent,
    /// As `Always`, for a write that builds on the old entry, and so is not blind.
    Anything,
    /// It has an entry that passes this test. The new value keeps that entry's deadline, and its
    /// tags unless it has its own.
    Holds(&'a dyn Fn(&Entry<S>) -> bool),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Stored,
    /// The condition failed, and nothing changed.
    Refused,
    /// It can never fit. The key's old value is gone, and no other key's.
    TooLarge,
    Stopped,
}

/// The hooks by which each kind of write decides what happens under the shard's lock.
pub(super) trait Gate<S: Shared> {
    /// Whether to go on. Asked again whenever the lock was released to make room.
    fn permits(&mut self, shard: &mut Shard<S>, key: Key, old: Option<Place>) -> bool;

    fn is_conditional(&self) -> bool {
        false
    }

    /// Whether a value that is too large still displaces the old one.
    fn displaces(&self) -> bool {
        true
    }

    /// Whether the write is logged as a change of the key, so that open fills do not overwrite it.
    fn is_logged_for_fills(&self) -> bool {
        true
    }

    /// The new value may live no longer than this.
    fn limit(&self) -> u64 {
        NEVER
    }

    /// Where reads extend the deadline, it starts no later than this.
    fn idle_deadline(&self) -> u64 {
        NEVER
    }

    /// The write takes effect, which ends any load of the key.
    #[inline]
    fn take_effect(&mut self, shard: &mut Shard<S>, key: Key, _old: Option<Place>) {
        shard.leases.cancel(key.hash, key.bytes);
    }
}

impl<S: Shared> Gate<S> for Condition<'_, S> {
    #[inline]
    fn permits(&mut self, shard: &mut Shard<S>, _key: Key, old: Option<Place>) -> bool {
        match self {
            Condition::Always | Condition::Fits | Condition::Anything => true,
            Condition::Absent => old.is_none(),
            Condition::Holds(test) => old.is_some_and(|place| test(shard.table.get(place))),
        }
    }

    #[inline]
    fn is_conditional(&self) -> bool {
        !matches!(self, Condition::Always | Condition::Fits)
    }

    #[inline]
    fn displaces(&self) -> bool {
        !matches!(self, Condition::Fits)
    }

    #[inline(always)]
    fn take_effect(&mut self, shard: &mut Shard<S>, key: Key, old: Option<Place>) {
        shard.leases.cancel(key.hash, key.bytes);
        if !self.is_conditional() {
            shard.intents.overtake(key.hash, key.bytes, u64::MAX);
            shard.note_blind_write(old, key.bytes, Cause::Replaced);
        }
    }
}

impl<S: Shared> Cache<S> {
    /// Writes `new_entry`, whose payload must have the bytes of `key`.
    #[inline]
    pub fn put(
        &self,
        key: Key,
        mut new_entry: NewEntry<S>,
        mut condition: Condition<S>,
        quota: &mut Quota<S>,
    ) -> Result<Outcome, Busy> {
        match condition {
            Condition::Holds(_) => new_entry.keeps = Keeps::ALL,
            Condition::Always if new_entry.keeps != Keeps::NOTHING => {
                condition = Condition::Anything
            }
            _ => {}
        }
        self.write(key, new_entry, &mut condition, quota)
    }

    /// The most bytes that one entry can be charged.
    pub fn largest_entry(&self) -> u64 {
        self.budget.limits().bytes
    }

    /// What an entry would be charged, unless it can never fit.
    #[inline(always)]
    pub fn size_of(&self, payload: Option<&Payload<S>>, tags: Option<&Tags<S>>) -> Option<u64> {
        let idles = self.config.idle_ttl != Lifetime::Forever;
        let size = Entry::footprint_of(payload?, tags, idles) + self.bookkeeping;
        (size <= self.largest_entry()).then_some(size)
    }

    #[inline]
    pub(super) fn write(
        &self,
        key: Key,
        new_entry: NewEntry<S>,
        gate: &mut impl Gate<S>,
        quota: &mut Quota<S>,
    ) -> Result<Outcome, Busy> {
        let outcome = self.write_locking(key, new_entry, gate, quota);
        self.dispose(quota);
        outcome
    }

    #[inline]
    fn write_locking(
        &self,
        key: Key,
        mut new_entry: NewEntry<S>,
        gate: &mut impl Gate<S>,
        quota: &mut Quota<S>,
    ) -> Result<Outcome, Busy> {
        let ttl = new_entry.ttl.unwrap_or(self.config.ttl);
        let mut reserved = Reservation::new(&self.budget);
        loop {
            let mut shard = self.lock_shard(key.shard);
            if self.is_stopped() {
                return Ok(Outcome::Stopped);
            }
            let mut old = self.find_live(&mut shard, key, &mut reserved, quota);
            if old.is_none() {
                shard.expect(key);
            }
            if !gate.permits(&mut shard, key, old) {
                return Ok(Outcome::Refused);
            }
            let ancestor = |is_kept: bool| old.filter(|_| is_kept).map(|it| shard.table.get(it));
            let limit = ancestor(new_entry.keeps.deadline).map(Entry::limit);
            let keeps_tags = new_entry.keeps.tags && new_entry.tags.is_none();
            let inherited = ancestor(keeps_tags).and_then(Entry::tags).cloned();
            let tags = new_entry.tags.as_ref().or(inherited.as_ref());
            let size = self.size_of(new_entry.payload.as_ref(), tags);
            if size.is_none() && !gate.displaces() {
                self.count(Incident::TooLarge, 1);
                return Ok(Outcome::TooLarge);
            }

            let mut fits = false;
            if let Some(size) = size {
                // An entry that is already expired must not evict another, so it takes free room
                // only.
                fits = self.secure(&shard, size, old, &mut reserved);
                if !fits && (limit.is_some() || ttl != Lifetime::Millis(0)) {
                    match self.make_room_here(&mut shard, key, size, &mut old, &mut reserved, quota)
                    {
                        Ok(()) => fits = true,
                        Err(Shortage::Busy) => return Err(Busy),
                        Err(Shortage::Elsewhere(source)) => {
                            shard.give_way();
                            self.make_room_elsewhere(source, Some(key), &mut reserved, quota);
                            continue;
                        }
                    }
                }
            }

            gate.take_effect(&mut shard, key, old);
            if gate.is_logged_for_fills() {
                self.note_change(key.bytes);
            }
            if let (true, Some(size), Some(payload)) = (fits, size, new_entry.payload.take()) {
                let origin = new_entry.origin;
                let (ttl, age) = match origin {
                    // The entry's lifetime was already shortened when it was first written.
                    Origin::Restored { age, .. } => (ttl, age),
                    Origin::Written | Origin::Loaded { .. } => (self.jittered(ttl), 0),
                };
                let mut times = self.times_from_now(ttl, limit, age).within(gate.limit());
                if times.limit.is_some() {
                    times.deadline = times.deadline.min(gate.idle_deadline());
                }
                let tags = new_entry.tags.or(inherited);
                let entry = Entry::new(key.hash, payload, tags, times, new_entry.kind);
                let is_conditional = gate.is_conditional();
                let arrival = Arrival { hash: key.hash, size, origin, is_conditional };
                shard.store(entry, old, arrival, &mut reserved, quota);
            } else if let Some(place) = old {
                shard.remove(place, Cause::Replaced, &mut reserved, quota);
            }
            reserved.release();
            if shard.size_changes.are_due() {
                self.compaction.consider(&mut shard.size_changes, self.used().bytes);
            }
            drop(shard);
            self.help_compact(size.unwrap_or(0), quota);
            if size.is_none() {
                self.count(Incident::TooLarge, 1);
                return Ok(Outcome::TooLarge);
            }
            return Ok(Outcome::Stored);
        }
    }

    /// Tries to hold the room that an entry of `size` adds, in place of `old` if given.
    #[inline(always)]
    pub(super) fn secure(
        &self,
        shard: &Shard<S>,
        size: u64,
        old: Option<Place>,
        reserved: &mut Reservation,
    ) -> bool {
        let freed = old.map_or(0, |place| shard.size_of(shard.table.get(place)));
        reserved.secure(Bounds { entries: old.is_none().into(), bytes: size.saturating_sub(freed) })
    }
}
