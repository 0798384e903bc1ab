//! A cache's statistics.

use crate::cache::recent::RecentReads;
use crate::sync::lock::Tally;
use crate::sync::{MutexGuard, Ordering::Relaxed};
use crate::{Bounds, Cache, ForecastError, PolicyKind, Reader, Reads, Shared};

/// The rare events that a cache counts. The host may count them too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Incident {
    DroppedNotice,
    TooLarge,
    SkippedReload,
    AbandonedLoad,
    ClusterGap,
    WarmFailure,
    LeftOut,
    LostEntry,
}

impl Incident {
    pub const ALL: [Incident; 8] = [
        Self::DroppedNotice,
        Self::TooLarge,
        Self::SkippedReload,
        Self::AbandonedLoad,
        Self::ClusterGap,
        Self::WarmFailure,
        Self::LeftOut,
        Self::LostEntry,
    ];
}

#[derive(Clone, Debug, Default)]
pub struct Stats {
    pub used: Bounds,
    pub bounds: Bounds,
    pub reads: Reads,
    /// The reads of about the last minute.
    pub recent_reads: Reads,
    pub zero_copy_hits: u64,
    pub evictions: u64,
    pub expirations: u64,
    pub loads: u64,
    pub load_failures: u64,
    pub shared_loads: u64,
    pub load_micros: u64,
    pub remembered: u64,
    pub templated: u64,
    /// In the order of [`Incident::ALL`].
    pub incidents: [u64; Incident::ALL.len()],
    /// Under two tiers: the entries in the frequent one and in the recent one.
    pub tiers: Option<(u64, u64)>,
}

impl<S: Shared> Cache<S> {
    /// The entries and bytes held, expired ones included until they are removed.
    #[inline]
    pub fn used(&self) -> Bounds {
        self.budget.used()
    }

    pub fn count(&self, incident: Incident, times: u64) {
        self.incidents[incident as usize].fetch_add(times, Relaxed);
    }

    pub fn stats(&self) -> Stats {
        let bounds = self.bounds.lock();
        let mut stats = Stats { used: self.used(), bounds: *bounds, ..Stats::default() };
        drop(bounds);
        stats.used.entries = self.size();
        stats.recent_reads = self.note_reads().in_window();
        stats.reads = self.reads();
        stats.zero_copy_hits = self.lanes.reads(Tally::ZeroCopyHits);
        stats.incidents = self.incidents.each_ref().map(|count| count.load(Relaxed));
        for index in 0..self.shards.len() {
            let shard = self.read_shard(index, Reader::GUEST);
            stats.evictions += shard.counts.evictions;
            stats.expirations += shard.counts.expirations;
            stats.loads += shard.counts.loads;
            stats.load_failures += shard.counts.load_failures;
            stats.shared_loads += shard.counts.shared_loads;
            stats.load_micros = stats.load_micros.saturating_add(shard.counts.load_micros);
            stats.templated += shard.templated;
            stats.remembered += shard.order.adaptive.remembered();
            let len = shard.table.len() as u64;
            stats.tiers = shard.order.frequent_len().map(|frequent| (frequent, len - frequent));
        }
        stats
    }

    /// Multiples of the present size, each with the hit ratio to expect there.
    pub fn forecast(&self) -> Result<[(f64, f64); 4], ForecastError> {
        if self.config.policy != PolicyKind::Adaptive {
            return Err(ForecastError::Unsupported);
        }
        let reads = self.note_reads().for_forecast();
        let ratios = self.learner.change_forecast(|forecast| forecast.hit_ratios(reads));
        ratios.flatten().ok_or(ForecastError::NotEnoughData)
    }

    fn reads(&self) -> Reads {
        Reads { hits: self.lanes.reads(Tally::Hits), misses: self.lanes.reads(Tally::Misses) }
    }

    /// Tells the recent reads and uses from earlier ones. The host should call this every second or
    /// so.
    pub fn sample_reads(&self) {
        drop(self.note_reads());
        let fullest =
            (0..self.shards.len()).max_by_key(|&index| self.shards[index].len.load(Relaxed));
        self.learner
            .tick_if_stalled(&self.read_shard(fullest.unwrap_or(0), Reader::GUEST).table, 2);
    }

    pub(super) fn note_reads(&self) -> MutexGuard<'_, RecentReads> {
        let mut recent = self.recent.lock();
        let millis = recent.note(self.clock.now(), self.reads());
        self.learner.change_forecast(|forecast| forecast.fade(millis));
        recent
    }
}
