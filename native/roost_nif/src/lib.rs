//! Roost's binding to the Erlang VM: terms to bytes and back, resource objects and scheduling.
//!
//! Every function of `roost_nif.erl` is a plain Rust function in `calls`, run through a [`call`].
//! It first runs on the normal scheduler with a small allowance of work, and is run again on a
//! dirty scheduler if that is not enough. Arguments were checked by the Erlang side.

#[cfg(not(target_os = "macos"))]
mod allocator;
mod atoms;
mod block;
mod boot;
mod call;
mod calls;
mod entry_point;
mod instance;
mod kept;
mod pace;
mod packing;
mod reaper;
mod registry;
mod resource;
mod terms;

/// On macOS rustler allocates before it has found the VM's functions, so the system allocator stays.
#[cfg(not(target_os = "macos"))]
#[global_allocator]
static ALLOCATOR: allocator::Recycling = allocator::Recycling;
