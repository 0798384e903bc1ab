//! The cache and its calls: shards behind locks, under one budget.

mod bulk;
mod change_log;
mod compact;
mod fill;
mod hide;
mod intend;
mod lifetime;
mod list;
mod load;
mod notices;
mod read;
mod recent;
mod reload;
mod remove;
mod reshape;
mod room;
mod stats;
mod update;
mod write;

use std::hash::{BuildHasher, Hasher};
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use ahash::RandomState;
use crossbeam_utils::CachePadded;

use crate::cache::change_log::ChangeLog;
use crate::cache::fill::Fills;
use crate::cache::notices::Notices;
use crate::cache::recent::RecentReads;
use crate::clock::NEVER;
use crate::memory::budget::{Budget, Reservation};
use crate::policy::adaptive::Learner;
use crate::policy::dispatch::ShardPolicy;
use crate::shard::Shard;
use crate::sync::lock::{Lanes, Lock, ReadGuard, WriteGuard};
use crate::sync::{AtomicBool, AtomicU64, AtomicUsize, Mutex, Ordering::Relaxed};
use crate::{Bounds, Cause, Clock, Config, Entry, Key, Quota, Reader, Shared};
use compact::Compaction;
pub use fill::FillId;
pub use lifetime::Renewed;
pub use list::{Listed, Ranked, Scan};
pub use load::{Acquired, Committed, LoadTerms, Released};
pub use notices::Notice;
pub use read::Miss;
pub use stats::{Incident, Stats};
pub use update::{Swap, Swapped};
pub use write::{Condition, Keeps, NewEntry, Outcome};

#[repr(C)]
struct Locked<S> {
    /// The shard's entry count, so that eviction can find the fullest shard without locking.
    len: AtomicUsize,
    lock: Lock<Shard<S>>,
}

pub struct Cache<S> {
    shards: Box<[CachePadded<Locked<S>>]>,
    lanes: Lanes,
    hasher: RandomState,
    pub(crate) learner: Arc<Learner>,
    budget: Arc<Budget>,
    /// For each shard, a time before which none of its entries expires.
    earliest: Box<[AtomicU64]>,
    pub clock: Clock,
    stopped: AtomicBool,
    has_had_turns: AtomicBool,
    is_hiding: AtomicBool,
    bookkeeping: u64,
    config: Config,
    /// The bounds that are in force. A resize sets them when it has made room.
    bounds: Mutex<Bounds>,
    resizing: Mutex<()>,
    set_aside_bytes: AtomicU64,
    recent: Mutex<RecentReads>,
    notices: CachePadded<Notices<S>>,
    compaction: CachePadded<Compaction>,
    deleted_tags: CachePadded<ChangeLog>,
    fills: CachePadded<Fills>,
    incidents: [AtomicU64; Incident::ALL.len()],
}

impl<S: Shared> Cache<S> {
    pub fn new(config: Config) -> Cache<S> {
        let hasher = config.seed.map_or_else(RandomState::new, |seed| {
            RandomState::with_seeds(seed, !seed, seed.rotate_left(32), seed ^ 0x5bd1_e995)
        });
        let budget = Arc::new(Budget::default());
        budget.set_limits(config.bounds, config.history_bytes());
        let mut cache = Cache {
            shards: Box::default(),
            lanes: Lanes::new(config.lanes),
            hasher,
            learner: Arc::new(Learner::new(&config, budget.clone())),
            budget,
            earliest: (0..config.shard_count()).map(|_| AtomicU64::new(NEVER)).collect(),
            clock: Clock::default(),
            stopped: AtomicBool::new(false),
            has_had_turns: AtomicBool::new(false),
            is_hiding: AtomicBool::new(false),
            bookkeeping: config.entry_bookkeeping(),
            bounds: Mutex::new(config.bounds),
            resizing: Mutex::new(()),
            set_aside_bytes: AtomicU64::new(0),
            recent: Mutex::new(RecentReads::default()),
            notices: CachePadded::new(Notices::new()),
            compaction: CachePadded::new(Compaction::idle()),
            deleted_tags: CachePadded::new(ChangeLog::new()),
            fills: CachePadded::new(Fills::new()),
            incidents: Incident::ALL.map(|_| AtomicU64::new(0)),
            config,
        };
        let locked = |index| Locked { len: 0.into(), lock: Lock::new(cache.empty_shard(index)) };
        cache.shards = (0..cache.earliest.len()).map(locked).map(CachePadded::new).collect();
        cache
    }

    #[inline(always)]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(bytes);
        let hash = hasher.finish();
        Key { bytes, hash: hash as u32, shard: (hash >> 32) as usize & (self.shards.len() - 1) }
    }

    fn empty_shard(&self, index: usize) -> Shard<S> {
        let order = ShardPolicy::new(self.config.policy, &self.learner, index);
        Shard::new(order, self.bookkeeping, self.hasher.clone())
    }

    /// The configuration it was made with; [`Cache::bounds`] follows resizes.
    pub fn config(&self) -> &Config {
        &self.config
    }

    #[inline]
    pub fn is_stopped(&self) -> bool {
        self.stopped.load(Relaxed)
    }

    #[inline]
    fn read_shard(&self, index: usize, reader: Reader) -> ReadGuard<'_, Shard<S>> {
        self.shards[index].lock.read(&self.lanes, reader)
    }

    #[inline(always)]
    fn lock_shard(&self, index: usize) -> ShardGuard<'_, S> {
        let guard = Some(self.shards[index].lock.write(&self.lanes));
        ShardGuard { cache: self, index, guard }
    }

    /// Runs `change` on one locked shard, then frees the room and memory of what it removed.
    #[inline]
    fn change_shard<R>(
        &self,
        index: usize,
        quota: &mut Quota<S>,
        change: impl FnOnce(&mut Shard<S>, &mut Reservation, &mut Quota<S>) -> R,
    ) -> R {
        let mut shard = self.lock_shard(index);
        let result = change(&mut shard, &mut Reservation::new(&self.budget), quota);
        drop(shard);
        self.dispose(quota);
        result
    }

    /// Drops what the quota has removed, or queues it as notices. No lock may be held.
    #[inline(always)]
    fn dispose(&self, quota: &mut Quota<S>) {
        if self.config.notify || quota.evicted.is_some() || quota.is_long() {
            self.dispose_of_each(quota);
        }
        quota.removed.clear();
    }

    #[inline(never)]
    fn dispose_of_each(&self, quota: &mut Quota<S>) {
        let removed = std::mem::take(&mut quota.removed);
        let held = removed.iter().map(|(_, entry)| self.bookkeeping + entry.footprint()).sum();
        for (cause, entry) in removed {
            self.dispose_of(cause, entry, held, quota);
        }
    }

    /// `held` is the size of all the entries that were removed with this one.
    fn dispose_of(&self, cause: Cause, entry: Entry<S>, held: u64, quota: &mut Quota<S>) {
        let bytes = entry.footprint();
        if let (Some(evicted), Cause::Evicted) = (&mut quota.evicted, cause) {
            evicted.push(entry.to_payload());
        }
        self.notify(Notice { cause, payload: entry.into_payload() }, held, quota);
        Self::pace_freeing(bytes, quota);
    }

    fn pace_freeing(bytes: u64, quota: &Quota<S>) {
        if quota.is_long() && bytes > 0 {
            S::pace_freeing(bytes);
        }
    }

    #[inline]
    fn notify(&self, notice: Notice<S>, held: u64, quota: &mut Quota<S>) {
        if self.config.notify {
            let was_empty = self.notices.post(notice, held + self.used().bytes);
            quota.has_first_notice |=
                was_empty.inspect_err(|_| self.count(Incident::DroppedNotice, 1)) == Ok(true);
        }
    }

    /// Frees the notices that wait, and queues no more.
    pub fn close_notices(&self) {
        self.notices.close();
    }

    /// The oldest notices, as many as make one message. None if there are no more.
    pub fn take_notices(&self) -> Option<Vec<Notice<S>>> {
        self.notices.take()
    }

    pub fn has_notices(&self) -> bool {
        self.config.notify && !self.notices.is_empty()
    }

    /// Panics if anything is inconsistent. No other call may be in progress.
    pub fn check_invariants(&self) {
        let mut stored = Bounds::default();
        for index in 0..self.shards.len() {
            let shard = self.read_shard(index, Reader::GUEST);
            shard.check_invariants();
            assert_eq!(self.earliest[index].load(Relaxed), shard.table.earliest());
            assert_eq!(self.shards[index].len.load(Relaxed), shard.table.len());
            stored.entries += shard.table.len() as u64;
            stored.bytes += shard.bytes + shard.back_offs.charged();
        }
        assert_eq!(self.budget.used(), stored, "the budget counts what is stored");
        assert!(!self.budget.is_exceeded(), "the bounds hold");
    }

    /// Panics while holding a shard, for tests of what a host does about it.
    pub fn panic_under_lock(&self) -> ! {
        let _shard = self.lock_shard(0);
        panic!("a panic that a test asked for");
    }
}

/// A locked shard. Unlocking publishes what other shards' writers need to know of it.
struct ShardGuard<'a, S: Shared> {
    cache: &'a Cache<S>,
    index: usize,
    guard: Option<WriteGuard<'a, Shard<S>>>,
}

impl<S: Shared> ShardGuard<'_, S> {
    #[inline(always)]
    fn publish(&self) {
        self.cache.shards[self.index].len.store(self.table.len(), Relaxed);
        let published = &self.cache.earliest[self.index];
        if published.load(Relaxed) != self.table.earliest() {
            published.store(self.table.earliest(), Relaxed);
        }
    }

    /// Unlocks between two slices of long work, letting waiters in first.
    fn give_way(mut self) {
        self.publish();
        if let Some(guard) = self.guard.take() {
            guard.give_way();
        }
    }
}

impl<S: Shared> Deref for ShardGuard<'_, S> {
    type Target = Shard<S>;

    #[inline]
    fn deref(&self) -> &Shard<S> {
        self.guard.as_ref().expect("held until the end")
    }
}

impl<S: Shared> DerefMut for ShardGuard<'_, S> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Shard<S> {
        self.guard.as_mut().expect("held until the end")
    }
}

impl<S: Shared> Drop for ShardGuard<'_, S> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.guard.is_some() {
            self.publish();
        }
    }
}
