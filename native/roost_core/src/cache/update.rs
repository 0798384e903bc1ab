//! Changing a key only if it still has the value that was read, and taking turns at that.
//!
//! An updater that keeps losing is given the key's *turn*. Other updates of the key are then
//! refused until the turn ends. Blind writes, those that do not read the key, never wait. If one
//! replaces the very value that the holder read, and would have replaced the holder's new value as
//! well, the update counts as made just before it.

use super::write::Gate;
use crate::shard::Shard;
use crate::shard::turn::{Overwritten, Turn};
use crate::sync::Ordering::Relaxed;
use crate::table::Place;
use crate::{
    Busy, Cache, Cause, Entry, Incident, Key, NewEntry, Notice, Outcome, Owner, Payload, Quota,
    Reader, Shared, Token,
};

impl<S: Shared> Overwritten<S> {
    /// Whether the write would have removed this entry too.
    fn covers(&self, entry: &NewEntry<S>) -> bool {
        match (&self.tag, &entry.tags) {
            (None, _) => true,
            (Some(tag), Some(tags)) => tags.include(tag),
            (Some(_), None) => entry.keeps.tags,
        }
    }
}

/// Tests a key's value, given as its bytes and its block, or its absence.
pub type Expectation<'a, S> = &'a dyn Fn(Option<(&[u8], Option<&S>)>) -> bool;

pub struct Swap<'a, S> {
    pub expected: Expectation<'a, S>,
    pub token: Token,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Swapped {
    Done(Outcome),
    Changed,
    /// Another updater has the key's turn.
    Taken,
}

struct SwapGate<'a, S> {
    swap: Swap<'a, S>,
    refusal: Swapped,
    /// The blind write that replaced the value which was read.
    overwritten: Option<Overwritten<S>>,
}

impl<S: Shared> Gate<S> for SwapGate<'_, S> {
    #[inline]
    fn permits(&mut self, shard: &mut Shard<S>, key: Key, old: Option<Place>) -> bool {
        let mut overwritten = None;
        if let Some(turn) = shard.turns.get_mut(key.bytes) {
            if turn.token != self.swap.token {
                self.refusal = Swapped::Taken;
                return false;
            }
            overwritten = turn.overwritten.take();
        }
        let entry = old.map(|place| shard.table.get(place));
        if (self.swap.expected)(entry.map(|it| (it.parts().1, it.shared()))) {
            return true;
        }
        self.overwritten = overwritten.filter(|it| {
            (self.swap.expected)(it.payload.as_ref().map(|it| (it.value(), it.shared())))
        });
        false
    }

    fn is_conditional(&self) -> bool {
        true
    }
}

impl<S: Shared> Shard<S> {
    #[inline]
    pub(super) fn note_blind_write(&mut self, old: Option<Place>, key: &[u8], cause: Cause) {
        self.note_overwritten(old, key, cause, None);
    }

    pub(super) fn note_removal_by_tag(&mut self, place: Place, tag: &[u8]) {
        if !self.turns.is_empty() {
            let key = self.table.get(place).parts().0.to_vec();
            self.note_overwritten(Some(place), &key, Cause::Deleted, Some(tag));
        }
    }

    #[inline]
    fn note_overwritten(
        &mut self,
        old: Option<Place>,
        key: &[u8],
        cause: Cause,
        tag: Option<&[u8]>,
    ) {
        if let Some(turn) = self.turns.get_mut(key) {
            turn.overwritten.get_or_insert_with(|| Overwritten {
                payload: old.map(|it| self.table.get(it).to_payload()),
                cause,
                tag: tag.map(Box::from),
            });
        }
    }
}

impl<S: Shared> Cache<S> {
    /// Reads the key's value for an updater, without counting a use. Returns `None` if another
    /// updater has the turn.
    #[inline]
    pub fn peek_for_swap(
        &self,
        reader: Reader,
        key: Key,
        token: Token,
    ) -> Option<Option<Payload<S>>> {
        let shard = self.read_shard(key.shard, reader);
        let is_free = shard.turns.get(key.bytes).is_none_or(|turn| turn.token == token);
        is_free.then(|| self.find_for_read(&shard, key).ok().map(|(_, it)| Entry::to_payload(it)))
    }

    /// Writes `new_entry`, or with none deletes the key.
    #[inline]
    pub fn swap(
        &self,
        key: Key,
        new_entry: Option<NewEntry<S>>,
        swap: Swap<S>,
        quota: &mut Quota<S>,
    ) -> Result<Swapped, Busy> {
        // Only the holder of a turn can be overwritten, so only it needs the entry afterwards.
        let offered = new_entry.as_ref().filter(|_| swap.token != 0).cloned();
        let mut gate = SwapGate { swap, refusal: Swapped::Changed, overwritten: None };
        let outcome = match new_entry {
            Some(new_entry) => self.write(key, new_entry, &mut gate, quota)?,
            None => self.change_shard(key.shard, quota, |shard, reserved, quota| {
                let old = self.find_live(shard, key, reserved, quota);
                if !gate.permits(shard, key, old) {
                    return Outcome::Refused;
                }
                gate.take_effect(shard, key, old);
                shard.intents.overtake(key.hash, key.bytes, u64::MAX);
                self.note_change(key.bytes);
                old.inspect(|&place| shard.remove(place, Cause::Deleted, reserved, quota));
                Outcome::Stored
            }),
        };
        Ok(match (outcome, gate.overwritten, offered) {
            (Outcome::Refused, None, _) => gate.refusal,
            (Outcome::Refused, Some(_), None) => Swapped::Done(Outcome::Stored),
            (Outcome::Refused, Some(write), Some(entry)) => {
                self.count_as_made_before(write, entry, quota)
            }
            (outcome, ..) => Swapped::Done(outcome),
        })
    }

    /// Applies the visible effects that storing `entry` just before the blind `write` would have
    /// had.
    #[cold]
    fn count_as_made_before(
        &self,
        write: Overwritten<S>,
        entry: NewEntry<S>,
        quota: &mut Quota<S>,
    ) -> Swapped {
        let is_covered = write.covers(&entry);
        let size = self.size_of(entry.payload.as_ref(), entry.tags.as_ref());
        match entry.payload.zip(size) {
            None => {
                self.count(Incident::TooLarge, 1);
                Swapped::Done(Outcome::TooLarge)
            }
            Some((payload, size)) if is_covered => {
                self.notify(Notice { cause: write.cause, payload }, size, quota);
                Swapped::Done(Outcome::Stored)
            }
            Some(_) => Swapped::Changed,
        }
    }

    /// Whether an updater has the key's turn, which other calls that read and write should wait
    /// for.
    #[inline]
    pub fn has_turn(&self, reader: Reader, key: Key) -> bool {
        self.has_had_turns.load(Relaxed)
            && self.read_shard(key.shard, reader).turns.contains_key(key.bytes)
    }

    /// Gives the key's turn to the holder of `token`, or with 0 to nobody. The host keeps the
    /// queue.
    pub fn set_turn(&self, key: Key, token: Token, owner: Owner) {
        self.has_had_turns.store(true, Relaxed);
        let turns = &mut self.lock_shard(key.shard).turns;
        match token {
            0 => turns.remove(key.bytes),
            _ => turns.insert(key.bytes.into(), Turn { token, owner, overwritten: None }),
        };
    }

    pub(super) fn collect_turns(&self, index: usize, is_alive: impl Fn(Owner) -> bool) {
        if !self.read_shard(index, Reader::GUEST).turns.is_empty() {
            self.lock_shard(index).turns.retain(|_, turn| is_alive(turn.owner));
        }
    }
}
