//! The parts of a value that are copied from an arena at each read, not rebuilt from bytes.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustler::sys::{self, ErlNifTerm};
use rustler::{Env, Term};

use super::arena::TermCopy;

pub(super) enum Copied {
    /// A list of its funs, references, ports and remote pids, in the order of unpacking.
    Kept(TermCopy),
    /// All of a value whose large maps would be hashed again each time. It is made at the second
    /// read.
    Whole { copy: OnceLock<TermCopy>, bytes: u32, was_read: AtomicBool },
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
        Copied::Kept(TermCopy::new(list, bytes))
    }

    pub fn whole(bytes: u32) -> Copied {
        Copied::Whole { copy: OnceLock::new(), bytes, was_read: AtomicBool::new(false) }
    }

    /// Whether reading is a plain copy by now.
    #[inline]
    pub fn is_whole(&self) -> bool {
        matches!(self, Copied::Whole { copy, .. } if copy.get().is_some())
    }

    #[inline(never)]
    pub fn value<'a>(
        &self,
        env: Env<'a>,
        rebuild: &mut dyn FnMut(Option<ErlNifTerm>) -> Term<'a>,
    ) -> Term<'a> {
        match self {
            Copied::Kept(list) => rebuild(Some(list.copy_to(env))),
            Copied::Whole { copy, bytes, was_read } => {
                if let Some(copy) = copy.get() {
                    // SAFETY: it was made in `env`.
                    return unsafe { Term::new(env, copy.copy_to(env)) };
                }
                let value = rebuild(None);
                if was_read.swap(true, Relaxed) {
                    drop(copy.set(TermCopy::new(value, u64::from(*bytes))));
                }
                value
            }
        }
    }
}
