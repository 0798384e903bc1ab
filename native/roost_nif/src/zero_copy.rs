//! Which values of a cache are published as persistent terms, and where.
//!
//! A value's block has a [`Mark`] with its place in a batch. A write makes a new block, and so
//! drops the mark. `roost_zero_copy.erl` decides when to publish and erase.

use std::collections::BTreeSet;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::*};

use parking_lot::Mutex;
use roost_core::{Cache, Payload, Quota, Shared, Tags};

/// A smaller value is rebuilt as fast as it would be found.
pub const LEAST_NODES: usize = 6;

/// Storing a persistent term holds its scheduler, about a millisecond for each megabyte. Erasing
/// one costs a scan of all processes, whatever its size.
pub const BATCH_BYTES: u64 = 8 << 20;
pub const MOST_BATCHES: usize = 64;
const INDEX_BITS: u32 = 18;
pub const BATCH_VALUES: usize = 1 << INDEX_BITS;

/// A value is worth publishing from its second read.
const HOT: u8 = 2;
/// The count of a published value that was just read. It takes four agings to reach zero.
const IN_USE: u8 = 8;
const SIZE_UNIT: u64 = 64;

/// Keys of persistent terms start here, so that no user's value can be taken for a place.
static FIRST_KEY: LazyLock<u64> =
    LazyLock::new(|| (ahash::RandomState::new().hash_one(0) >> 7) | 1 << 57);

/// The ids of the caches that the publishing process has yet to look at.
static CHANGED: Mutex<BTreeSet<u64>> = Mutex::new(BTreeSet::new());

pub fn note_change(id: u64) {
    CHANGED.lock().insert(id);
}

pub fn take_changed() -> BTreeSet<u64> {
    std::mem::take(&mut CHANGED.lock())
}

/// A batch's serial number, its slot in the cache's table, and the index of a value in it.
#[derive(Clone, Copy)]
pub struct Place(u64);

impl Place {
    pub fn index(self) -> u64 {
        self.0 % BATCH_VALUES as u64
    }

    fn batch(self) -> u64 {
        self.0 >> INDEX_BITS
    }

    pub fn slot(self) -> usize {
        self.batch() as usize % MOST_BATCHES
    }

    /// The key of its batch's persistent term.
    #[inline]
    pub fn key(self) -> u64 {
        *FIRST_KEY + self.batch()
    }

    pub fn at(self, index: usize) -> Place {
        Place(self.batch() << INDEX_BITS | index as u64)
    }
}

pub struct Mark {
    place: AtomicU64,
    /// Its size as a term, or zero if it is not to be published.
    units: u32,
    /// Recent reads. Those of a published value are counted only up to [`IN_USE`].
    reads: AtomicU8,
}

impl Mark {
    pub fn new(nodes: usize, bytes: u64) -> Mark {
        let units = u32::try_from((bytes + 8).div_ceil(SIZE_UNIT)).unwrap_or(0);
        Mark {
            place: 0.into(),
            units: if nodes < LEAST_NODES { 0 } else { units },
            reads: 0.into(),
        }
    }

    /// Takes over the place and the reads of another block of the same value.
    pub fn follow(&self, other: &Mark) {
        self.place.store(other.place.load(Relaxed), Relaxed);
        self.reads.store(other.reads.load(Relaxed), Relaxed);
    }

    pub fn bytes(&self) -> u64 {
        u64::from(self.units) * SIZE_UNIT
    }

    /// Its recent reads, which are halved if it is time to `age` them.
    pub fn reads(&self, age: bool) -> u8 {
        let reads = self.reads.load(Relaxed);
        if age && reads > 0 {
            self.reads.store(reads / 2, Relaxed);
        }
        reads
    }

    pub fn is_hot(&self) -> bool {
        self.reads.load(Relaxed) >= HOT
    }

    pub fn set(&self, place: Place) {
        self.place.store(place.0, Relaxed);
        self.reads.store(IN_USE, Relaxed);
    }
}

impl Clone for Mark {
    fn clone(&self) -> Mark {
        Mark {
            place: self.place.load(Relaxed).into(),
            units: self.units,
            reads: self.reads(false).into(),
        }
    }
}

/// How a cache's `max_bytes` is divided between its entries and its batches.
pub struct Room {
    whole: u64,
    held: u64,
    free: u64,
    /// A cache with less than this free is about to evict.
    margin: u64,
}

impl Room {
    pub fn of<S: Shared>(cache: &Cache<S>) -> Room {
        let (limit, held, used) = (cache.largest_entry(), cache.set_aside_bytes(), cache.used());
        let whole = limit.saturating_add(held);
        let mean_entry = used.bytes / used.entries.max(1);
        let margin = (whole / 32).max(2 * mean_entry);
        Room { whole, held, free: limit.saturating_sub(used.bytes), margin }
    }

    /// What batches may take even if entries are evicted for it.
    fn share(&self) -> u64 {
        self.whole / 4
    }

    fn is_full(&self) -> bool {
        self.free < self.margin
    }

    /// The bytes that more batches may take. Beyond their share, they stop well short of filling
    /// the cache, or they would have to give way at once.
    pub fn for_batches(&self) -> u64 {
        let spare = self.held.saturating_add(self.free).saturating_sub(2 * self.margin);
        spare.clamp(self.share(), self.whole / 2).saturating_sub(self.held)
    }
}

pub struct Published {
    /// By slot, the batch that marks may point into, or zero.
    batches: [AtomicU64; MOST_BATCHES],
    sizes: [AtomicU64; MOST_BATCHES],
    /// The bytes of the values that have become hot since the last review.
    pub wanted: AtomicU64,
    /// Counts the times that all was withdrawn.
    pub epoch: AtomicU64,
}

impl Published {
    pub fn new() -> Published {
        let zeroes = || std::array::from_fn(|_| AtomicU64::new(0));
        Published { batches: zeroes(), sizes: zeroes(), wanted: 0.into(), epoch: 0.into() }
    }

    #[inline]
    pub fn place_of(&self, mark: &Mark) -> Option<Place> {
        let place = Place(mark.place.load(Relaxed));
        (place.0 != 0 && self.batches[place.slot()].load(Acquire) == place.batch()).then_some(place)
    }

    /// Counts a read, and gives the value's place if it has one.
    #[inline]
    pub fn read(&self, mark: &Mark) -> Option<Place> {
        let (place, reads) = (self.place_of(mark), mark.reads.load(Relaxed));
        if place.is_some() {
            if reads < IN_USE {
                mark.reads.store(IN_USE, Relaxed);
            }
        } else if reads < u8::MAX && mark.units != 0 {
            mark.reads.store(reads + 1, Relaxed);
            if reads + 1 == HOT {
                self.wanted.fetch_add(mark.bytes(), Relaxed);
            }
        }
        place
    }

    /// The first place of a new batch, if a slot is free.
    pub fn new_batch(&self) -> Option<Place> {
        static SERIAL: AtomicU64 = AtomicU64::new(1);
        let slot = self.batches.iter().position(|batch| batch.load(Relaxed) == 0)?;
        Some(Place(
            (SERIAL.fetch_add(1, Relaxed) * MOST_BATCHES as u64 + slot as u64) << INDEX_BITS,
        ))
    }

    /// Lets readers use a batch, unless all was withdrawn since `epoch`.
    pub fn open(&self, batch: Place, bytes: u64, epoch: u64) {
        self.sizes[batch.slot()].store(bytes, Relaxed);
        self.batches[batch.slot()].store(batch.batch(), SeqCst);
        if self.epoch.load(SeqCst) != epoch {
            self.withdraw(batch.key());
        }
    }

    pub fn batches(&self) -> impl Iterator<Item = Place> {
        let batches = self.batches.iter().map(|batch| batch.load(Relaxed));
        batches.filter(|&batch| batch != 0).map(|batch| Place(batch << INDEX_BITS))
    }

    pub fn bytes(&self) -> u64 {
        self.batches().map(|batch| self.sizes[batch.slot()].load(Relaxed)).sum()
    }

    pub fn withdraw(&self, key: u64) {
        for batch in self.batches().filter(|batch| batch.key() == key) {
            let _ = self.batches[batch.slot()].compare_exchange(batch.batch(), 0, SeqCst, Relaxed);
        }
    }

    pub fn withdraw_all(&self) {
        self.epoch.fetch_add(1, SeqCst);
        self.batches.iter().for_each(|batch| batch.store(0, SeqCst));
    }

    /// Withdraws the newest batches of a full cache until they are within their share, and gives
    /// back the room of all that were withdrawn.
    pub fn give_way<S: Shared>(&self, cache: &Cache<S>) {
        let room = Room::of(cache);
        while room.is_full() && self.bytes() > room.share() {
            let Some(newest) = self.batches().map(Place::key).max() else { break };
            self.withdraw(newest);
        }
        if self.bytes() < cache.set_aside_bytes() {
            cache.set_aside(self.bytes(), &mut Quota::long());
        }
    }

    /// Whether an entry may need the room that was set aside for batches.
    #[inline]
    pub fn is_in_the_way_of<S: Shared>(
        &self,
        payload: &Payload<S>,
        tags: Option<&Tags<S>>,
        cache: &Cache<S>,
    ) -> bool {
        let bytes = payload.footprint() + tags.map_or(0, Tags::footprint) + 512;
        bytes > cache.largest_entry() && cache.set_aside_bytes() > 0
    }

    pub fn give_room_back<S: Shared>(&self, cache: &Cache<S>) {
        self.withdraw_all();
        cache.set_aside(0, &mut Quota::long());
    }
}
