//! The hit ratio that a smaller or larger cache would have had lately.
//!
//! A cache of any size keeps the keys of the highest ranks that fit. The census says how many
//! keys, present or remembered, have each rank, and the counts say how many returns each rank had.

use std::cmp::Reverse;

use super::rates::{Counts, classes};
use super::usage::AGES;
use crate::Reads;

const MULTIPLES: [f64; 4] = [0.5, 1.0, 2.0, 4.0];

/// The evidence that a forecast needs.
const LEAST_TURNOVERS: f64 = 0.25;
const LEAST_MISSES: f64 = 256.0;

const HALF_LIFE_MILLIS: f64 = 15_000.0;

#[derive(Default)]
pub struct Forecast {
    /// The returns that a cache of each of the [`MULTIPLES`] would have hit, less this one's.
    saved: [f64; 4],
    misses: f64,
    turnovers: f64,
    /// The time since the last period, by which the counts fade when the next is added.
    idle_millis: u64,
    has_evidence: bool,
}

/// The time between two updates of the ranks.
pub struct Period {
    pub turnovers: f32,
    /// The waits that a full cache adds to the counts in that time.
    pub room: f32,
    /// How many returns each counted one stands for.
    pub stride: u32,
    pub misses: u64,
}

/// The counts of one class at one age.
struct Cell {
    rank: u16,
    waits: f32,
    returns: f32,
}

/// The cells that have any counts, highest rank first.
fn by_rank(counts: &Counts, rank: impl Fn(usize, usize) -> u16) -> Vec<Cell> {
    let mut cells = Vec::new();
    for class in classes() {
        // A key reaches an age only if it was kept at every age before.
        let mut lowest = u16::MAX;
        for age in 0..AGES {
            lowest = lowest.min(rank(class, age));
            let (waits, returns) = (counts.waits[class][age], counts.returns[class][age]);
            if waits + returns > 0.0 {
                cells.push(Cell { rank: lowest, waits, returns });
            }
        }
    }
    cells.sort_by_key(|cell| Reverse(cell.rank));
    cells
}

/// The returns of the first cells that fit. Those of one rank share what room is left for them.
fn caught_in(mut room: f32, cells: &[Cell]) -> f32 {
    let mut caught = 0.0;
    for alike in cells.chunk_by(|one, next| one.rank == next.rank) {
        let waits: f32 = alike.iter().map(|cell| cell.waits).sum();
        let returns: f32 = alike.iter().map(|cell| cell.returns).sum();
        if waits > room {
            return caught + returns * room / waits;
        }
        (caught, room) = (caught + returns, room - waits);
    }
    caught
}

impl Forecast {
    pub fn fade(&mut self, millis: u64) {
        self.idle_millis = self.idle_millis.saturating_add(millis);
    }

    /// Adds a period's counts. `rank` must not have learned from them yet, or it would flatter.
    pub fn add(&mut self, counts: &Counts, period: &Period, rank: impl Fn(usize, usize) -> u16) {
        let kept = 0.5f64.powf(std::mem::take(&mut self.idle_millis) as f64 / HALF_LIFE_MILLIS);
        // However long ago, enough is kept that a few misses do not decide alone.
        let kept = kept.max(LEAST_MISSES / self.misses.max(LEAST_MISSES));
        (self.saved, self.misses) = (self.saved.map(|saved| saved * kept), self.misses * kept);
        let cells = by_rank(counts, rank);
        let caught = |multiple: f64| f64::from(caught_in(period.room * multiple as f32, &cells));
        for (saved, multiple) in self.saved.iter_mut().zip(MULTIPLES) {
            *saved += (caught(multiple) - caught(1.0)) * f64::from(period.stride);
        }
        self.misses += period.misses as f64;
        self.turnovers += f64::from(period.turnovers);
        self.has_evidence |= self.turnovers >= LEAST_TURNOVERS && self.misses >= LEAST_MISSES;
    }

    /// Scales the measured miss ratio, so that the figure for the present size is exact.
    pub fn hit_ratios(&self, reads: Reads) -> Option<[(f64, f64); 4]> {
        if !self.has_evidence || reads == Reads::default() {
            return None;
        }
        let (hits, misses) = (reads.hits as f64, reads.misses as f64);
        Some(std::array::from_fn(|index| {
            let saved = self.saved[index] / self.misses;
            (MULTIPLES[index], ((hits + saved * misses) / (hits + misses)).clamp(0.0, 1.0))
        }))
    }
}
