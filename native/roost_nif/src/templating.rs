//! What one cache knows of its use of templates.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

use rustler::{Encoder, Env};

use crate::atoms;

/// The learner is called once this many structured values have been stored whole.
const MISFITS_TO_CALL: u32 = 32;

#[derive(Default)]
pub struct Templating {
    /// Whether any of its values has fitted a template. Until then its writes try none.
    pub is_on: AtomicBool,
    /// Counts the values that fitted no template. It stops at the threshold, so that writers do not
    /// contend for it.
    misfits: AtomicU32,
    was_visited: AtomicBool,
    /// Where the learner's last walk over the entries ended.
    pub cursor: AtomicU64,
}

impl Templating {
    #[inline]
    pub fn note_misfit(&self, env: Env, cache_id: u64) {
        if !self.wants_visit() && self.misfits.fetch_add(1, Relaxed) + 1 == MISFITS_TO_CALL {
            tell_learner(env, (atoms::misfits(), cache_id));
        }
    }

    #[inline]
    fn wants_visit(&self) -> bool {
        self.misfits.load(Relaxed) >= MISFITS_TO_CALL
    }

    /// Whether a new learner should look at it, since the last one may have been killed midway.
    pub fn has_ever_called(&self) -> bool {
        self.wants_visit() || self.was_visited.load(Relaxed)
    }

    pub fn begin_visit(&self) {
        self.was_visited.store(true, Relaxed);
        self.misfits.store(0, Relaxed);
    }
}

/// Sends the learner a message. A learner that is not running checks the caches when it starts.
#[cold]
pub fn tell_learner(env: Env, message: impl Encoder) {
    if let Some(learner) = env.whereis_pid(atoms::roost_learner()) {
        let _ = env.send(&learner, message);
    }
}
