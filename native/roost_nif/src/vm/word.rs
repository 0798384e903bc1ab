//! Converts between a term's handle and a number.

use std::mem::transmute;

use rustler::sys::ErlNifTerm;

/// A term's handle as a number. Nothing is read from its bits.
#[inline]
pub fn to_word(term: ErlNifTerm) -> u64 {
    // SAFETY: the type is a transparent wrapper of an integer.
    unsafe { transmute::<ErlNifTerm, usize>(term) as u64 }
}

#[inline]
pub(super) fn from_word(word: u64) -> ErlNifTerm {
    // SAFETY: as above. Using the result is what needs a valid handle, and is unsafe itself.
    unsafe { transmute::<usize, ErlNifTerm>(word as usize) }
}
