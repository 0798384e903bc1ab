//! The reads of about the last minute, from the totals at a few earlier moments.

use std::collections::BTreeMap;

use crate::Reads;

const WINDOW: u64 = 60_000;
/// One sample is kept for each span of this length.
const STEP: u64 = 2_000;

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
