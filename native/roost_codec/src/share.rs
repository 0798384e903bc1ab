//! Finds the short binaries and small maps that repeat within a value, such as the keys in a list
//! of objects, so that a read builds each once.

use crate::format::*;

const LONGEST_PART: usize = 192;
/// The most that sharing can add to a value's packed size.
pub const SHARING_OVERHEAD: usize = MOST_SHARED as usize;

/// The search starts after this many bytes, which spares small values its cost.
pub(crate) const UNSEARCHED: usize = 48;
/// A value in which none of this many parts repeats is not searched further.
const PATIENCE: usize = 32;

const BUCKET_BITS: u32 = 7;
const UNSHARED: u8 = u8::MAX;

/// With a length, it is all of a string of up to 16 bytes.
type Ends = (u64, u64);

#[derive(Clone, Copy, Default)]
struct Seen {
    ends: Ends,
    /// The value that it was seen in, which saves clearing the table for each.
    round: u64,
    /// In the output, or once it is shared, in `parts`.
    start: u32,
    len: u8,
    is_binary: bool,
    place: u8,
}

/// A map whose children are being packed.
#[derive(Clone, Copy)]
pub(crate) struct OpenMap {
    pub stack_len: usize,
    pub start: usize,
    pub words: usize,
}

/// Whether a map's tag stands for a shared part that was there already.
#[derive(PartialEq)]
pub(crate) enum Part {
    New,
    Known,
}

/// Scratch space, to be used for one value after another.
pub struct Sharing {
    seen: [Seen; 1 << BUCKET_BITS],
    round: u64,
    offers: usize,
    parts: Vec<u8>,
    part_ends: Vec<usize>,
    /// Where the latest part that may yet be shared starts.
    latest: usize,
    pub(crate) open: Vec<OpenMap>,
}

impl Default for Sharing {
    fn default() -> Sharing {
        let (parts, part_ends, open) = Default::default();
        Sharing {
            seen: [Seen::default(); _],
            round: 0,
            offers: 0,
            parts,
            part_ends,
            latest: 0,
            open,
        }
    }
}

#[inline(always)]
fn ends_of(bytes: &[u8]) -> Ends {
    if let (Some(first), Some(last)) = (bytes.first_chunk(), bytes.last_chunk()) {
        (u64::from_le_bytes(*first), u64::from_le_bytes(*last))
    } else if let (Some(first), Some(last)) = (bytes.first_chunk(), bytes.last_chunk()) {
        (u32::from_le_bytes(*first).into(), u32::from_le_bytes(*last).into())
    } else {
        let byte = |at: usize| u64::from(bytes.get(at).copied().unwrap_or(0));
        (byte(0) << 8 | byte(1), byte(2))
    }
}

impl Sharing {
    #[inline]
    pub(crate) fn begin(&mut self) {
        (self.round, self.offers, self.latest) = (self.round + 1, 0, 0);
        self.parts.clear();
        self.part_ends.clear();
        self.open.clear();
    }

    /// The tag that stands for a binary that is about to be packed, if it was seen before.
    #[inline(always)]
    pub(crate) fn binary(&mut self, bytes: &[u8], out: &mut [u8]) -> Option<u8> {
        let (bucket, is_known) = self.find(bytes, true, out, out.len())?;
        if is_known && self.seen[bucket].place == UNSHARED {
            let (start, len) = (self.seen[bucket].start as usize, bytes.len() + 2);
            let place = self.add(bucket, &out[start..start + len])?;
            out[start + len - 1] = SHARED_BINARY + place;
        }
        is_known.then(|| SHARED + self.seen[bucket].place)
    }

    /// Replaces the map that `out` holds from `start` by its tag, if it was seen before.
    #[inline]
    pub(crate) fn map(&mut self, out: &mut Vec<u8>, start: usize) -> Option<Part> {
        let (part, latest) =
            (Some(&out[start..]).filter(|it| it.len() <= LONGEST_PART)?, self.latest);
        let (bucket, _) = self.find(part, false, out, start).filter(|&(_, is_known)| is_known)?;
        let known = Some(self.seen[bucket].place).filter(|&it| it != UNSHARED);
        let place = known.or_else(|| self.add(bucket, part))?;
        if latest >= start {
            let is_gone = |it: &&mut Seen| it.place == UNSHARED && it.start as usize >= start;
            self.seen.iter_mut().filter(is_gone).for_each(|seen| seen.round = 0);
            self.latest = start - 1;
        }
        out.truncate(start);
        out.push(SHARED + place);
        Some(if known.is_some() { Part::Known } else { Part::New })
    }

    /// The bucket of a part that stands at `start`, and whether it held an equal one already.
    #[inline(always)]
    fn find(
        &mut self,
        part: &[u8],
        is_binary: bool,
        out: &[u8],
        start: usize,
    ) -> Option<(usize, bool)> {
        self.offers += 1;
        if self.offers > PATIENCE && self.part_ends.is_empty() {
            return None;
        }
        let (ends, len) = (ends_of(part), part.len() as u8);
        let middle = if is_binary { 0 } else { ends_of(&part[part.len() / 2..]).0 };
        let sample = ends.0 ^ ends.1.rotate_left(29) ^ middle.rotate_left(47);
        let bucket = (sample.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - BUCKET_BITS)) as usize;
        let seen = &mut self.seen[bucket];
        if seen.round == self.round {
            let source = if seen.place == UNSHARED { out } else { &self.parts };
            let is_equal = (seen.ends, seen.len, seen.is_binary) == (ends, len, is_binary)
                && (is_binary && len <= 16 || source[seen.start as usize..].starts_with(part));
            if is_equal || seen.place != UNSHARED {
                return Some((bucket, is_equal));
            }
        }
        *seen =
            Seen { ends, round: self.round, start: start as u32, len, is_binary, place: UNSHARED };
        self.latest = self.latest.max(start);
        Some((bucket, false))
    }

    fn add(&mut self, bucket: usize, packed: &[u8]) -> Option<u8> {
        let place = Some(self.part_ends.len() as u8).filter(|&place| place < MOST_SHARED)?;
        (self.seen[bucket].start, self.seen[bucket].place) = (self.parts.len() as u32, place);
        self.parts.extend_from_slice(packed);
        self.part_ends.push(self.parts.len());
        Some(place)
    }

    /// Appends the shared parts, so that the first is read first.
    #[inline]
    pub(crate) fn finish(&self, out: &mut Vec<u8>) {
        for (place, &end) in self.part_ends.iter().enumerate().rev() {
            let start = place.checked_sub(1).map_or(0, |before| self.part_ends[before]);
            out.extend_from_slice(&self.parts[start..end]);
        }
    }
}
