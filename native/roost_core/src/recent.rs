//! The reads of about the last minute, from the totals at a few earlier moments.

use std::collections::BTreeMap;
use std::ops::Sub;

const WINDOW: u64 = 60_000;
/// One sample is kept for each span of this length.
const STEP: u64 = 2_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reads {
    pub hits: u64,
    pub misses: u64,
}

impl Reads {
    /// From 0 to 1, and 0 without reads.
    pub fn hit_ratio(self) -> f64 {
        self.hits as f64 / (self.hits as f64 + self.misses as f64).max(1.0)
    }
}

impl Sub for Reads {
    type Output = Reads;

    fn sub(self, earlier: Reads) -> Reads {
        Reads {
            hits: self.hits.saturating_sub(earlier.hits),
            misses: self.misses.saturating_sub(earlier.misses),
        }
    }
}

#[derive(Default)]
pub(crate) struct RecentReads {
    /// The totals at the start of the window, and at the times since then when they had changed.
    start: Reads,
    samples: BTreeMap<u64, Reads>,
    /// The totals from which the forecast counts: the start of the last window that had reads, or
    /// the last resize if that is later.
    forecast_start: Reads,
    latest: Reads,
    noted_at: Option<u64>,
}

impl RecentReads {
    /// Notes the totals at `now`, and gives the milliseconds since they were last noted.
    pub fn note(&mut self, now: u64, totals: Reads) -> u64 {
        if std::mem::replace(&mut self.latest, totals) != totals {
            self.samples.insert(now / STEP * STEP, totals);
        }
        while let Some(sample) = self.samples.first_entry().filter(|it| it.key() + WINDOW <= now) {
            self.start = sample.remove();
        }
        if self.start != totals && self.start - self.forecast_start != Reads::default() {
            self.forecast_start = self.start;
        }
        self.noted_at.replace(now).map_or(0, |earlier| now.saturating_sub(earlier))
    }

    pub fn in_window(&self) -> Reads {
        self.latest - self.start
    }

    pub fn for_forecast(&self) -> Reads {
        self.latest - self.forecast_start
    }

    pub fn restart_forecast(&mut self) {
        self.forecast_start = self.latest;
    }
}
