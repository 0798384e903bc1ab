//! Memory: the bounds on it, how keys and values are held in it, and what it costs to reach.

pub(crate) mod budget;
pub(crate) mod holes;
pub(crate) mod payload;
pub(crate) mod prefetch;
