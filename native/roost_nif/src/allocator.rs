//! Memory comes from the VM, so that `erlang:memory()` shows the caches.
//!
//! A write to a full cache frees one small block and takes another, and the VM's allocator is
//! slow beside the rest of it. So each thread keeps its last freed block of each small size.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr;

use rustler::EnifAllocator;

/// The VM's own alignment and step between sizes.
const WORD: usize = 8;

/// A thread keeps at most 17 KB.
const LARGEST_KEPT: usize = 512;

/// A memory checker runs on a debug build, and has to see each free.
const KEEPS: bool = !cfg!(debug_assertions);

thread_local! {
    static KEPT: [Cell<*mut u8>; LARGEST_KEPT / WORD + 1] =
        const { [const { Cell::new(ptr::null_mut()) }; _] };
}

pub struct Recycling;

/// The layout that all blocks of this one's class have, if it is a small one.
#[inline]
fn rounded(layout: Layout) -> Option<Layout> {
    let is_small = KEEPS && layout.size() <= LARGEST_KEPT && layout.align() <= WORD;
    is_small.then(|| Layout::from_size_align(layout.size().next_multiple_of(WORD), WORD).ok())?
}

#[inline]
fn swap_kept(class: Layout, block: *mut u8) -> *mut u8 {
    KEPT.with(|kept| kept[class.size() / WORD].replace(block))
}

// SAFETY: a block is only reused within its class, for which the VM allocated it.
unsafe impl GlobalAlloc for Recycling {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let class = rounded(layout);
        match class.map(|class| swap_kept(class, ptr::null_mut())) {
            Some(block) if !block.is_null() => block,
            // SAFETY: the size is not zero, as the caller promises.
            _ => unsafe { EnifAllocator.alloc(class.unwrap_or(layout)) },
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let class = rounded(layout);
        let block = class.map_or(block, |class| swap_kept(class, block));
        if !block.is_null() {
            // SAFETY: `alloc` got it from the VM with this layout.
            unsafe { EnifAllocator.dealloc(block, class.unwrap_or(layout)) };
        }
    }
}
