//! Changing a key only if it still has the value that was read, and taking turns at that.
//!
//! An updater that keeps losing is given the key's *turn*. Other updates of the key are then refused
//! until the turn ends. Blind writes, those that do not read the key, never wait. If one replaces
//! the very value that the holder read, the holder's update counts as made just before it.

use super::write::Gate;
use crate::shard::Shard;
use crate::sync::Ordering::Relaxed;
use crate::table::Place;
use crate::{
    Busy, Cache, Cause, Entry, Key, NewEntry, Outcome, Owner, Payload, Quota, Reader, Shared,
};

/// Names one turn. An updater that has none passes 0.
pub type Token = u64;

pub(crate) struct Turn<S> {
    token: Token,
    owner: Owner,
    /// What the key held before the first blind write since the holder's last try.
    overwritten: Option<Option<Payload<S>>>,
}

/// Tests a key's value, given as its bytes and its block, or its absence.
pub type Expectation<'a, S> = &'a dyn Fn(Option<(&[u8], Option<&S>)>) -> bool;

pub struct Swap<'a, S> {
    pub expected: Expectation<'a, S>,
    /// Whether the new value keeps the old one's deadline, and its tags unless it has its own.
    pub inherits: bool,
    pub token: Token,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Swapped {
    Done(Outcome),
    Changed,
    /// It is another's turn.
    Taken,
}

struct SwapGate<'a, S> {
    swap: Swap<'a, S>,
    refusal: Swapped,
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
        let was_read = |it: Option<Payload<S>>| {
            (self.swap.expected)(it.as_ref().map(|it| (it.value(), it.shared())))
        };
        if overwritten.is_some_and(was_read) {
            self.refusal = Swapped::Done(Outcome::Stored);
        }
        false
    }

    fn inherits(&self) -> bool {
        self.swap.inherits
    }

    fn is_conditional(&self) -> bool {
        true
    }
}

impl<S: Shared> Shard<S> {
    #[inline]
    pub(super) fn note_blind_write(&mut self, old: Option<Place>, key: &[u8]) {
        if let Some(turn) = self.turns.get_mut(key) {
            turn.overwritten.get_or_insert_with(|| old.map(|it| self.table.get(it).to_payload()));
        }
    }

    pub(super) fn note_blind_removal(&mut self, place: Place) {
        if !self.turns.is_empty() {
            let key = self.table.get(place).parts().0.to_vec();
            self.note_blind_write(Some(place), &key);
        }
    }
}

impl<S: Shared> Cache<S> {
    /// The key's value for an updater, which is no use of it. `None` if it is another's turn.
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
        let mut gate = SwapGate { swap, refusal: Swapped::Changed };
        let outcome = match new_entry {
            Some(new_entry) => self.write(key, new_entry, &mut gate, quota)?,
            None => self.change_shard(key.shard, quota, |shard, reserved, quota| {
                let old = self.find_live(shard, key, reserved, quota);
                if !gate.permits(shard, key, old) {
                    return Outcome::Refused;
                }
                gate.take_effect(shard, key, old);
                old.inspect(|&place| shard.remove(place, Cause::Deleted, reserved, quota));
                Outcome::Stored
            }),
        };
        Ok(if outcome == Outcome::Refused { gate.refusal } else { Swapped::Done(outcome) })
    }

    /// Whether an updater has the key's turn, which other calls that read and write should wait for.
    #[inline]
    pub fn has_turn(&self, reader: Reader, key: Key) -> bool {
        self.has_had_turns.load(Relaxed)
            && self.read_shard(key.shard, reader).turns.contains_key(key.bytes)
    }

    /// Gives the key's turn to the holder of `token`, or with 0 to nobody. The host keeps the queue.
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
