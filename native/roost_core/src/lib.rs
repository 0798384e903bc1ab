//! A bounded, shared cache of byte strings. It knows nothing of the BEAM.
//!
//! A [`Cache`] is a few `shard`s under one `budget`. A shard is a plain single-threaded value:
//! a hash `table`, a `policy` that picks victims, the `lease`s of loads in flight and an index of
//! `tags`. A `lock` wraps it that readers pass without writing to any shared cache line.
//!
//! A write reserves its room from the budget before it stores anything, so the bounds hold at every
//! moment. Room comes from expired entries first (`expiry`), then from the policy's victims.
//! Whatever leaves is collected in the caller's [`Quota`] and dropped after unlocking. The quota
//! also caps the work of a call, so that a host with a deadline can move it to another thread.
//!
//! Each folder uses only those before it: `sync`, `memory`, `table`, `policy`, `shard`, `cache`.

mod cache;
mod clock;
mod config;
mod memory;
mod policy;
mod shard;
pub mod snapshot;
mod sync;
mod table;

pub use cache::{
    Acquired, Cache, Committed, Condition, FillId, Incident, Keeps, Listed, LoadTerms, Miss,
    NewEntry, Notice, Outcome, Ranked, Released, Renewed, Scan, Stats, Swap, Swapped,
};
pub use clock::{Clock, Lifetime};
pub use config::{Admit, Config, Favor, PolicyKind, RefreshAfter};
pub use memory::budget::Bounds;
pub use memory::payload::{Payload, Shared};
pub use policy::{ForecastError, Origin, Reads, Score, Tier};
pub use shard::intent::Transaction;
pub use shard::key::Key;
pub use shard::lease::{Owner, Ticket};
pub use shard::quota::{Busy, Quota};
pub use shard::turn::Token;
pub use sync::lock::Reader;
pub use table::entry::{Cause, Entry, Kind, Spared};
pub use table::tags::Tags;
