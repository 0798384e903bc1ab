//! The tags or keys that have changed, by their hashes. What a load will store may be known only
//! when it ends, so each change is kept until the loads that began before it have ended.

use std::collections::{HashMap, VecDeque};

use crate::sync::{AtomicU64, Mutex, Ordering::SeqCst};

/// A page is as full as a table of 4,096 buckets gets, and so is never rehashed for long.
const PAGE_HASHES: usize = 3584;
/// The log keeps about a million changes. A load that outlasts them is treated as invalidated.
const MOST_PAGES: usize = 300;

#[derive(Default)]
struct Page {
    /// Maps each hash to the number of its latest change.
    numbers: HashMap<u64, u64, ahash::RandomState>,
    last: u64,
}

#[derive(Default)]
struct Log {
    pages: VecDeque<Page>,
    forgotten: u64,
}

pub(crate) struct ChangeLog {
    count: AtomicU64,
    log: Mutex<Log>,
}

impl ChangeLog {
    pub fn new() -> ChangeLog {
        ChangeLog { count: AtomicU64::new(0), log: Mutex::new(Log::default()) }
    }

    #[inline]
    pub fn count(&self) -> u64 {
        self.count.load(SeqCst)
    }

    pub fn note(&self, hash: u64) {
        let mut log = self.log.lock();
        if log.pages.back().is_none_or(|page| page.numbers.len() == PAGE_HASHES) {
            log.pages.push_back(Page::default());
        }
        let page = log.pages.back_mut().expect("there is one by now");
        page.last = self.count.fetch_add(1, SeqCst) + 1;
        page.numbers.insert(hash, page.last);
        if log.pages.len() > MOST_PAGES {
            log.forgotten = log.pages.pop_front().map_or(0, |page| page.last).max(log.forgotten);
        }
    }

    pub fn note_all(&self) {
        let mut log = self.log.lock();
        log.forgotten = self.count.fetch_add(1, SeqCst) + 1;
    }

    /// Whether the log has dropped changes that were made after the count was `since`.
    pub fn has_forgotten(&self, since: u64) -> bool {
        since < self.log.lock().forgotten
    }

    /// Whether one of `hashes` may have changed since the count was `since`.
    #[inline]
    pub fn include(&self, hashes: &[u64], since: u64) -> bool {
        if hashes.is_empty() || self.count() == since {
            return false;
        }
        let log = self.log.lock();
        let has = |page: &Page| hashes.iter().any(|hash| page.numbers.get(hash) > Some(&since));
        since < log.forgotten || log.pages.iter().rev().take_while(|it| it.last > since).any(has)
    }

    /// Drops old changes. No load in flight may have begun before the count was `oldest`.
    pub fn forget_up_to(&self, oldest: u64) {
        let mut log = self.log.lock();
        let unneeded = log.pages.partition_point(|page| page.last <= oldest);
        let pages: Vec<_> = log.pages.drain(..unneeded).collect();
        drop(log);
        drop(pages);
    }
}
