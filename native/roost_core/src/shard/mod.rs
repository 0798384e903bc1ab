//! One part of the key space: its entries, and everything that has to change with them.

pub(crate) mod back_off;
pub(crate) mod intent;
pub(crate) mod key;
pub(crate) mod lease;
pub(crate) mod quota;
pub(crate) mod turn;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use ahash::RandomState;

use crate::Payload;
use crate::memory::budget::Reservation;
use crate::memory::holes::SizeChanges;
use crate::memory::prefetch::prefetch_end;
use crate::policy::dispatch::ShardPolicy;
use crate::policy::{Arrival, Policy};
use crate::shard::back_off::BackOffs;
use crate::shard::intent::Intents;
use crate::shard::lease::Leases;
use crate::shard::turn::Turn;
use crate::table::tags::TagIndex;
use crate::table::{Place, Table};
use crate::{Bounds, Cause, Entry, Key, Quota, Shared, Tags};

/// Changing a large tag index waits for memory several times.
const STEPS_PER_TAG: u64 = 3;

#[derive(Clone, Copy, Default)]
pub(crate) struct Counters {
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
    /// The number of entries that are packed against a template.
    pub templated: u64,
    /// The number of entries that are hidden.
    pub hidden: u64,
    bookkeeping: u64,
    pub size_changes: SizeChanges,
    pub back_offs: BackOffs,
    pub counts: Counters,
    pub leases: Leases<S>,
    pub intents: Intents<S>,
    pub turns: BTreeMap<Box<[u8]>, Turn<S>>,
    pub order: ShardPolicy,
    pub tag_index: TagIndex,
    hasher: RandomState,
}

impl<S: Shared> Shard<S> {
    pub fn new(order: ShardPolicy, bookkeeping: u64, hasher: RandomState) -> Shard<S> {
        Shard {
            table: Table::new(),
            bytes: 0,
            templated: 0,
            hidden: 0,
            bookkeeping,
            size_changes: SizeChanges::default(),
            back_offs: BackOffs::default(),
            counts: Counters::default(),
            leases: Leases::new(),
            intents: Intents::new(),
            turns: BTreeMap::new(),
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

    /// Prefetches the memory that storing a new key will touch.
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

    /// Stores `entry`, in place of `old` if given. `reserved` must hold the room it adds.
    #[inline(always)]
    pub fn store(
        &mut self,
        mut entry: Entry<S>,
        old: Option<Place>,
        arrival: Arrival,
        reserved: &mut Reservation,
        quota: &mut Quota<S>,
    ) {
        self.for_each_tag(&entry, TagIndex::add, quota);
        self.bytes += arrival.size;
        self.templated += u64::from(entry.is_templated());
        self.size_changes.taken(arrival.size - self.bookkeeping);
        if let Some(place) = old {
            let mark = self.table.get(place).mark.load(Relaxed);
            *entry.mark.get_mut() = self.order.rewrite(mark, arrival);
            let old = self.table.modify(place, |slot| std::mem::replace(slot, entry));
            self.account_for(old, Cause::Replaced, reserved, quota);
            self.order.adaptive.rewritten(&self.table);
        } else {
            *entry.mark.get_mut() = self.order.admit(arrival, &self.table);
            self.table.insert(entry);
        }
        reserved.spend(Bounds { entries: 1, bytes: arrival.size });
    }

    /// Gives an entry another payload, and gives back the one that it had.
    pub fn reshape(&mut self, place: Place, new: Payload<S>) -> Payload<S> {
        self.bytes += new.footprint();
        self.templated += u64::from(new.is_templated());
        self.size_changes.freed(self.table.get(place).footprint());
        let old = self.table.modify(place, |entry| entry.replace_payload(new));
        self.size_changes.taken(self.table.get(place).footprint());
        self.bytes -= old.footprint();
        self.templated -= u64::from(old.is_templated());
        old
    }

    /// Removes an entry; its room goes to `reserved`.
    #[inline]
    pub fn remove(
        &mut self,
        place: Place,
        cause: Cause,
        reserved: &mut Reservation,
        quota: &mut Quota<S>,
    ) {
        let entry = self.table.remove(place);
        entry.prefetch_block();
        let cause = if entry.is_hidden() { Cause::Deleted } else { cause };
        self.hidden -= u64::from(entry.is_hidden());
        self.order.forget(&entry, self.size_of(&entry), cause, &self.table);
        self.counts.evictions += u64::from(cause == Cause::Evicted);
        self.counts.expirations += u64::from(cause == Cause::Expired);
        self.account_for(entry, cause, reserved, quota);
    }

    #[inline(always)]
    fn account_for(
        &mut self,
        gone: Entry<S>,
        cause: Cause,
        reserved: &mut Reservation,
        quota: &mut Quota<S>,
    ) {
        self.for_each_tag(&gone, TagIndex::remove, quota);
        let bytes = self.size_of(&gone);
        self.bytes -= bytes;
        self.templated -= u64::from(gone.is_templated());
        self.size_changes.freed(bytes - self.bookkeeping);
        self.back_offs.end(gone.hash, reserved);
        reserved.gain(Bounds { entries: 1, bytes });
        // A large entry takes long to free, so it counts as several steps.
        quota.charge(bytes.min(1 << 16) >> 9);
        quota.removed.push((cause, gone));
    }

    #[inline]
    fn for_each_tag(
        &mut self,
        entry: &Entry<S>,
        change: fn(&mut TagIndex, u64, u32),
        quota: &mut Quota<S>,
    ) {
        if let Some(tags) = entry.tags() {
            for tag in tags.iter() {
                change(&mut self.tag_index, self.hasher.hash_one(tag), entry.hash);
                quota.charge(STEPS_PER_TAG);
            }
        }
    }

    /// One small step towards removing what expired by `now`. Returns whether an entry left.
    pub fn expire_one(
        &mut self,
        now: u64,
        reserved: &mut Reservation,
        quota: &mut Quota<S>,
    ) -> bool {
        let expired = self.table.find_expired(now);
        expired.map(|place| self.remove(place, Cause::Expired, reserved, quota)).is_some()
    }

    /// Evicts the policy's victim, unless a look at other shards may find a much better one.
    #[inline(always)]
    pub fn evict_one(
        &mut self,
        spared: Option<Place>,
        reserved: &mut Reservation,
        quota: &mut Quota<S>,
    ) -> bool {
        let victim = self.order.sure_victim(&self.table, spared);
        victim.map(|place| self.remove(place, Cause::Evicted, reserved, quota)).is_some()
    }

    pub fn check_invariants(&self) {
        self.table.check_invariants();
        assert_eq!(self.table.entries().map(|entry| self.size_of(entry)).sum::<u64>(), self.bytes);
        assert_eq!(
            self.table.entries().filter(|it| it.is_templated()).count() as u64,
            self.templated
        );
        assert_eq!(self.table.entries().filter(|it| it.is_hidden()).count() as u64, self.hidden);
        let mut expected = TagIndex::default();
        for entry in self.table.entries() {
            for tag in entry.tags().into_iter().flat_map(Tags::iter) {
                expected.add(self.hasher.hash_one(tag), entry.hash);
            }
        }
        assert_eq!(self.tag_index, expected, "the tag index mirrors the entries");
    }
}
