//! Packs Erlang terms into compact byte strings, and rebuilds them.
//!
//! Terms that are `=:=` pack to the same bytes as keys, so the core can treat keys as plain bytes.
//! The bytes are meant for one running VM only: they hold its handles for atoms and pids.
//!
//! Nothing recurses over a term. [`pack`] writes a container's header, then its children from last
//! to first, and each item ends with its tag; [`unpack`] reads backwards, so meets the children in
//! order, before their container, with no state but a stack of terms.
//!
//! The VM is behind the [`Inspect`] and [`Build`] traits, so that the codec can be fuzzed alone.

mod format;
mod measure;
mod pack;
mod share;
mod template;
mod unpack;

pub use format::BINARY_OVERHEAD;
pub use measure::{Measured, measure};
pub use pack::{Limits, Overrun, Packed, pack, pack_value};
pub use share::{SHARING_OVERHEAD, Sharing};
pub use template::{Assemble, Fitting, Match, Node, Part, assemble, split_template};
pub use unpack::{may_be_container, unpack, unpack_holes};

/// The outermost layer of a term.
pub enum View<'a, T> {
    Integer(i64),
    Float(f64),
    /// An atom or a local pid: a handle that is valid for as long as the VM runs.
    Constant(u64),
    Binary(&'a [u8]),
    Tuple(&'a [T]),
    /// A list, the empty one included.
    List,
    Map(usize),
    /// A bignum or a bitstring, which only the VM can serialise.
    Serial,
    /// A fun, reference, port or remote pid, which can't be rebuilt from bytes.
    Opaque,
}

pub trait Inspect<'a> {
    type Term: Copy + 'a;

    #[inline(always)]
    fn view(&mut self, term: Self::Term) -> View<'a, Self::Term> {
        match self.integer(term) {
            Some(value) => View::Integer(value),
            None => self.view_other(term),
        }
    }

    fn integer(&self, term: Self::Term) -> Option<i64>;

    /// As [`Inspect::view`], for a term that [`Inspect::integer`] did not take.
    fn view_other(&mut self, term: Self::Term) -> View<'a, Self::Term>;

    /// The handle of an atom. It is quicker than [`Inspect::view`] where one is expected.
    fn atom(&self, term: Self::Term) -> Option<u64>;

    /// The head and tail of a list cell; `None` for any other term.
    fn cell(&self, term: Self::Term) -> Option<(Self::Term, Self::Term)>;

    fn is_empty_list(&self, term: Self::Term) -> bool;

    /// Writes a map's keys and values, in an order that is the same for equal maps.
    fn pairs(&self, map: Self::Term, keys: &mut [Self::Term], values: &mut [Self::Term]);

    /// Hands the bytes of a [`View::Serial`] term to `write`.
    fn serialise(&mut self, term: Self::Term, write: impl FnOnce(&[u8]));

    /// Keeps a [`View::Opaque`] term alive and gives a handle for [`Build::kept`].
    fn keep(&mut self, term: Self::Term) -> u64;

    /// A number that two terms share only if they are one and the same in memory.
    fn identity(&self, term: Self::Term) -> u64;
}

pub trait Build {
    type Term: Copy + Default;

    fn integer(&self, value: i64) -> Self::Term;

    /// As [`Build::integer`], for one under 128.
    #[inline(always)]
    fn tiny(&self, value: u8) -> Self::Term {
        self.integer(value.into())
    }

    fn float(&self, value: f64) -> Self::Term;
    fn constant(&self, handle: u64) -> Self::Term;
    fn binary(&self, bytes: &[u8]) -> Self::Term;
    fn tuple(&self, elements: &[Self::Term]) -> Self::Term;
    fn list(&self, elements: &[Self::Term]) -> Self::Term;
    fn cell(&self, head: Self::Term, tail: Self::Term) -> Self::Term;
    fn map(&self, keys: &[Self::Term], values: &[Self::Term]) -> Self::Term;
    fn deserialise(&self, bytes: &[u8]) -> Self::Term;
    fn kept(&self, handle: u64) -> Self::Term;
}
