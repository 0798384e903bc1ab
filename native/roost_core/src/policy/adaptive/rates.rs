//! How soon keys of each class and age come back, and the ranks that follow from it.

use std::array::from_fn;

use super::usage::{AGES, ALL_AGES, CLASSES, TURNOVER, logarithm, step_start, traits_of};

pub type Row = [f32; AGES];
pub type Ranks = [u16; ALL_AGES];

/// The turnovers in which old counts lose half their weight.
const HALF_LIFE: f32 = 12.0;

/// How many returns it takes to outweigh a guess.
const DOUBT: f32 = 16.0;

/// A key that is kept climbs to levels that earn more, so each level adds this share to a rank.
const LEVEL_BONUS: f32 = 0.2;

/// The hits per turnover that a proven key is trusted to earn after waiting for one turnover, when
/// all keys return in order. A loop shows no return until it comes round: by then it is too late.
const LOOP_TRUST: f32 = 6.0;

/// What was seen of the keys of each class and age.
#[derive(Default)]
pub struct Counts {
    pub returns: [Row; CLASSES],
    /// The ticks that keys spent there.
    pub waits: [Row; CLASSES],
    /// The first returns that came after a real wait, and those of them that came in order.
    pub late: f32,
    pub in_order: f32,
}

impl Counts {
    /// Fades these counts by `turnovers`, and adds the `fresh` ones.
    pub fn absorb(&mut self, fresh: &Counts, turnovers: f32) {
        let kept = 0.5f32.powf(turnovers / HALF_LIFE);
        // Counts that faded to almost nothing would become denormal, and those are slow.
        let blend = |old: f32, new: f32| if old > 1e-6 { old * kept + new } else { new };
        for (old, new) in [(&mut self.returns, &fresh.returns), (&mut self.waits, &fresh.waits)] {
            for (old, new) in old.as_flattened_mut().iter_mut().zip(new.as_flattened()) {
                *old = blend(*old, *new);
            }
        }
        self.late = blend(self.late, fresh.late);
        self.in_order = blend(self.in_order, fresh.in_order);
    }

    /// A key is *spent* below this rank: half of what the keys that are known earn on average.
    pub fn spent_rank(&self) -> u16 {
        let sum = |rows: &[Row; CLASSES]| rows.as_flattened().iter().sum::<f32>();
        logarithm(sum(&self.returns) / (sum(&self.waits) + 1.0) / 2.0) as u16
    }

    /// Gives each row of ranks to `publish`.
    pub fn rank(&self, mut publish: impl FnMut(usize, Ranks)) {
        let order = ((self.in_order + DOUBT) / (self.late + DOUBT)).min(1.0);
        let patience: Row = from_fn(|age| {
            let waited = (step_start(age) + 6.0) / TURNOVER as f32;
            1.0 / (waited * waited.sqrt() * TURNOVER as f32)
        });
        let hazards = self.hazards();
        for class in classes() {
            let level = traits_of(class).0;
            let bonus = 1.0 + LEVEL_BONUS * level as f32;
            let plain = hit_densities(&hazards[class]).map(|density| density * bonus);
            // A key of the first fill that was never hit goes at the first sign of disorder.
            let trust = LOOP_TRUST * order.powi(if level > 0 { 2 } else { 10 });
            let proven = from_fn(|age| plain[age] + trust * patience[age]);
            publish(class, to_ranks(&plain));
            publish(CLASSES + class, to_ranks(&proven));
        }
    }

    /// Returns per key and tick. Most cells see too few returns to stand alone, so each is the
    /// product of a curve for all keys, a guess from its use level and a curve for each trait.
    fn hazards(&self) -> [Row; CLASSES] {
        let (returns, waits) = (total(&self.returns), total(&self.waits));
        let pooled: Row = from_fn(|age| {
            // Where nothing is known, a key returns in about as long again as it has waited.
            (returns[age] + 1.0) / (waits[age] + step_start(age) + 4.0)
        });
        let guess = |class| (1 + traits_of(class).0) as f32 / 2.0;
        let mut hazards = from_fn(|class| pooled.map(|hazard| hazard * guess(class)));
        self.refine(&mut hazards, |(level, _)| level);
        // Keys that were used once have no gap, and so are a group of their own.
        self.refine(&mut hazards, |(level, gap)| if level == 0 { 4 } else { gap });
        hazards
    }

    /// Corrects each group of classes by how far its returns are from what `hazards` expects.
    fn refine(&self, hazards: &mut [Row; CLASSES], group: impl Fn((usize, usize)) -> usize) {
        let (mut seen, mut expected) = ([[0.0; AGES]; 8], [[0.0; AGES]; 8]);
        for class in classes() {
            let group = group(traits_of(class));
            for age in 0..AGES {
                seen[group][age] += self.returns[class][age];
                expected[group][age] += self.waits[class][age] * hazards[class][age];
            }
        }
        let corrections: [Row; 8] = from_fn(|group| {
            let (seen, expected) = (smoothed(&seen[group]), smoothed(&expected[group]));
            from_fn(|age| (seen[age] + DOUBT) / (expected[age] + DOUBT))
        });
        for class in classes() {
            let correction = &corrections[group(traits_of(class))];
            hazards[class] = from_fn(|age| hazards[class][age] * correction[age]);
        }
    }
}

/// The classes that occur: a key used once has no gap.
pub fn classes() -> impl Iterator<Item = usize> {
    (0..CLASSES).filter(|&class| matches!(traits_of(class), (1.., _) | (_, 0)))
}

fn total(rows: &[Row; CLASSES]) -> Row {
    rows.iter().fold([0.0; AGES], |sum, row| from_fn(|age| sum[age] + row[age]))
}

/// Lends each age half of its neighbours' counts. The first age has no true count to lend.
fn smoothed(row: &Row) -> Row {
    from_fn(|age| {
        let younger = if age > 1 { row[age - 1] } else { 0.0 };
        row[age] + 0.5 * (younger + row.get(age + 1).unwrap_or(&0.0))
    })
}

/// A run of ages, for one key that enters it.
#[derive(Clone, Copy, Default)]
struct Stay {
    hits: f32,
    ticks: f32,
}

/// For each age, the most hits per tick of residency that any holding time can give.
fn hit_densities(hazards: &Row) -> Row {
    let steps: [Stay; AGES] = from_fn(|age| {
        let width = step_start(age + 1) - step_start(age);
        let due = hazards[age] * width;
        // Close to (1 - exp(-due)) / due, and exact at both ends.
        let ticks = width * (1.0 + 0.5 * due) / (1.0 + due + 0.5 * due * due);
        Stay { hits: ticks * hazards[age], ticks }
    });
    // The last age is open-ended, so it has no rate. From the others, oldest first: a stay takes
    // in the stays after it for as long as they are denser.
    let (mut densities, mut later, mut depth) = ([0.0; AGES], [Stay::default(); AGES], 0);
    for age in (0..AGES - 1).rev() {
        let mut stay = steps[age];
        while depth > 0 && later[depth - 1].hits * stay.ticks > stay.hits * later[depth - 1].ticks {
            depth -= 1;
            let (next, waiting) = (later[depth], (1.0 - stay.hits).max(0.0));
            stay.hits += waiting * next.hits;
            stay.ticks += waiting * next.ticks;
        }
        later[depth] = stay;
        depth += 1;
        densities[age] = stay.hits / stay.ticks;
    }
    densities
}

/// Logarithms, which go on falling past the learned ages: by half for each doubling of the age.
fn to_ranks(densities: &Row) -> Ranks {
    from_fn(|age| {
        let beyond = 128 * age.saturating_sub(AGES - 2) as u32;
        logarithm(densities[age.min(AGES - 2)]).saturating_sub(beyond) as u16
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The ranks of keys used once, which return at these rates.
    fn ranks_of_first_uses(hazard: impl Fn(usize) -> f32) -> Ranks {
        let (mut counts, mut first) = (Counts::default(), [0; ALL_AGES]);
        counts.waits[0] = [1e6; AGES];
        counts.returns[0] = from_fn(|age| 1e6 * hazard(age));
        counts.rank(|row, ranks| first = if row == 0 { ranks } else { first });
        first
    }

    #[test]
    fn where_recent_keys_return_the_young_rank_highest() {
        let ranks = ranks_of_first_uses(|age| 0.1 / (step_start(age) + 1.0));
        assert!(ranks[1..].is_sorted_by(|young, old| young > old), "{ranks:?}");
    }

    #[test]
    fn in_a_loop_a_key_gains_rank_until_it_is_due() {
        let ranks = ranks_of_first_uses(|age| if age == 12 { 0.05 } else { 0.0 });
        assert!(ranks[..=12].is_sorted() && ranks[0] < ranks[12], "{ranks:?}");
        assert!(ranks[13] < ranks[0], "{ranks:?}");
    }

    #[test]
    fn a_steady_rate_is_its_own_density() {
        let densities = hit_densities(&[0.01; AGES]);
        assert!(densities[..AGES - 1].iter().all(|density| (density - 0.01).abs() < 1e-6));
    }
}
