//! A lock that readers pass without writing to a shared cache line.
//!
//! Each reading thread has a *lane*, a cache line of its own where it names the lock it is inside.
//! A lock has one bit for each lane that has read since the last write. A reader that finds its
//! bit set goes ahead, and any other first sets it. A writer takes the mutex, puts its own bit in
//! place of theirs, and waits for just those lanes to leave. So reads of a quiet shard write
//! nothing shared, and writes to a busy one look at few lanes, however many cores there are.
//!
//! Readers never exclude each other. One touches the mutex only to wait for a writer.

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicU64 as Counter;

use crossbeam_utils::CachePadded;

use crate::sync::Ordering::{Relaxed, Release, SeqCst};
use crate::sync::{self, AtomicU64, AtomicUsize, Mutex, MutexGuard};

const LANE_BITS: usize = 62;
const GUESTS: u64 = 1 << 62;
const WRITER: u64 = 1 << 63;

/// The right to read on one lane. It stays on its thread.
#[derive(Clone, Copy)]
pub struct Reader {
    lane: usize,
    thread_bound: PhantomData<*const ()>,
}

impl Reader {
    /// A reader without a lane, which counts itself in the lock every time.
    pub const GUEST: Reader = Reader { lane: usize::MAX, thread_bound: PhantomData };

    /// A reader on `lane`. It reads as a guest in a cache that has no such lane.
    ///
    /// # Safety
    /// No two threads may read one cache on the same lane at once.
    #[inline]
    pub unsafe fn on_lane(lane: usize) -> Reader {
        Reader { lane, thread_bound: PhantomData }
    }
}

/// What each lane counts.
#[derive(Clone, Copy)]
pub enum Tally {
    Misses,
    Hits,
    ZeroCopyHits,
}

#[derive(Default)]
struct Lane {
    /// The address of the lock being read, or zero.
    inside: AtomicUsize,
    /// By [`Tally`].
    reads: [Counter; 3],
}

/// One lane for each reading thread, and a last one where guests count their reads.
pub(crate) struct Lanes(Box<[CachePadded<Lane>]>);

impl Lanes {
    pub fn new(count: usize) -> Lanes {
        Lanes((0..=count).map(|_| CachePadded::default()).collect())
    }

    #[inline]
    fn owned(&self) -> &[CachePadded<Lane>] {
        &self.0[..self.0.len() - 1]
    }

    #[inline]
    pub fn count_read(&self, reader: Reader, tally: Tally) {
        match self.owned().get(reader.lane) {
            Some(lane) => {
                let reads = &lane.reads[tally as usize];
                reads.store(reads.load(Relaxed).wrapping_add(1), Relaxed);
            }
            None => _ = self.0[self.0.len() - 1].reads[tally as usize].fetch_add(1, Relaxed),
        }
    }

    pub fn reads(&self, tally: Tally) -> u64 {
        self.0.iter().map(|lane| lane.reads[tally as usize].load(Relaxed)).sum()
    }
}

/// Every call on one lock must be given the same [`Lanes`].
#[repr(C)]
pub(crate) struct Lock<T> {
    visitors: AtomicU64,
    guests: AtomicUsize,
    mutex: Mutex<()>,
    value: UnsafeCell<T>,
}

// SAFETY: `read` hands out `&T` to many threads and `write` hands out `&mut T` to one, never both.
unsafe impl<T: Send + Sync> Sync for Lock<T> {}

impl<T> Lock<T> {
    pub fn new(value: T) -> Lock<T> {
        Lock {
            visitors: AtomicU64::new(0),
            guests: AtomicUsize::new(0),
            mutex: Mutex::new(()),
            value: UnsafeCell::new(value),
        }
    }

    #[inline]
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    #[inline]
    pub fn read<'a>(&'a self, lanes: &'a Lanes, reader: Reader) -> ReadGuard<'a, T> {
        // A read inside another can't use the lane too, and goes as a guest.
        let lane = lanes
            .owned()
            .get(reader.lane)
            .map(|it| &**it)
            .filter(|it| it.inside.load(Relaxed) == 0);
        let bit = if lane.is_some() { 1 << (reader.lane % LANE_BITS) } else { GUESTS };
        // A writer changes the bits and then looks at the lane, so one of us sees the other.
        let guard = self.enter(lane);
        if self.visitors.load(SeqCst) & (bit | WRITER) == bit {
            guard
        } else {
            self.first_visit(guard, bit)
        }
    }

    #[inline(always)]
    fn enter<'a>(&'a self, lane: Option<&'a Lane>) -> ReadGuard<'a, T> {
        match lane {
            Some(lane) => lane.inside.store(self.address(), SeqCst),
            None => _ = self.guests.fetch_add(1, SeqCst),
        }
        ReadGuard { lock: self, lane }
    }

    #[inline(never)]
    fn first_visit<'a>(&'a self, guard: ReadGuard<'a, T>, bit: u64) -> ReadGuard<'a, T> {
        if self.visitors.fetch_or(bit, SeqCst) & WRITER == 0 {
            return guard;
        }
        let lane = guard.lane;
        drop(guard);
        // Entering under the mutex keeps a stream of writers from starving this reader.
        let _no_writer = self.mutex.lock();
        self.visitors.fetch_or(bit, SeqCst);
        self.enter(lane)
    }

    #[inline(always)]
    pub fn write<'a>(&'a self, lanes: &Lanes) -> WriteGuard<'a, T> {
        let guard = self.mutex.lock();
        let visitors = self.visitors.swap(WRITER, SeqCst);
        if visitors != 0 {
            self.wait_for(visitors, lanes);
        }
        WriteGuard { lock: self, bit: WriterBit(&self.visitors), guard }
    }

    fn wait_for(&self, visitors: u64, lanes: &Lanes) {
        let wait_while = |is_inside: &dyn Fn() -> bool| {
            let mut attempt = 0u32;
            while is_inside() {
                sync::back_off(attempt);
                attempt = attempt.saturating_add(1);
            }
        };
        wait_while(&|| visitors & GUESTS != 0 && self.guests.load(SeqCst) != 0);
        let mut left = visitors & !GUESTS;
        while left != 0 {
            for lane in lanes.owned().iter().skip(left.trailing_zeros() as usize).step_by(LANE_BITS)
            {
                wait_while(&|| lane.inside.load(SeqCst) == self.address());
            }
            left &= left - 1;
        }
    }
}

pub(crate) struct ReadGuard<'a, T> {
    lock: &'a Lock<T>,
    lane: Option<&'a Lane>,
}

impl<T> Deref for ReadGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: a writer waits for every reader that is inside.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> Drop for ReadGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        match self.lane {
            Some(lane) => lane.inside.store(0, Release),
            None => _ = self.lock.guests.fetch_sub(1, Release),
        }
    }
}

pub(crate) struct WriteGuard<'a, T> {
    lock: &'a Lock<T>,
    /// Dropped before the mutex is.
    bit: WriterBit<'a>,
    guard: MutexGuard<'a, ()>,
}

struct WriterBit<'a>(&'a AtomicU64);

impl Drop for WriterBit<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.store(0, Release);
    }
}

impl<T> WriteGuard<'_, T> {
    /// Unlocks between two slices of long work, letting waiters in first.
    pub fn give_way(self) {
        drop(self.bit);
        sync::unlock_fair(self.guard);
    }
}

impl<T> Deref for WriteGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the mutex is held, and every reader has left.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> DerefMut for WriteGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`; no reader can enter while the writer's bit is set.
        unsafe { &mut *self.lock.value.get() }
    }
}
