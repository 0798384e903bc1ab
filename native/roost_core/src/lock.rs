//! A lock that readers pass without writing to a shared cache line.
//!
//! Each reading thread has a *lane*, a cache line of its own where it names the lock it is inside.
//! A lock has one bit for each lane that has read since the last write. A reader that finds its
//! bit set goes ahead; any other takes the mutex once and sets it. A writer takes the mutex,
//! clears the bits and waits for just those lanes to leave. So reads of a quiet shard write
//! nothing shared, and writes to a busy one look at few lanes, however many cores there are.

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicU64 as Counter;

use crossbeam_utils::CachePadded;

use crate::sync::Ordering::{Relaxed, Release, SeqCst};
use crate::sync::{self, AtomicU64, AtomicUsize, Mutex, MutexGuard};

/// The right to read on one lane. It stays on its thread.
#[derive(Clone, Copy)]
pub struct Reader {
    lane: usize,
    thread_bound: PhantomData<*const ()>,
}

impl Reader {
    /// A reader without a lane, which takes the mutex every time.
    pub const GUEST: Reader = Reader { lane: usize::MAX, thread_bound: PhantomData };

    /// A reader on `lane`. It reads as a guest in a cache that has no such lane.
    ///
    /// # Safety
    /// No two reads of one cache may be in progress on the same lane.
    #[inline]
    pub unsafe fn on_lane(lane: usize) -> Reader {
        Reader { lane, thread_bound: PhantomData }
    }
}

#[derive(Default)]
struct Lane {
    /// The address of the lock being read, or zero.
    inside: AtomicUsize,
    /// Misses, then hits.
    reads: [Counter; 2],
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
    pub fn count_read(&self, reader: Reader, hit: bool) {
        match self.owned().get(reader.lane) {
            Some(lane) => {
                let reads = &lane.reads[usize::from(hit)];
                reads.store(reads.load(Relaxed).wrapping_add(1), Relaxed);
            }
            None => _ = self.0[self.0.len() - 1].reads[usize::from(hit)].fetch_add(1, Relaxed),
        }
    }

    pub fn reads(&self, hit: bool) -> u64 {
        self.0.iter().map(|lane| lane.reads[usize::from(hit)].load(Relaxed)).sum()
    }
}

/// Every call on one lock must be given the same [`Lanes`].
#[repr(C)]
pub(crate) struct Lock<T> {
    visitors: AtomicU64,
    mutex: Mutex<()>,
    value: UnsafeCell<T>,
}

// SAFETY: `read` hands out `&T` to many threads and `write` hands out `&mut T` to one, never both.
unsafe impl<T: Send + Sync> Sync for Lock<T> {}

impl<T> Lock<T> {
    pub fn new(value: T) -> Lock<T> {
        Lock { visitors: AtomicU64::new(0), mutex: Mutex::new(()), value: UnsafeCell::new(value) }
    }

    #[inline]
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    #[inline]
    pub fn read<'a>(&'a self, lanes: &'a Lanes, reader: Reader) -> ReadGuard<'a, T> {
        let mut bit = 0;
        if let Some(lane) = lanes.owned().get(reader.lane) {
            bit = 1 << (reader.lane % 64);
            // A writer clears the bit and then looks at the lane, so one of us sees the other.
            lane.inside.store(self.address(), SeqCst);
            if self.visitors.load(SeqCst) & bit != 0 {
                return ReadGuard { lock: self, pass: Pass::Lane(lane) };
            }
            lane.inside.store(0, Release);
        }
        let guard = self.mutex.lock();
        // Only the holder of the mutex changes the bits.
        self.visitors.store(self.visitors.load(Relaxed) | bit, Release);
        ReadGuard { lock: self, pass: Pass::Mutex { _guard: guard } }
    }

    #[inline(always)]
    pub fn write<'a>(&'a self, lanes: &Lanes) -> WriteGuard<'a, T> {
        let guard = self.mutex.lock();
        if self.visitors.load(Relaxed) != 0 {
            self.wait_for_visitors(lanes);
        }
        WriteGuard { lock: self, guard }
    }

    fn wait_for_visitors(&self, lanes: &Lanes) {
        let mut visitors = self.visitors.swap(0, SeqCst);
        while visitors != 0 {
            for lane in lanes.owned().iter().skip(visitors.trailing_zeros() as usize).step_by(64) {
                let mut attempt = 0u32;
                while lane.inside.load(SeqCst) == self.address() {
                    sync::back_off(attempt);
                    attempt = attempt.saturating_add(1);
                }
            }
            visitors &= visitors - 1;
        }
    }
}

enum Pass<'a> {
    Lane(&'a Lane),
    Mutex { _guard: MutexGuard<'a, ()> },
}

pub(crate) struct ReadGuard<'a, T> {
    lock: &'a Lock<T>,
    pass: Pass<'a>,
}

impl<T> Deref for ReadGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: a writer needs the mutex and waits for every lane that is inside.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> Drop for ReadGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if let Pass::Lane(lane) = self.pass {
            lane.inside.store(0, Release);
        }
    }
}

pub(crate) struct WriteGuard<'a, T> {
    lock: &'a Lock<T>,
    guard: MutexGuard<'a, ()>,
}

impl<T> WriteGuard<'_, T> {
    /// Unlocks between two slices of long work, letting waiters in first.
    pub fn give_way(self) {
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
        // SAFETY: as in `deref`; no reader can enter while its bit is clear and the mutex held.
        unsafe { &mut *self.lock.value.get() }
    }
}
