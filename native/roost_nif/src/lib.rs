//! Roost's binding to the Erlang VM: terms to bytes and back, resource objects and scheduling.
//!
//! Every function of `roost_nif.erl` is a plain Rust function in `calls`, run through a [`call`].
//! It first runs on the normal scheduler with a small allowance of work, and is run again on a
//! dirty scheduler if that is not enough. Arguments were checked by the Erlang side.

#![deny(unsafe_code)]

#[forbid(unsafe_code)]
mod atoms;
#[forbid(unsafe_code)]
mod boot;
#[forbid(unsafe_code)]
mod call;
#[forbid(unsafe_code)]
mod calls;
#[forbid(unsafe_code)]
mod instance;
#[forbid(unsafe_code)]
mod live;
#[forbid(unsafe_code)]
mod pace;
#[forbid(unsafe_code)]
mod queues;
#[forbid(unsafe_code)]
mod reaper;
#[forbid(unsafe_code)]
mod registry;
#[forbid(unsafe_code)]
mod templating;
#[forbid(unsafe_code)]
mod write_options;
#[forbid(unsafe_code)]
mod zero_copy;

#[allow(unsafe_code)]
mod entry_point;
#[allow(unsafe_code)]
mod resource_types;
#[allow(unsafe_code, clippy::disallowed_methods)]
mod vm;
