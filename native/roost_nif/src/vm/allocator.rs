//! Memory comes from the VM, so that `erlang:memory()` shows the caches.
//!
//! A write to a full cache frees one small block and takes another, and the VM's allocator is slow
//! beside the rest of it. So each thread keeps the last small block that it freed. It keeps no
//! more, because any old block can hold megabytes around it back from the system.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;

use rustler::EnifAllocator;

/// The VM's own alignment and step between sizes.
const WORD: usize = 8;
const LARGEST_KEPT: usize = 1024;

/// A memory checker runs on a debug build, and has to see each free.
const KEEPS: bool = !cfg!(debug_assertions);

thread_local!(static SPARE: Cell<Option<(*mut u8, Layout)>> = const { Cell::new(None) });

struct Recycling;

#[global_allocator]
static ALLOCATOR: Recycling = Recycling;

/// Rust asks for a panic's exception with a word's alignment, but LLVM's unwinder, which the
/// bundled libraries link, needs 16 bytes. It is known by its size: a header of four or eight
/// words, and three more. `test/install/run` panics in a bundled library to check that.
#[inline]
fn aligned_for_unwinding(layout: Layout) -> Layout {
    let may_be_exception = layout.align() == WORD && matches!(layout.size(), 56 | 88);
    if may_be_exception { layout.align_to(16).unwrap_or(layout) } else { layout }
}

/// The layout to ask the VM for, if it is that of a small block.
#[inline]
fn rounded(layout: Layout) -> Option<Layout> {
    let is_small = KEEPS && layout.size() <= LARGEST_KEPT && layout.align() <= WORD;
    is_small.then(|| Layout::from_size_align(layout.size().next_multiple_of(WORD), WORD).ok())?
}

// SAFETY: a block is only reused for the layout that the VM allocated it with.
unsafe impl GlobalAlloc for Recycling {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let layout = aligned_for_unwinding(layout);
        let layout = rounded(layout).unwrap_or(layout);
        if let Some((block, _)) = SPARE.get().filter(|&(_, spare)| spare == layout) {
            SPARE.set(None);
            return block;
        }
        // SAFETY: the size is not zero, as the caller promises.
        unsafe { EnifAllocator.alloc(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let layout = aligned_for_unwinding(layout);
        let freed = match rounded(layout) {
            Some(small) => SPARE.replace(Some((block, small))),
            None => Some((block, layout)),
        };
        if let Some((block, layout)) = freed {
            // SAFETY: `alloc` got it from the VM with this layout.
            unsafe { EnifAllocator.dealloc(block, layout) };
        }
    }
}
