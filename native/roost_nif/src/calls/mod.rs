//! The NIFs, by topic. `roost_nif.erl` has their types.

pub mod bulk;
pub mod lifecycle;
pub mod load;
pub mod read;
pub mod snapshot;
pub mod upkeep;
pub mod watch;
pub mod write;
