//! A small open-addressed table, quick to rebuild at any size.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::group::{Group, SLOTS, label, preferred_slot};
use crate::clock::NEVER;
use crate::memory::prefetch::{prefetch, prefetch_line};
use crate::{Entry, Shared};

/// Entries per group of 15 slots. The range is narrow so that memory per entry is steady.
const MOST_PER_GROUP: usize = 12;
const REBUILT_PER_GROUP: usize = 10;
const LEAST_PER_GROUP: usize = 8;

pub struct Segment<S> {
    groups: Box<[Group]>,
    slots: Box<[Option<Entry<S>>]>,
    /// For each group, a time before which none of its entries expires.
    earliest: Box<[AtomicU64]>,
    len: usize,
}

impl<S: Shared> Segment<S> {
    pub fn with_room_for(entries: usize) -> Segment<S> {
        let groups = entries.div_ceil(REBUILT_PER_GROUP);
        Segment {
            groups: vec![Group::default(); groups].into(),
            slots: (0..groups * SLOTS).map(|_| None).collect(),
            earliest: (0..groups).map(|_| NEVER.into()).collect(),
            len: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.groups.len() as u64) >> 32) as usize
    }

    #[inline]
    fn after(&self, group: usize) -> usize {
        if group + 1 == self.groups.len() { 0 } else { group + 1 }
    }

    pub fn group_count(&self) -> usize {
        self.groups.len()
    }

    #[inline]
    pub fn get(&self, slot: usize) -> &Entry<S> {
        self.slots[slot].as_ref().expect("an occupied slot")
    }

    #[inline]
    pub fn get_mut(&mut self, slot: usize) -> &mut Entry<S> {
        self.slots[slot].as_mut().expect("an occupied slot")
    }

    #[inline(always)]
    pub fn find(
        &self,
        hash: u32,
        mut is_it: impl FnMut(&Entry<S>) -> bool,
    ) -> Option<(usize, &Entry<S>)> {
        let mut at = self.home(hash);
        let likely = self.slots.as_ptr().wrapping_add(at * SLOTS + preferred_slot(hash));
        prefetch_line(likely.cast());
        prefetch_line(likely.wrapping_add(2).cast());
        for _ in 0..self.groups.len() {
            let group = &self.groups[at];
            for offset in group.matching(label(hash)) {
                let slot = at * SLOTS + offset;
                let entry = self.get(slot);
                if entry.hash == hash && is_it(entry) {
                    return Some((slot, entry));
                }
            }
            if !group.has_overflowed() {
                break;
            }
            at = self.after(at);
        }
        None
    }

    #[inline]
    pub fn in_group(&self, group: usize) -> impl Iterator<Item = (usize, &Entry<S>)> {
        let slots = self.groups[group].occupied().map(move |offset| group * SLOTS + offset);
        slots.map(|slot| (slot, self.get(slot)))
    }

    #[inline]
    pub fn prefetch_group(&self, group: usize) {
        if let Some(slots) = self.slots.get(group * SLOTS..(group + 1) * SLOTS) {
            prefetch(&self.groups[group]);
            prefetch(slots);
        }
    }

    #[inline]
    pub fn prefetch_vacancy(&self, hash: u32) {
        let home = self.home(hash);
        if let Some(offset) = self.groups.get(home).and_then(|group| group.vacancy_for(hash)) {
            prefetch(&self.slots[home * SLOTS + offset]);
            prefetch(&self.earliest[home]);
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry<S>> {
        self.slots.iter().flatten()
    }

    pub fn into_entries(self) -> impl Iterator<Item = Entry<S>> {
        self.slots.into_iter().flatten()
    }

    #[inline(always)]
    pub fn insert(&mut self, entry: Entry<S>) {
        if self.len >= self.groups.len() * MOST_PER_GROUP {
            self.rebuild(self.len + 1);
        }
        self.place(entry);
    }

    #[inline(always)]
    fn place(&mut self, entry: Entry<S>) {
        let mut at = self.home(entry.hash);
        let offset = loop {
            if let Some(offset) = self.groups[at].vacancy_for(entry.hash) {
                break offset;
            }
            self.groups[at].count_overflow(1);
            at = self.after(at);
        };
        self.groups[at].occupy(offset, label(entry.hash));
        self.note_deadline(at * SLOTS, entry.deadline());
        // The slot is empty; not looking saves waiting for its cache line.
        std::mem::forget(self.slots[at * SLOTS + offset].replace(entry));
        self.len += 1;
    }

    #[inline(always)]
    pub fn remove(&mut self, slot: usize) -> Entry<S> {
        let entry = self.slots[slot].take().expect("an occupied slot");
        self.groups[slot / SLOTS].vacate(slot % SLOTS);
        let mut at = self.home(entry.hash);
        while at != slot / SLOTS {
            self.groups[at].count_overflow(-1);
            at = self.after(at);
        }
        self.len -= 1;
        self.forget_deadline(slot, entry.deadline());
        // One spare group keeps a small segment from rebuilding at every other write.
        if self.len < self.groups.len().saturating_sub(2) * LEAST_PER_GROUP {
            self.rebuild(self.len);
        }
        entry
    }

    /// Returns the slot to go on from, or `None` once the segment itself has moved too.
    pub fn relocate(&mut self, from: usize, bytes: &mut u64) -> Option<usize> {
        for (slot, entry) in self.slots.iter_mut().enumerate().skip(from) {
            if *bytes == 0 {
                return Some(slot);
            }
            *bytes = bytes.saturating_sub(entry.as_mut().map_or(0, Entry::relocate));
        }
        *bytes = bytes.saturating_sub(size_of_val(&*self.slots) as u64);
        self.rebuild(self.len);
        None
    }

    #[cold]
    fn rebuild(&mut self, entries: usize) {
        let old = std::mem::replace(self, Segment::with_room_for(entries));
        old.into_entries().for_each(|entry| self.place(entry));
    }

    #[inline]
    pub fn note_deadline(&mut self, slot: usize, deadline: u64) {
        if deadline != NEVER {
            let earliest = self.earliest[slot / SLOTS].get_mut();
            *earliest = deadline.min(*earliest);
        }
    }

    /// Raises a group's bound if `former`, a deadline that no longer applies, was holding it down.
    /// Readers may race on it: they only extend deadlines, so whichever bound stays is low enough.
    #[inline]
    pub fn forget_deadline(&self, slot: usize, former: u64) {
        if former != NEVER && former <= self.earliest[slot / SLOTS].load(Relaxed) {
            let deadlines = self.in_group(slot / SLOTS).map(|(_, entry)| entry.deadline());
            self.earliest[slot / SLOTS].store(deadlines.min().unwrap_or(NEVER), Relaxed);
        }
    }

    pub fn earliest(&self) -> u64 {
        self.earliest.iter().map(|it| it.load(Relaxed)).min().unwrap_or(NEVER)
    }

    /// Searches the first group that is due: gives an expired slot, or corrects the group's bound.
    pub fn find_expired(&mut self, now: u64) -> Option<usize> {
        let group = self.earliest.iter().position(|earliest| earliest.load(Relaxed) <= now)?;
        let (mut expired, mut earliest_other) = (None, NEVER);
        for (slot, entry) in self.in_group(group) {
            match entry.deadline() {
                deadline if deadline <= now && expired.is_none() => expired = Some(slot),
                deadline => earliest_other = earliest_other.min(deadline),
            }
        }
        *self.earliest[group].get_mut() = earliest_other;
        expired
    }

    pub fn check_invariants(&self) {
        assert_eq!(self.entries().count(), self.len);
        for group in 0..self.groups.len() {
            for (slot, entry) in self.in_group(group) {
                let found = self.find(entry.hash, |other| std::ptr::eq(other, entry));
                assert_eq!(found.map(|(slot, _)| slot), Some(slot), "an entry can be found");
                assert!(
                    self.earliest[group].load(Relaxed) <= entry.deadline(),
                    "a group's bound holds"
                );
            }
        }
    }
}
