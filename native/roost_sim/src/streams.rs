//! The kinds of traffic that a generated scenario mixes. Sizes are in hundredths of the cache.

use fastrand::Rng;

use crate::patterns::{Cursor, Pattern};
use crate::workloads::Zipf;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Reads, and stores on a miss.
    Fetch,
    Put,
    /// These three use an entry that was stored earlier, which is lost if it is not there.
    Get,
    Take,
    Incr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    /// Fetches with a skew, whose exponent is in hundredths.
    Zipf {
        keys: u32,
        skew: u32,
    },
    Loop {
        keys: u32,
    },
    /// Fetches from a window that moves by one key for each `pace` calls.
    Window {
        keys: u32,
        pace: u32,
    },
    /// Keys that are fetched, or put, once and never again.
    Scan(Op),
    /// Each key is stored and then has `uses` more calls, while `live` keys take turns, in order or
    /// at random. With `Fetch`, a miss is put back; otherwise it is not.
    Sessions {
        live: u32,
        uses: u32,
        by: Op,
        in_order: bool,
    },
    /// Fetches in an order that the pattern gives to so many keys.
    Ordered(Pattern, u32),
}

impl Stream {
    /// How many keys it has in use at once.
    pub fn size_mut(&mut self) -> Option<&mut u32> {
        match self {
            Stream::Zipf { keys, .. } | Stream::Loop { keys } | Stream::Window { keys, .. } => {
                Some(keys)
            }
            Stream::Sessions { live: keys, .. } | Stream::Ordered(_, keys) => Some(keys),
            Stream::Scan(_) => None,
        }
    }
}

/// A stream under way. Its keys start at 0.
pub struct Generator {
    stream: Stream,
    size: u32,
    zipf: Option<Zipf>,
    calls: u32,
    /// For each live session, its key and the calls it has left.
    sessions: Vec<Option<(u32, u32)>>,
    turns: u32,
    /// The place of a session that has just ended, which the next call fills.
    ended: Option<usize>,
    next_key: u32,
    cursor: Cursor,
}

impl Generator {
    pub fn new(mut stream: Stream, entries: u32) -> Generator {
        let share = stream.size_mut().map_or(0, |share| *share);
        let size = (entries * share / 100).max(1);
        let zipf = match stream {
            Stream::Zipf { skew, .. } => Some(Zipf::new(size, f64::from(skew) / 100.0)),
            _ => None,
        };
        let sessions =
            vec![None; if let Stream::Sessions { .. } = stream { size as usize } else { 0 }];
        let cursor = Cursor::default();
        Generator {
            stream,
            size,
            zipf,
            calls: 0,
            sessions,
            turns: 0,
            ended: None,
            next_key: 0,
            cursor,
        }
    }

    pub fn call(&mut self, rng: &mut Rng) -> (Op, u32) {
        let at = self.calls;
        self.calls += 1;
        match self.stream {
            Stream::Zipf { .. } => (Op::Fetch, self.zipf.as_ref().map_or(0, |it| it.draw(rng))),
            Stream::Loop { .. } => (Op::Fetch, at % self.size),
            Stream::Window { pace, .. } => (Op::Fetch, at / pace + rng.u32(..self.size)),
            Stream::Scan(call) => (call, at),
            Stream::Ordered(pattern, _) => {
                (Op::Fetch, self.cursor.key(pattern, self.size, at, rng))
            }
            Stream::Sessions { uses, by, in_order, .. } => {
                let turn = self.ended.take().unwrap_or_else(|| {
                    self.turns += 1;
                    (if in_order { self.turns % self.size } else { rng.u32(..self.size) }) as usize
                });
                self.serve_session(turn, uses, by, rng)
            }
        }
    }

    fn serve_session(&mut self, turn: usize, uses: u32, by: Op, rng: &mut Rng) -> (Op, u32) {
        if let Some((key, left @ 1..)) = &mut self.sessions[turn] {
            *left -= 1;
            self.ended = (*left == 0).then_some(turn);
            return (if by == Op::Take && *left > 0 { Op::Get } else { by }, *key);
        }
        // The first sessions are of any length, so that they do not all end together.
        let uses = if self.sessions[turn].is_none() { rng.u32(1..=uses) } else { uses };
        self.next_key += 1;
        self.sessions[turn] = Some((self.next_key, uses));
        (if by == Op::Fetch { Op::Fetch } else { Op::Put }, self.next_key)
    }
}
