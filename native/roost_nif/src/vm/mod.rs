//! All unsafe code but the entry point and its table of resource types, behind an interface that
//! checks its own preconditions.
//!
//! Packed bytes and lease owners hold handles of terms, which can't be validated. The core takes
//! both untyped, so `clippy.toml` keeps the functions that let them in for this module alone.

// On macOS rustler allocates before it has found the VM's functions.
#[cfg(not(target_os = "macos"))]
mod allocator;
mod arena;
mod block;
mod build;
mod call;
mod carrier;
mod copied;
mod intern;
pub mod leases;
mod packing;
mod refit;
mod resource;
mod scratch;
pub mod template;
mod terms;
mod word;

use rustler::sys;

pub use arena::tidy as tidy_arenas;
pub use block::{Block, Header as BlockHeader};
pub use build::{assemble, note_tiny_integers};
pub use call::{Call, Fault, LocalSlot, Reply, ThreadState, run};
pub use carrier::Carrier;
pub use packing::{Argument, Destination, PackedKey, Rebuilding, Stored, nodes_of};
pub use refit::Refitted;
pub use resource::{CACHE_TYPE, Kind, Original, Resource, TypeSlot, open_type};
pub use terms::{Constant, SlimTerm, elements, integer_pair, is_special};
pub use word::to_word;

pub fn scheduler_count() -> usize {
    let mut info = std::mem::MaybeUninit::<sys::ErlNifSysInfo>::zeroed();
    // SAFETY: all zeroes is a valid value, and the VM writes within the size given.
    unsafe {
        sys::enif_system_info(info.as_mut_ptr(), size_of_val(&info));
        info.assume_init().scheduler_threads.max(1) as usize
    }
}

pub fn is_normal_scheduler() -> bool {
    // SAFETY: any thread may ask.
    unsafe { sys::enif_thread_type() == sys::ERL_NIF_THR_NORMAL_SCHEDULER }
}
