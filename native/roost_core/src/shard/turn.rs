//! A key's turn: the right of one updater to change it while the others wait.

use crate::{Cause, Owner, Payload};

/// Names one turn. An updater that has none passes 0.
pub type Token = u64;

pub(crate) struct Turn<S> {
    pub token: Token,
    pub owner: Owner,
    /// The first blind write since the holder's last try.
    pub overwritten: Option<Overwritten<S>>,
}

pub(crate) struct Overwritten<S> {
    /// What the key held before.
    pub payload: Option<Payload<S>>,
    pub cause: Cause,
    /// If the write removes only what carries this tag.
    pub tag: Option<Box<[u8]>>,
}
