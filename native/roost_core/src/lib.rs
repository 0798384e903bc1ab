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

mod adaptive;
mod back_off;
mod budget;
mod cache;
mod clock;
mod config;
mod deleted_tags;
mod entry;
mod exact;
mod expiry;
mod holes;
mod lease;
mod lock;
mod notices;
mod payload;
mod policy;
mod prefetch;
mod quota;
mod recent;
mod shard;
pub mod snapshot;
mod sync;
mod table;
mod tags;

pub use budget::Bounds;
pub use cache::{
    Acquired, Cache, Committed, Condition, Key, Listed, LoadTerms, Miss, NewEntry, Outcome, Ranked,
    RefreshAfter, Released, Renewed, Stats, Swap, Swapped, Token, Trouble,
};
pub use clock::{Clock, Lifetime};
pub use config::{Admit, Config, Favor, PolicyKind};
pub use entry::Entry;
pub use lease::{Owner, Ticket};
pub use lock::Reader;
pub use notices::{Cause, Notice};
pub use payload::{Payload, Shared};
pub use policy::{ForecastError, Score, Tier};
pub use quota::{Busy, Quota};
pub use recent::Reads;
pub use tags::Tags;
