//! One part of the key space: its entries, and everything that has to change with them.

use std::sync::atomic::Ordering::Relaxed;

use ahash::RandomState;

use crate::back_off::BackOffs;
use crate::budget::Claim;
use crate::holes::SizeChanges;
use crate::lease::Leases;
use crate::policy::{Arrival, Order, Policy};
use crate::prefetch::prefetch_end;
use crate::table::{Place, Table};
use crate::tags::TagIndex;
use crate::{Bounds, Cause, Entry, Key, Shared, Tags, Turn};

/// Changing a large tag index waits for memory several times.
const STEPS_PER_TAG: u64 = 3;

#[derive(Clone, Copy, Default)]
pub(crate) struct Counts {
    pub evictions: u64,
    pub expirations: u64,
    pub loads: u64,
    pub load_failures: u64,
    pub shared_loads: u64,
    pub load_micros: u64,
}

#[repr(C)]
pub(crate) struct Shard<S> {
    pub table: Table<S>,
    /// What the entries are charged, together.
    pub bytes: u64,
    bookkeeping: u64,
    pub size_changes: SizeChanges,
    pub back_offs: BackOffs,
    pub counts: Counts,
    pub leases: Leases<S>,
    pub order: Order,
    pub tag_index: TagIndex,
    hasher: RandomState,
}

impl<S: Shared> Shard<S> {
    pub fn new(order: Order, bookkeeping: u64, hasher: RandomState) -> Shard<S> {
        Shard {
            table: Table::new(),
            bytes: 0,
            bookkeeping,
            size_changes: SizeChanges::default(),
            back_offs: BackOffs::default(),
            counts: Counts::default(),
            leases: Leases::new(),
            order,
            tag_index: TagIndex::default(),
            hasher,
        }
    }

    #[inline(always)]
    pub fn find(&self, key: Key) -> Option<(Place, &Entry<S>)> {
        self.table.find(
            key.hash,
            #[inline(always)]
            |entry| {
                let (stored_key, value) = entry.parts();
                prefetch_end(value);
                key.matches(stored_key)
            },
        )
    }

    /// Asks for the memory that storing a new key will touch.
    #[inline]
    pub fn expect(&mut self, key: Key) {
        self.order.adaptive.expect(key.hash);
        self.table.prefetch_vacancy(key.hash);
    }

    /// The bytes charged for `entry`.
    #[inline]
    pub fn size_of(&self, entry: &Entry<S>) -> u64 {
        self.bookkeeping + entry.footprint()
    }

    /// Stores `entry`, in place of `old` if given. The claim must hold the room it adds.
    #[inline(always)]
    pub fn store(
        &mut self,
        mut entry: Entry<S>,
        old: Option<Place>,
        arrival: Arrival,
        claim: &mut Claim,
        turn: &mut Turn<S>,
    ) {
        self.for_each_tag(&entry, TagIndex::add, turn);
        self.bytes += arrival.size;
        self.size_changes.taken(arrival.size - self.bookkeeping);
        if let Some(place) = old {
            let mark = self.table.get(place).mark.load(Relaxed);
            *entry.mark.get_mut() = self.order.rewrite(mark, arrival);
            let old = self.table.modify(place, |slot| std::mem::replace(slot, entry));
            self.account_for(old, Cause::Replaced, claim, turn);
            self.order.adaptive.rewritten(&self.table);
        } else {
            *entry.mark.get_mut() = self.order.admit(arrival, &self.table);
            self.table.insert(entry);
        }
        claim.spend(Bounds { entries: 1, bytes: arrival.size });
    }

    /// Removes an entry; its room goes to `claim`.
    #[inline]
    pub fn remove(&mut self, place: Place, cause: Cause, claim: &mut Claim, turn: &mut Turn<S>) {
        let entry = self.table.remove(place);
        entry.prefetch_block();
        self.order.forget(&entry, self.size_of(&entry), cause, &self.table);
        self.counts.evictions += u64::from(cause == Cause::Evicted);
        self.counts.expirations += u64::from(cause == Cause::Expired);
        self.account_for(entry, cause, claim, turn);
    }

    #[inline(always)]
    fn account_for(&mut self, gone: Entry<S>, cause: Cause, claim: &mut Claim, turn: &mut Turn<S>) {
        self.for_each_tag(&gone, TagIndex::remove, turn);
        let bytes = self.size_of(&gone);
        self.bytes -= bytes;
        self.size_changes.freed(bytes - self.bookkeeping);
        self.back_offs.end(gone.hash, claim);
        claim.gain(Bounds { entries: 1, bytes });
        // A large entry takes long to free, so it counts as several steps.
        turn.charge(bytes.min(1 << 16) >> 9);
        turn.removed.push((cause, gone));
    }

    #[inline]
    fn for_each_tag(
        &mut self,
        entry: &Entry<S>,
        change: fn(&mut TagIndex, u64, u32),
        turn: &mut Turn<S>,
    ) {
        if let Some(tags) = entry.tags() {
            for tag in tags.iter() {
                change(&mut self.tag_index, self.hasher.hash_one(tag), entry.hash);
                turn.charge(STEPS_PER_TAG);
            }
        }
    }

    /// One small step towards removing what expired by `now`. Says whether an entry left.
    pub fn expire_one(&mut self, now: u64, claim: &mut Claim, turn: &mut Turn<S>) -> bool {
        let expired = self.table.find_expired(now);
        expired.map(|place| self.remove(place, Cause::Expired, claim, turn)).is_some()
    }

    /// Evicts the policy's victim, unless a look at other shards may find a much better one.
    #[inline(always)]
    pub fn evict_one(
        &mut self,
        spared: Option<Place>,
        claim: &mut Claim,
        turn: &mut Turn<S>,
    ) -> bool {
        let victim = self.order.sure_victim(&self.table, spared);
        victim.map(|place| self.remove(place, Cause::Evicted, claim, turn)).is_some()
    }

    pub fn check_invariants(&self) {
        self.table.check_invariants();
        assert_eq!(self.table.entries().map(|entry| self.size_of(entry)).sum::<u64>(), self.bytes);
        let mut expected = TagIndex::default();
        for entry in self.table.entries() {
            for tag in entry.tags().into_iter().flat_map(Tags::iter) {
                expected.add(self.hasher.hash_one(tag), entry.hash);
            }
        }
        assert_eq!(self.tag_index, expected, "the tag index mirrors the entries");
    }
}
