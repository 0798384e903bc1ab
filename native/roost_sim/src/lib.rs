//! Replays traces and generated workloads through the real core, without the BEAM.

pub mod patterns;
pub mod replay;
pub mod scenario;
pub mod search;
pub mod streams;
pub mod traces;
pub mod workloads;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub key: u32,
    /// The object's bytes: all that it is charged.
    pub size: u32,
    pub load_micros: u32,
}

impl Request {
    pub fn plain(key: u32) -> Request {
        Request { key, size: 1, load_micros: 1 }
    }
}

pub fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) = values.into_iter().fold((0.0, 0.0), |(sum, n), x| (sum + x, n + 1.0));
    sum / count
}
