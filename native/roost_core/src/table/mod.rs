//! A hash table that never rehashes more than one small segment at a time.
//!
//! The low bits of a hash pick the segment, by linear hashing: as the table grows, segments split
//! in turn, and as it shrinks they merge. Each segment sizes itself to its entries.

pub(crate) mod entry;
mod expiry;
mod group;
mod segment;
pub(crate) mod tags;

use crate::table::expiry::EarliestTree;
use crate::{Entry, Shared};
use segment::Segment;

/// The mean entries per segment at which one splits, and at which two merge.
const SPLIT_AT: usize = 512;
const MERGE_AT: usize = 192;

/// Where an entry is. Any insertion or removal may move entries, and so ends its validity.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) struct Place {
    segment: u32,
    slot: u32,
}

impl Place {
    #[inline]
    fn new(segment: usize, slot: usize) -> Place {
        Place { segment: segment as u32, slot: slot as u32 }
    }
}

#[repr(C)]
pub(crate) struct Table<S> {
    segments: Vec<Segment<S>>,
    /// One less than the number of segments, rounded up to all ones.
    mask: usize,
    len: usize,
    expiry: EarliestTree,
}

impl<S: Shared> Table<S> {
    pub fn new() -> Table<S> {
        let segments = vec![Segment::with_room_for(0)];
        Table { segments, mask: 0, len: 0, expiry: EarliestTree::default() }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    fn segment_of(&self, hash: u32) -> usize {
        let index = hash as usize & self.mask;
        std::hint::select_unpredictable(index < self.segments.len(), index, index & self.mask >> 1)
    }

    #[inline(always)]
    pub fn find(
        &self,
        hash: u32,
        is_it: impl FnMut(&Entry<S>) -> bool,
    ) -> Option<(Place, &Entry<S>)> {
        let segment = self.segment_of(hash);
        let (slot, entry) = self.segments[segment].find(hash, is_it)?;
        Some((Place::new(segment, slot), entry))
    }

    #[inline]
    pub fn get(&self, place: Place) -> &Entry<S> {
        self.segments[place.segment as usize].get(place.slot as usize)
    }

    /// Changes an entry in place; its hash must stay the same.
    #[inline]
    pub fn modify<R>(&mut self, place: Place, change: impl FnOnce(&mut Entry<S>) -> R) -> R {
        let segment = &mut self.segments[place.segment as usize];
        let entry = segment.get_mut(place.slot as usize);
        let before = entry.deadline();
        let result = change(entry);
        let deadline = entry.deadline();
        if deadline < before {
            segment.note_deadline(place.slot as usize, deadline);
            self.expiry.lower(place.segment as usize, deadline);
        } else if deadline > before {
            segment.forget_deadline(place.slot as usize, before);
        }
        result
    }

    /// Moves the deadline of the entry at `place` later. Safe beside other readers.
    #[inline]
    pub fn extend(&self, place: Place, entry: &Entry<S>, deadline: u64) {
        if let Some(former) = entry.extend(deadline) {
            self.segments[place.segment as usize].forget_deadline(place.slot as usize, former);
        }
    }

    #[inline(always)]
    pub fn insert(&mut self, entry: Entry<S>) {
        let segment = self.segment_of(entry.hash);
        self.expiry.lower(segment, entry.deadline());
        self.segments[segment].insert(entry);
        self.len += 1;
        if self.len > self.segments.len() * SPLIT_AT {
            self.split();
        }
    }

    #[inline(always)]
    pub fn remove(&mut self, place: Place) -> Entry<S> {
        let entry = self.segments[place.segment as usize].remove(place.slot as usize);
        self.len -= 1;
        if self.len < (self.segments.len() - 1) * MERGE_AT {
            self.merge();
        }
        entry
    }

    #[cold]
    fn split(&mut self) {
        let new = self.segments.len();
        let bit = 1 << new.ilog2();
        let old = new - bit;
        let moves = |entry: &Entry<S>| entry.hash as usize & bit != 0;
        let moving = self.segments[old].entries().filter(|entry| moves(entry)).count();
        let staying = Segment::with_room_for(self.segments[old].len() - moving);
        self.segments.push(Segment::with_room_for(moving));
        self.mask = 2 * bit - 1;
        for entry in std::mem::replace(&mut self.segments[old], staying).into_entries() {
            self.segments[if moves(&entry) { new } else { old }].insert(entry);
        }
        self.refresh_earliest(old);
        self.refresh_earliest(new);
    }

    #[cold]
    fn merge(&mut self) {
        let gone = self.segments.pop().expect("two segments");
        let last = self.segments.len();
        let into = last - (1 << last.ilog2());
        self.mask = last.next_power_of_two() - 1;
        let merged = Segment::with_room_for(self.segments[into].len() + gone.len());
        let kept = std::mem::replace(&mut self.segments[into], merged);
        for entry in kept.into_entries().chain(gone.into_entries()) {
            self.segments[into].insert(entry);
        }
        if last * 4 < self.segments.capacity() {
            self.segments.shrink_to(last * 2);
        }
        self.expiry.pop(last);
        self.refresh_earliest(into);
    }

    fn refresh_earliest(&mut self, segment: usize) {
        self.expiry.set(segment, self.segments[segment].earliest());
    }

    /// A time before which no entry expires.
    #[inline]
    pub fn earliest(&self) -> u64 {
        self.expiry.earliest()
    }

    /// One small step of the search for entries that expired by `now`. The caller must remove
    /// the entry found, and go on until [`Table::earliest`] is after `now`.
    pub fn find_expired(&mut self, now: u64) -> Option<Place> {
        let segment = self.expiry.due(now)?;
        let slot = self.segments[segment].find_expired(now);
        self.refresh_earliest(segment);
        slot.map(|slot| Place::new(segment, slot))
    }

    /// Visits whole groups, from the one that `position` hashes to, until at least `count`
    /// entries or all have been seen. A random position gives a fair sample.
    #[inline(always)]
    pub fn sample(&self, position: u32, count: usize, mut visit: impl FnMut(Place, &Entry<S>)) {
        let mut index = self.segment_of(position);
        let mut group = self.segments[index].home(position);
        let mut left = count.min(self.len);
        while left > 0 {
            let segment = &self.segments[index];
            if group >= segment.group_count() {
                (index, group) = ((index + 1) % self.segments.len(), 0);
                continue;
            }
            for (slot, entry) in segment.in_group(group) {
                visit(Place::new(index, slot), entry);
                left = left.saturating_sub(1);
            }
            group += 1;
        }
    }

    /// Prefetches the memory of the first two groups of a sample.
    #[inline]
    pub fn prefetch_sample(&self, position: u32) {
        let segment = &self.segments[self.segment_of(position)];
        segment.prefetch_group(segment.home(position));
        segment.prefetch_group(segment.home(position) + 1);
    }

    /// Prefetches the memory that inserting a key will touch.
    #[inline]
    pub fn prefetch_vacancy(&self, hash: u32) {
        self.segments[self.segment_of(hash)].prefetch_vacancy(hash);
    }

    /// The entries from `position` to the end of its segment, each with its own position, and
    /// the position after them. Positions are hashes read backwards: in that order a segment is
    /// one range however it splits or merges, so a walk meets every lasting entry exactly once.
    pub fn rest_of_segment(&self, position: u32) -> (impl Iterator<Item = (u32, &Entry<S>)>, u64) {
        let index = self.segment_of(position.reverse_bits());
        let is_split = index | self.mask.div_ceil(2) < self.segments.len();
        let depth = self.mask.count_ones() - u32::from(!is_split);
        let end = (u64::from(position) | ((1 << (32 - depth)) - 1)) + 1;
        let entries = self.segments[index].entries().map(|e| (e.hash.reverse_bits(), e));
        (entries.filter(move |&(at, _)| at >= position), end)
    }

    /// Copies about `bytes` of entries to new blocks, from `position`, which starts at 0. Returns
    /// the next position. Entries that move meanwhile may be missed.
    pub fn relocate(&mut self, mut position: u64, mut bytes: u64) -> Option<u64> {
        while bytes > 0 {
            let (index, slot) = (position >> 16, position & 0xffff);
            let next = self.segments.get_mut(index as usize)?.relocate(slot as usize, &mut bytes);
            position = next.map_or((index + 1) << 16, |slot| index << 16 | slot as u64);
        }
        Some(position)
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry<S>> {
        self.segments.iter().flat_map(Segment::entries)
    }

    pub fn into_entries(self) -> impl Iterator<Item = Entry<S>> {
        self.segments.into_iter().flat_map(Segment::into_entries)
    }

    pub fn check_invariants(&self) {
        assert_eq!(self.segments.iter().map(Segment::len).sum::<usize>(), self.len);
        for (index, segment) in self.segments.iter().enumerate() {
            segment.check_invariants();
            for entry in segment.entries() {
                assert_eq!(self.segment_of(entry.hash), index, "an entry is in its segment");
                assert!(self.expiry.get(index) <= entry.deadline(), "a segment's bound holds");
            }
        }
    }
}
