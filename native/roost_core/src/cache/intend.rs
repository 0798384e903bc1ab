//! Announcing a put, and making it later unless it was overtaken.

use super::write::Gate;
use crate::clock::NEVER;
use crate::shard::Shard;
use crate::shard::intent::{Intent, Transaction};
use crate::table::Place;
use crate::{Busy, Cache, Cause, Key, Lifetime, NewEntry, Outcome, Payload, Quota, Shared, Tags};

/// The intents of a node that was lost are never withdrawn. A put whose intent is gone is made.
const LONGEST_INTENT: u64 = 3_600_000;

struct IntentGate {
    transaction: Transaction,
    order: u64,
    limit: u64,
}

impl<S: Shared> Gate<S> for IntentGate {
    fn permits(&mut self, shard: &mut Shard<S>, key: Key, _old: Option<Place>) -> bool {
        let at = (key.hash, self.transaction, key.bytes.into());
        let Some(intent) = shard.intents.open.get(&at) else { return true };
        (self.order, self.limit) = (intent.order, intent.limit);
        !intent.is_overtaken
    }

    fn limit(&self) -> u64 {
        self.limit
    }

    fn take_effect(&mut self, shard: &mut Shard<S>, key: Key, old: Option<Place>) {
        shard.leases.cancel(key.hash, key.bytes);
        shard.intents.overtake(key.hash, key.bytes, self.order);
        shard.note_blind_write(old, key.bytes, Cause::Replaced);
    }
}

impl<S: Shared> Cache<S> {
    /// Returns the lifetime and the tags that `entry` would get now. `kept` holds the key's bytes.
    pub fn intend(
        &self,
        key: Key,
        kept: Payload<S>,
        entry: &NewEntry<S>,
        transaction: Transaction,
    ) -> (Lifetime, Option<Tags<S>>) {
        let (mut shard, now) = (self.lock_shard(key.shard), self.clock.now());
        let old = self.find_for_read(&shard, key).ok().map(|(_, old)| old);
        let ttl = match old.filter(|_| entry.keeps.deadline) {
            Some(old) => Lifetime::until(old.limit(), now),
            None => entry.ttl.unwrap_or(self.config.ttl),
        };
        let tags =
            entry.tags.as_ref().or(old.filter(|_| entry.keeps.tags).and_then(|it| it.tags()));
        let (hashes, tags) = (self.tag_hashes(tags), tags.cloned());
        shard.intents.latest += 1;
        let intent = Intent {
            key: kept,
            order: shard.intents.latest,
            made_at: now,
            limit: ttl.end(now),
            tags: hashes,
            is_overtaken: false,
        };
        shard.intents.open.insert((key.hash, transaction, key.bytes.into()), intent);
        (ttl, tags)
    }

    /// Makes the put that was intended. It is `Refused` if it was overtaken.
    pub fn put_intended(
        &self,
        key: Key,
        entry: NewEntry<S>,
        transaction: Transaction,
        quota: &mut Quota<S>,
    ) -> Result<Outcome, Busy> {
        let mut gate = IntentGate { transaction, order: u64::MAX, limit: NEVER };
        let outcome = self.write(key, entry, &mut gate, quota)?;
        self.withdraw(key, transaction);
        Ok(outcome)
    }

    pub fn withdraw(&self, key: Key, transaction: Transaction) {
        let at = (key.hash, transaction, key.bytes.into());
        let intent = self.lock_shard(key.shard).intents.open.remove(&at);
        drop(intent);
    }

    pub(super) fn collect_intents(&self, index: usize) {
        if !self.read_shard(index, crate::Reader::GUEST).intents.open.is_empty() {
            let oldest = self.clock.now().saturating_sub(LONGEST_INTENT);
            self.lock_shard(index).intents.open.retain(|_, intent| intent.made_at > oldest);
        }
    }
}
