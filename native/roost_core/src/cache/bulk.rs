//! Removing many entries, in slices that hold no lock for long.

use crate::memory::budget::Reservation;
use crate::shard::Shard;
use crate::shard::quota::STEPS_PER_LOCK;
use crate::sync::Ordering::Relaxed;
use crate::{Bounds, Busy, Cache, Cause, Entry, Quota, Shared, Spared};

/// The work of making an empty shard and dropping the old one.
const STEPS_PER_SHARD: u64 = 4;

impl<S: Shared> Cache<S> {
    /// Repeats `step` on a shard until it gives `false`.
    pub(super) fn in_slices(
        &self,
        index: usize,
        quota: &mut Quota<S>,
        mut step: impl FnMut(&mut Shard<S>, &mut Reservation, &mut Quota<S>) -> bool,
    ) -> Result<(), Busy> {
        loop {
            let (mut shard, mut reserved) =
                (self.lock_shard(index), Reservation::new(&self.budget));
            let slice_end = quota.spent() + STEPS_PER_LOCK;
            let mut more = true;
            while more && quota.spent() < slice_end {
                more = step(&mut shard, &mut reserved, quota);
                quota.charge(1);
            }
            reserved.release();
            shard.give_way();
            self.dispose(quota);
            if !more {
                return Ok(());
            }
            quota.spend(0)?;
        }
    }

    /// Removes the entries that expired by `time`, adding their number to `count`.
    pub fn purge(&self, time: u64, count: &mut u64, quota: &mut Quota<S>) -> Result<(), Busy> {
        for index in 0..self.shards.len() {
            if self.earliest[index].load(Relaxed) <= time {
                self.in_slices(index, quota, |shard, reserved, quota| {
                    *count += u64::from(shard.expire_one(time, reserved, quota));
                    shard.table.earliest() <= time
                })?;
            }
        }
        Ok(())
    }

    /// Removes the entries that carry `tag`, and keeps loads in flight from storing any.
    pub fn delete_tag(&self, tag: &[u8], quota: &mut Quota<S>) -> Result<(), Busy> {
        self.delete_tag_sparing(tag, Spared::Nothing, quota)
    }

    pub fn delete_tag_sparing(
        &self,
        tag: &[u8],
        spared: Spared,
        quota: &mut Quota<S>,
    ) -> Result<(), Busy> {
        let tag_hash = self.hasher.hash_one(tag);
        let carries_it =
            |it: &Entry<S>| it.tags().is_some_and(|tags| tags.include(tag)) && !spared.includes(it);
        self.deleted_tags.note(tag_hash);
        for index in 0..self.shards.len() {
            let mut from = Some(0);
            self.in_slices(index, quota, |shard, reserved, quota| {
                if from == Some(0) && spared == Spared::Nothing {
                    quota.charge(shard.intents.open.len() as u64 / 16);
                    shard.intents.overtake_if(|intent| intent.tags.contains(&tag_hash));
                }
                let Some(hash) = from.and_then(|from| shard.tag_index.next_key(tag_hash, from))
                else {
                    return false;
                };
                from = hash.checked_add(1);
                while let Some((place, entry)) = shard.table.find(hash, carries_it) {
                    shard.leases.cancel(hash, entry.parts().0);
                    self.note_change(entry.parts().0);
                    let cause = self.cause_of_deleting(entry);
                    shard.note_removal_by_tag(place, tag);
                    shard.remove(place, cause, reserved, quota);
                }
                true
            })?;
        }
        Ok(())
    }

    fn cause_of_deleting(&self, entry: &Entry<S>) -> Cause {
        let is_expired = self.clock.has_passed(entry.deadline()) && !entry.is_hidden();
        if is_expired { Cause::Expired } else { Cause::Deleted }
    }

    /// Removes every entry and cancels every load. It takes time in proportion to the entries.
    pub fn clear(&self, quota: &mut Quota<S>) {
        self.remove_all(self.config.notify, quota);
    }

    /// As [`Cache::clear`], but it looks at each entry.
    pub fn clear_sparing(&self, spared: Spared, quota: &mut Quota<S>) -> Result<(), Busy> {
        self.cancel_loads();
        for index in 0..self.shards.len() {
            let mut position = 0;
            self.in_slices(index, quota, |shard, reserved, quota| {
                let Ok(start) = u32::try_from(position) else { return false };
                let (entries, end) = shard.table.rest_of_segment(start);
                let hashes: Vec<_> = entries.map(|(_, entry)| entry.hash).collect();
                quota.charge(hashes.len() as u64);
                position = end;
                for hash in hashes {
                    while let Some((place, it)) = shard.table.find(hash, |it| !spared.includes(it))
                    {
                        shard.remove(place, self.cause_of_deleting(it), reserved, quota);
                    }
                }
                true
            })?;
        }
        Ok(())
    }

    fn remove_all(&self, is_told: bool, quota: &mut Quota<S>) {
        self.void_fills();
        // Every shard is emptied before any is freed, so that readers see the effect at once.
        let emptied: Vec<_> = (0..self.shards.len()).map(|index| self.empty_out(index)).collect();
        self.is_hiding.store(false, Relaxed);
        self.compaction.forget_holes();
        quota.charge(STEPS_PER_SHARD * emptied.len() as u64);
        let held = emptied.iter().map(|shard| shard.bytes).sum();
        for entry in emptied.into_iter().flat_map(|shard| shard.table.into_entries()) {
            let bytes = entry.footprint();
            quota.charge(1 + (bytes >> 9));
            if is_told {
                self.dispose_of(self.cause_of_deleting(&entry), entry, held, quota);
            } else {
                drop(entry);
                Self::pace_freeing(bytes, quota);
            }
        }
    }

    fn empty_out(&self, index: usize) -> Shard<S> {
        let empty = self.empty_shard(index);
        let mut shard = self.lock_shard(index);
        for key in shard.turns.keys().cloned().collect::<Vec<_>>() {
            let place = shard.find(self.key(&key)).map(|(place, _)| place);
            shard.note_blind_write(place, &key, Cause::Deleted);
        }
        let mut old = std::mem::replace(&mut *shard, empty);
        shard.counts = old.counts;
        std::mem::swap(&mut shard.intents, &mut old.intents);
        shard.intents.overtake_if(|_| true);
        shard.turns = std::mem::take(&mut old.turns);
        let bytes = old.bytes + old.back_offs.charged();
        Reservation::new(&self.budget).gain(Bounds { entries: old.table.len() as u64, bytes });
        old
    }

    /// Refuses later writes, and keeps the entries. Returns whether the cache was running.
    pub fn seal(&self) -> bool {
        !self.stopped.swap(true, Relaxed)
    }

    /// Frees the entries without notices, and refuses later writes. Earlier notices stay until they
    /// are taken or closed. Returns whether this call was the one to stop it.
    pub fn stop(&self) -> bool {
        let was_running = self.seal();
        self.remove_all(false, &mut Quota::long());
        was_running
    }
}
