//! A cuckoo filter of absent keys, each with its usage beside its fingerprint.
//!
//! A key has two buckets of four slots, both in one cache line. When all eight are taken the
//! stalest goes, so an insert moves nothing. A false match costs a little accuracy, never a value.
//!
//! A slot has only 12 bits for its tick. So a sweep holds every age down to [`OLDEST`], and the
//! history keeps a clock of its own that waits when the sweep falls behind: no age ever wraps.

use bitfield_struct::bitfield;

use super::usage::{TURNOVER, Usage, logarithm};
use crate::memory::prefetch::prefetch;

const OLDEST: u32 = 24 * TURNOVER;
/// The ticks in which the sweep passes every slot once.
pub const ROUND: u32 = 2 * TURNOVER;

const LINE_SLOTS: usize = 16;
/// Memory is taken a page at a time, so that no call pays for a whole filter.
const PAGE_LINES: usize = 64;
/// A shard's hashes have 32 bits, which cannot tell more keys apart.
const MOST_LINES: u64 = 1 << 22;

/// Each use level is remembered 2.6 times as long as the one below, as a logarithm.
const LEVEL_GRACE: u32 = 352;

/// A key that left the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Absent {
    pub usage: Usage,
    /// Whether a larger cache could have kept it: it neither expired nor was deleted.
    pub for_lack_of_room: bool,
}

#[bitfield(u32)]
struct Slot {
    /// Of the key's last use. It wraps.
    #[bits(12)]
    tick: u32,
    habits: u8,
    /// Zero only if the slot is vacant.
    #[bits(12)]
    fingerprint: u32,
}

impl Slot {
    #[inline]
    fn age(self, clock: u32) -> u32 {
        Slot(clock.wrapping_sub(self.0)).tick()
    }

    #[inline]
    fn aged(self, age: u32, clock: u32) -> Slot {
        self.with_tick(Slot(clock.wrapping_sub(age.min(OLDEST))).tick())
    }

    /// No absent key is proven, so that bit holds `for_lack_of_room`.
    #[inline]
    fn unpack(self, clock: u32, now: u32) -> Absent {
        let usage = Usage::from_habits(self.habits(), now.wrapping_sub(self.age(clock)));
        Absent { usage: usage.with_is_proven(false), for_lack_of_room: usage.is_proven() }
    }

    /// Grows with the logarithm of the age. A vacant slot is stalest of all.
    #[inline]
    fn staleness(self, clock: u32) -> u32 {
        let level = Usage::level_in(self.habits());
        let stale = logarithm((self.age(clock) + 1) as f32) - level * LEVEL_GRACE;
        if self.0 == 0 { u16::MAX.into() } else { stale }
    }
}

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Line([Slot; LINE_SLOTS]);

/// Where a key may be.
struct Spot {
    line: usize,
    buckets: [usize; 2],
    fingerprint: u32,
}

#[derive(Default)]
struct Filter {
    pages: Vec<Option<Box<[Line]>>>,
    lines: usize,
    len: u64,
}

impl Filter {
    #[inline]
    fn spot(&self, hash: u32) -> Spot {
        let mixed = u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let (fingerprint, first) = ((hash & 0xfff).max(1), (hash >> 12 & 3) as usize);
        let line = (((mixed >> 32) * self.lines as u64) >> 32) as usize;
        Spot {
            line,
            buckets: [first, first ^ (1 + ((fingerprint as usize * 3) >> 12))],
            fingerprint,
        }
    }

    #[inline]
    fn line(&mut self, line: usize) -> Option<&mut Line> {
        Some(&mut self.pages.get_mut(line / PAGE_LINES)?.as_mut()?[line % PAGE_LINES])
    }

    /// The line that holds a key, the key's place in it, and its slot.
    #[inline]
    fn find(&self, hash: u32) -> Option<(usize, usize, Slot)> {
        let spot = self.spot(hash);
        let Line(slots) =
            &self.pages.get(spot.line / PAGE_LINES)?.as_ref()?[spot.line % PAGE_LINES];
        let matching = |index: usize| u32::from(slots[index].fingerprint() == spot.fingerprint);
        let matches = (0..LINE_SLOTS).fold(0, |all, index| all | matching(index) << index);
        let own = 15 << (4 * spot.buckets[0]) | 15 << (4 * spot.buckets[1]);
        let index = (matches & own).trailing_zeros() as usize;
        Some((spot.line, index, *slots.get(index)?))
    }

    #[inline]
    fn take(&mut self, hash: u32) -> Option<Slot> {
        let (line, index, slot) = self.find(hash)?;
        self.line(line)?.0[index] = Slot::default();
        self.len -= 1;
        Some(slot)
    }

    #[inline]
    fn insert(&mut self, hash: u32, contents: Slot, clock: u32) {
        let spot = self.spot(hash);
        let Some(page) = self.pages.get_mut(spot.line / PAGE_LINES) else { return };
        let page_lines = (self.lines - spot.line / PAGE_LINES * PAGE_LINES).min(PAGE_LINES);
        let page = page.get_or_insert_with(|| vec![Line::default(); page_lines].into());
        let Line(slots) = &mut page[spot.line % PAGE_LINES];
        let buckets = slots.as_chunks::<4>().0;
        let stalest_in = |bucket: usize| {
            let ranked = buckets[bucket % 4].map(|slot| slot.staleness(clock) << 4);
            (0..4).fold(0, |most, index| most.max(ranked[index] | (4 * bucket + index) as u32))
        };
        let stalest = stalest_in(spot.buckets[0]).max(stalest_in(spot.buckets[1]));
        let stalest = &mut slots[stalest as usize % LINE_SLOTS];
        self.len += u64::from(stalest.0 == 0);
        *stalest = contents.with_fingerprint(spot.fingerprint);
    }
}

#[derive(Default)]
pub struct History {
    filter: Filter,
    /// Fingerprints cannot be rehashed, so an outgrown filter stays two rounds: until this tick.
    former: Option<(Filter, u32)>,
    clock: u32,
    /// The cache's tick when `clock` was last brought up to it.
    synced: u32,
    /// The lines that the sweep owes, times [`ROUND`].
    owed: u64,
    cursor: usize,
}

impl History {
    pub fn len(&self) -> u64 {
        self.filter.len + self.former.as_ref().map_or(0, |(former, _)| former.len)
    }

    /// The most memory that it may have taken.
    pub fn bytes(&self) -> u64 {
        let lines = self.filter.lines + self.former.as_ref().map_or(0, |(former, _)| former.lines);
        (lines * size_of::<Line>()) as u64
    }

    /// Whether it was given room for any keys.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.filter.lines > 0
    }

    /// Makes room for about `keys`, unless it is near that size already.
    pub fn fit(&mut self, keys: u64) {
        let (lines, present) =
            (keys.div_ceil(LINE_SLOTS as u64).min(MOST_LINES), self.filter.lines);
        let lines = lines as usize;
        if (present * 3..=present * 6).contains(&(lines * 4)) {
            return;
        }
        let resized = Filter { pages: vec![None; lines.div_ceil(PAGE_LINES)], lines, len: 0 };
        let former = std::mem::replace(&mut self.filter, resized);
        let is_worth_its_memory = former.len > 0 && present <= 2 * lines;
        self.former = is_worth_its_memory.then_some((former, self.clock.wrapping_add(2 * ROUND)));
        (self.owed, self.cursor) = (0, 0);
    }

    #[inline]
    fn sync(&mut self, now: u32) {
        if now != self.synced {
            self.catch_up(now);
        }
    }

    fn catch_up(&mut self, now: u32) {
        let lines = self.filter.lines as u64;
        let lag = self.owed.div_ceil(lines.max(1)) as u32;
        let until_wrap = (1 << Slot::TICK_BITS) - 1 - OLDEST - ROUND;
        let ticks = now.wrapping_sub(self.synced).min(until_wrap - lag);
        self.owed += u64::from(ticks) * lines;
        (self.clock, self.synced) = (self.clock.wrapping_add(ticks), now);
        self.former.take_if(|(_, until)| self.clock.wrapping_sub(*until) as i32 >= 0);
    }

    #[inline]
    pub fn prefetch(&mut self, hash: u32) {
        if let Some(line) = self.filter.line(self.filter.spot(hash).line) {
            prefetch(line);
        }
    }

    /// Copies about `bytes` of pages to new blocks. Gives the page to go on from.
    pub fn relocate(&mut self, from: usize, bytes: u64) -> Option<usize> {
        let count = (bytes as usize).div_ceil(PAGE_LINES * size_of::<Line>());
        for page in self.filter.pages.iter_mut().skip(from).take(count) {
            *page = page.clone();
        }
        Some(from + count).filter(|&next| next < self.filter.pages.len())
    }

    pub fn contains(&self, hash: u32) -> bool {
        self.filter.find(hash).is_some()
            || self.former.as_ref().is_some_and(|(former, _)| former.find(hash).is_some())
    }

    /// A key whose waits the sweep counts.
    #[inline]
    pub fn peek(&self, hash: u32) -> Option<Absent> {
        self.filter.find(hash).map(|(_, _, slot)| slot.unpack(self.clock, self.synced))
    }

    #[inline]
    pub fn take(&mut self, hash: u32, now: u32) -> Option<Absent> {
        self.sync(now);
        if let Some(slot) = self.filter.take(hash) {
            return Some(slot.unpack(self.clock, now));
        }
        // The sweep does not count the waits of these keys, so their returns must not count.
        let slot = self.former.as_mut()?.0.take(hash)?;
        Some(Absent { for_lack_of_room: false, ..slot.unpack(self.clock, now) })
    }

    #[inline]
    pub fn remember(&mut self, hash: u32, absent: Absent, now: u32) {
        self.sync(now);
        let habits = absent.usage.with_is_proven(absent.for_lack_of_room).habits();
        let contents = Slot::new().with_habits(habits).aged(absent.usage.age(now), self.clock);
        self.filter.insert(hash, contents, self.clock);
    }

    /// Visits the keys that are due, so that each is visited once in a [`ROUND`].
    #[inline]
    pub fn sweep(&mut self, now: u32, steps: u32, mut visit: impl FnMut(Absent)) {
        self.sync(now);
        // At most a page for each step, so that a history far larger than its cache slows no write.
        let due = (self.owed / u64::from(ROUND)).min(PAGE_LINES as u64 * u64::from(steps));
        let clock = self.clock;
        self.owed -= due * u64::from(ROUND);
        for _ in 0..due {
            self.cursor = if self.cursor + 1 < self.filter.lines { self.cursor + 1 } else { 0 };
            let Some(Line(slots)) = self.filter.line(self.cursor) else { continue };
            for slot in slots.iter_mut() {
                *slot = if slot.0 == 0 { *slot } else { slot.aged(slot.age(clock), clock) };
            }
            slots.iter().filter(|slot| slot.0 != 0).for_each(|slot| visit(slot.unpack(clock, now)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hash(key: u32) -> u32 {
        ahash::RandomState::with_seeds(1, 2, 3, 4).hash_one(key) as u32
    }

    fn evicted(now: u32, uses: u64) -> Absent {
        Absent { usage: Usage::new(now, uses), for_lack_of_room: true }
    }

    fn history_for(keys: u64) -> History {
        let mut history = History::default();
        history.fit(keys);
        history
    }

    #[test]
    fn a_key_takes_its_usage_back_once() {
        let mut history = history_for(1000);
        history.remember(hash(1), evicted(5, 6), 9);
        assert_eq!(history.take(hash(2), 20), None);
        assert_eq!(history.take(hash(1), 20), Some(evicted(5, 6)));
        assert_eq!((history.take(hash(1), 20), history.len()), (None, 0));
    }

    #[test]
    fn a_full_filter_keeps_the_often_used_and_rarely_matches_a_stranger() {
        let mut history = history_for(4096);
        for key in 0..20_000 {
            let now = key / 100;
            history.remember(hash(key), evicted(now, if key < 100 { 20 } else { 1 }), now);
        }
        assert_eq!(history.len(), 4096);
        assert!((0..100).all(|key| history.contains(hash(key))));
        let strangers = (100_000..200_000).filter(|&key| history.contains(hash(key))).count();
        assert!(strangers < 300, "{strangers}");
    }

    #[test]
    fn an_ancient_key_never_looks_new() {
        // Swept at every tick, too seldom for its size, and never.
        for (keys, leap, sweeps) in [(64, 1, true), (1 << 20, 512, true), (64, 4096, false)] {
            for leaps in [4096 / leap, 65_536 / leap, 65_536 / leap + 1] {
                let (mut history, mut now) = (history_for(keys), u32::MAX - 5000);
                // Pays off the sweep's debt for the leap from tick zero.
                (0..1 << 12).for_each(|_| history.sweep(now, 16, |_| {}));
                history.remember(hash(1), evicted(now, 1), now);
                for _ in 0..leaps {
                    now = now.wrapping_add(leap);
                    if sweeps { history.sweep(now, 16, |_| {}) } else { history.sync(now) }
                }
                let age = history.take(hash(1), now).expect("still remembered").usage.age(now);
                assert!(age >= OLDEST - ROUND, "{age} after {leaps} leaps of {leap}");
            }
        }
    }

    #[test]
    fn the_sweep_meets_each_key_once_in_a_round() {
        let (mut history, mut visits) = (history_for(10_000), 0);
        (0..500).for_each(|key| history.remember(hash(key), evicted(0, 1), 0));
        (1..=ROUND).for_each(|now| history.sweep(now, 16, |_| visits += 1));
        assert_eq!(visits, 500);
    }

    #[test]
    fn keys_outlast_a_change_of_size_for_a_while() {
        let mut history = history_for(1000);
        (0..2).for_each(|key| history.remember(hash(key), evicted(0, 3), 0));
        history.fit(3000);
        assert_eq!(history.take(hash(0), 1).map(|absent| absent.usage.uses()), Some(3));
        assert_eq!((history.take(hash(1), 2 * ROUND), history.len()), (None, 0));
    }

    #[test]
    fn a_history_of_no_keys_remembers_none() {
        let mut history = history_for(0);
        history.remember(hash(1), evicted(0, 1), 0);
        history.sweep(500, 16, |_| unreachable!());
        assert_eq!(history.take(hash(1), 500), None);
    }
}
