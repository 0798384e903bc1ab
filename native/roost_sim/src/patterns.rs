//! Orders in which programs go through their data. Most of them suit LRU well.

use fastrand::Rng;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    /// Up through the keys and back down, over and over.
    Sweep,
    /// Up through fresh keys and back down, once.
    Stack,
    /// Random steps around a ring, each of up to `reach` hundredths of it.
    Walk { reach: u32 },
    /// A loop over blocks, in which each block is read `passes` times before the next.
    Nested { blocks: u32, passes: u32 },
    /// Each fresh key comes back so many `times`, always after the same number of other keys.
    Echo { times: u32 },
    /// Reads a page of keys, then the next page or, `back` times in a hundred, the one before.
    Paging { back: u32 },
    /// A loop over fresh keys that grows to its full length in so many `steps`.
    Growing { steps: u32 },
    /// Reads fresh keys, then reads them again as `ways` runs that take turns.
    Merge { ways: u32 },
}

/// Where a pattern has got to.
#[derive(Default)]
pub struct Cursor {
    place: u32,
    round: u32,
}

impl Cursor {
    /// The key of call number `at`, where the pattern spans so many `keys`.
    pub fn key(&mut self, pattern: Pattern, keys: u32, at: u32, rng: &mut Rng) -> u32 {
        let (trip, step) = (at / (2 * keys), at % (2 * keys));
        let there_and_back = step.min(2 * keys - 1 - step);
        match pattern {
            Pattern::Sweep => there_and_back,
            Pattern::Stack => trip * keys + there_and_back,
            Pattern::Walk { reach } => {
                let reach = (keys * reach).div_ceil(100);
                self.place = (self.place + keys + rng.u32(..=2 * reach) - reach) % keys;
                self.place
            }
            Pattern::Nested { blocks, passes } => {
                let block = keys.div_ceil(blocks);
                at / (block * passes) % blocks * block + at % block
            }
            Pattern::Echo { times } => {
                let (fresh, echo) = (at / (times + 1), at % (times + 1));
                fresh + (times - echo) * (keys / (times + 1))
            }
            Pattern::Paging { back } => {
                if at.is_multiple_of(keys) {
                    let is_back = rng.u32(..100) < back;
                    self.place =
                        if is_back { self.place.saturating_sub(1) } else { self.place + 1 };
                }
                self.place * keys + at % keys
            }
            Pattern::Growing { steps } => {
                self.place += 1;
                if self.place >= keys * (self.round % steps + 1) / steps {
                    (self.place, self.round) = (0, self.round + 1);
                }
                self.round / steps * keys + self.place
            }
            Pattern::Merge { ways } => {
                let merged = |step: u32| step % ways * (keys / ways) + step / ways;
                trip * keys + step.checked_sub(keys).map_or(step, merged)
            }
        }
    }
}
