//! The NIFs, by topic. `roost_nif.erl` has their types.

pub mod bulk;
pub mod fill;
pub mod learn;
pub mod lifecycle;
pub mod load;
pub mod publish;
pub mod queue;
pub mod read;
pub mod snapshot;
pub mod update;
pub mod upkeep;
pub mod watch;
pub mod write;

use rustler::{Atom, Binary, Encoder, Env, LocalPid, NifResult, Term};

use crate::call::{
    Access, Call, decode_lifetime, decode_refresh_after, encode_bytes, encode_lifetime,
};
use crate::instance::{Backend, Handle, Instance, LIVE};
use crate::{atoms, pace, reaper, registry, vm::*};
