//! Prefetches memory. A call touches several unrelated cache lines, and waiting for them in turn
//! would be most of its cost.

const CACHE_LINE: usize = 64;
const LONGEST_PREFETCH: usize = 1024;

#[inline]
pub(crate) fn prefetch<T: ?Sized>(value: &T) {
    let start = std::ptr::from_ref(value).cast::<u8>();
    for offset in (0..size_of_val(value)).step_by(CACHE_LINE) {
        prefetch_line(start.wrapping_add(offset));
    }
}

/// The last lines of a value, where its rebuilding starts.
#[inline]
pub(crate) fn prefetch_end(bytes: &[u8]) {
    let last = bytes.as_ptr_range().end.wrapping_sub(1);
    prefetch_line(last);
    prefetch_line(last.wrapping_sub(CACHE_LINE.min(bytes.len())));
    for back in (2 * CACHE_LINE..bytes.len().min(LONGEST_PREFETCH)).step_by(CACHE_LINE) {
        prefetch_line(last.wrapping_sub(back));
    }
}

#[cfg(target_arch = "x86_64")]
#[inline]
pub(crate) fn prefetch_line(address: *const u8) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: every x86-64 processor has SSE, and a prefetch never faults.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) };
}

/// Stable Rust has no prefetch for other processors.
#[cfg(not(target_arch = "x86_64"))]
pub(crate) fn prefetch_line(_address: *const u8) {}
