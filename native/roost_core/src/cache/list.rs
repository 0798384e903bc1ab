//! Walking over the entries without counting as a use.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use crate::policy::{Policy, Standing};
use crate::{Cache, Entry, Key, Kind, Lifetime, Payload, Reader, Score, Shared, Tags, Tier};

/// A batch ends with the entry that takes it past this.
const BATCH_BYTES: u64 = 256 << 10;

/// The estimated memory of a lease whose key has up to a few hundred bytes.
const LEASE_BYTES: u64 = 512;

/// An entry with all that a snapshot keeps of it.
pub struct Listed<S> {
    pub payload: Payload<S>,
    pub tags: Option<Tags<S>>,
    /// What is left of the lifetime that no read extends.
    pub ttl: Lifetime,
    /// What is left until it expires for want of a read.
    pub idle: Lifetime,
    pub kind: Kind,
    pub age: u64,
    pub uses: u64,
}

impl<S: Shared> Listed<S> {
    fn of(entry: &Entry<S>, standing: Standing, now: u64) -> Listed<S> {
        Listed {
            payload: entry.to_payload(),
            tags: entry.tags().cloned(),
            ttl: Lifetime::until(entry.limit(), now),
            idle: match entry.deadline() < entry.limit() {
                true => Lifetime::until(entry.deadline(), now),
                false => Lifetime::Forever,
            },
            kind: entry.kind(),
            age: now.saturating_sub(entry.written()),
            uses: standing.uses,
        }
    }
}

pub struct Ranked<S> {
    pub payload: Payload<S>,
    pub score: Score,
    pub tier: Option<Tier>,
}

/// A scan of all entries that starts at any cursor, and wraps around until it reaches that cursor
/// again.
pub struct Scan<'c, S> {
    cache: &'c Cache<S>,
    start: u64,
    cursor: u64,
    has_wrapped: bool,
}

impl<S: Shared> Scan<'_, S> {
    /// The payloads in the next batch whose value and block pass `test`, which runs under a lock.
    pub fn next_batch(&mut self, test: fn(&[u8], Option<&S>) -> bool) -> Option<Vec<Payload<S>>> {
        if self.has_wrapped && self.cursor >= self.start {
            return None;
        }
        let mut batch = Vec::new();
        let next = self.cache.walk(self.cursor, |entry, _| {
            batch.extend(test(entry.parts().1, entry.shared()).then(|| entry.to_payload()));
        });
        self.cursor = next.unwrap_or(0);
        if next.is_none() && std::mem::replace(&mut self.has_wrapped, true) {
            self.start = 0;
        }
        Some(batch)
    }

    /// Where a later scan can go on from.
    pub fn cursor(&self) -> u64 {
        self.cursor
    }
}

impl<S: Shared> Cache<S> {
    pub fn scan(&self, start: u64) -> Scan<'_, S> {
        Scan { cache: self, start, cursor: start, has_wrapped: false }
    }

    /// Visits a batch of live entries from `cursor`, which starts at 0. Returns the next cursor.
    pub(super) fn walk(
        &self,
        cursor: u64,
        mut visit: impl FnMut(&Entry<S>, Standing),
    ) -> Option<u64> {
        let index = (cursor >> 32) as usize;
        if index >= self.shards.len() {
            return None;
        }
        let shard = self.lock_shard(index);
        let now = self.clock.now();
        let (entries, mut end) = shard.table.rest_of_segment(cursor as u32);
        let mut entries: Vec<_> = entries.filter(|(_, entry)| entry.deadline() > now).collect();
        entries.sort_unstable_by_key(|&(position, _)| position);
        let mut bytes = 0;
        for together in entries.chunk_by(|a, b| a.0 == b.0) {
            if bytes >= BATCH_BYTES {
                end = together[0].0.into();
                break;
            }
            for (_, entry) in together {
                bytes += entry.footprint();
                visit(entry, shard.order.standing(entry.mark.load(Relaxed)));
            }
        }
        shard.give_way();
        let next = ((index as u64) << 32) + end;
        (next >> 32 < self.shards.len() as u64).then_some(next)
    }

    /// Visits the block of each live entry that has one. `visit` runs under a shard's lock.
    pub fn for_each_block(&self, mut visit: impl FnMut(&S)) {
        let mut cursor = Some(0);
        while let Some(at) = cursor {
            cursor = self.walk(at, |entry, _| entry.shared().into_iter().for_each(&mut visit));
        }
    }

    /// A bounded batch of entries from `cursor`, which starts at 0, and the next cursor. An entry
    /// that is there throughout a walk is in exactly one batch.
    pub fn list(&self, cursor: u64) -> (Vec<Listed<S>>, Option<u64>) {
        let (mut batch, now) = (Vec::new(), self.clock.now());
        let next = self.walk(cursor, |entry, standing| {
            batch.push(Listed::of(entry, standing, now));
        });
        (batch, next)
    }

    pub fn list_one(&self, key: Key) -> Option<Listed<S>> {
        let shard = self.lock_shard(key.shard);
        let (_, entry) = self.find_for_read(&shard, key).ok()?;
        Some(Listed::of(entry, shard.order.standing(entry.mark.load(Relaxed)), self.clock.now()))
    }

    /// The `count` most valued entries, best first. It looks at every entry.
    pub fn top(&self, count: usize) -> Vec<Ranked<S>> {
        let (mut best, mut seen, mut cursor) = (BTreeMap::new(), 0u64, Some(0));
        while let Some(at) = cursor {
            cursor = self.walk(at, |entry, Standing { tier, score, tiebreak, .. }| {
                let order = match score {
                    Score::Count(count) => count,
                    Score::Rank(rank) => rank.max(0.0).to_bits().into(),
                };
                seen += 1;
                let rank = Reverse((tier, order, tiebreak, seen));
                if best.len() < count || best.last_key_value().is_some_and(|(last, _)| rank < *last)
                {
                    best.insert(rank, Ranked { payload: entry.to_payload(), score, tier });
                }
                if best.len() > count {
                    best.pop_last();
                }
            });
        }
        best.into_values().collect()
    }

    /// About the memory of the histories and leases, which may outlast all entries.
    pub fn uncharged_bytes(&self) -> u64 {
        let of_shard = |index| {
            let shard = self.read_shard(index, Reader::GUEST);
            shard.order.adaptive.history_bytes() + LEASE_BYTES * shard.leases.held.len() as u64
        };
        (0..self.shards.len()).map(of_shard).sum()
    }

    /// The keys that are being loaded, or that a transaction is about to put.
    pub fn leased_keys(&self) -> Vec<Payload<S>> {
        let of_shard = |index| {
            let shard = self.read_shard(index, Reader::GUEST);
            let intended = shard.intents.open.values().map(|intent| &intent.key);
            let leased = shard.leases.held.values().map(|lease| &lease.key);
            leased.chain(intended).cloned().collect::<Vec<_>>()
        };
        (0..self.shards.len()).flat_map(of_shard).collect()
    }

    /// Whether it has a lease, a turn or a fill, whose owner may die.
    pub fn has_owners(&self) -> bool {
        self.fills.are_open()
            || (0..self.shards.len()).any(|index| {
                let shard = self.read_shard(index, Reader::GUEST);
                !shard.leases.held.is_empty() || !shard.turns.is_empty()
            })
    }

    pub fn lease_count(&self) -> usize {
        let held = |index| self.read_shard(index, Reader::GUEST).leases.held.len();
        (0..self.shards.len()).map(held).sum()
    }
}
