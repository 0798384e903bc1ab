//! The parts of a value that are copied from an arena at each read, not rebuilt from bytes.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use rustler::sys::{self, ErlNifTerm};
use rustler::{Env, Term};

use super::arena::TermCopy;

/// A copy takes several times the room of the packed value, so it is for one that is read often.
const READS_TO_COPY: u8 = 8;

pub(super) enum Copied {
    /// A list of its funs, references, ports and remote pids, in the order of unpacking.
    Kept { list: TermCopy, bytes: u64 },
    /// All of a value whose large maps would be hashed again each time.
    Whole { copy: TermCopy, bytes: u64 },
    /// The value has such maps, but has not been read often enough to be copied.
    Wanted { reads: AtomicU8, bytes: u64 },
}

impl Copied {
    /// # Safety
    /// `terms` must belong to `env`.
    pub unsafe fn kept(env: Env, terms: &mut [ErlNifTerm], bytes: u64) -> Copied {
        terms.reverse();
        // SAFETY: as the caller promises.
        let list = unsafe {
            Term::new(
                env,
                sys::enif_make_list_from_array(env.as_c_arg(), terms.as_ptr(), terms.len() as _),
            )
        };
        Copied::Kept { list: TermCopy::new(list, bytes), bytes }
    }

    pub fn footprint(&self) -> u64 {
        match *self {
            Copied::Kept { bytes, .. } | Copied::Whole { bytes, .. } => TermCopy::footprint(bytes),
            Copied::Wanted { .. } => 0,
        }
    }

    /// Counts a read, and says whether it is the one that should make the copy.
    #[inline]
    pub fn is_due(&self) -> bool {
        let Copied::Wanted { reads, .. } = self else { return false };
        let count = (reads.load(Relaxed) + 1) % READS_TO_COPY;
        reads.store(count, Relaxed);
        count == 0
    }

    /// What to keep in place of [`Copied::Wanted`], if it takes no more than `room`.
    pub fn fulfilled(&self, value: Term, room: u64) -> Option<Copied> {
        match *self {
            Copied::Wanted { bytes, .. } if TermCopy::footprint(bytes) <= room => {
                Some(Copied::Whole { copy: TermCopy::new(value, bytes), bytes })
            }
            _ => None,
        }
    }
}
