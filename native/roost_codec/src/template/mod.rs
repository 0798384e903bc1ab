//! Templates: what many values have in common, so that only the rest of each is packed.
//!
//! The parts that vary are *holes*. [`Fitting`] walks a value along its template and packs them.
//! [`unpack_holes`](crate::unpack_holes) gives them back as a tuple, in which they stand in the
//! reverse of the walk's order. From that, compiled code or [`assemble`] makes the value.
//!
//! | A hole for a      | holds                                                                   |
//! | ----------------- | ----------------------------------------------------------------------- |
//! | [`Node::Any`]     | the term                                                                |
//! | [`Node::List`]    | a list, last item first, of a tuple of its holes or of its one hole    |
//! | [`Node::Choice`]  | `{N, Holes...}` for its Nth part, or `N` if that part has no hole; for  |
//! |                   | a term that fits no part, the term, as `{0, Term}` if it could be these |
//!
//! This code recurses, but only over a template, whose depth the host bounds.

mod assemble;
mod fit;

pub use assemble::{Assemble, assemble};
pub use fit::{Fitting, Match};

use crate::Packed;
use crate::format::{MOST_RECORD_KEYS, TEMPLATED};

pub enum Node {
    Any,
    /// A constant that is its handle, such as an atom.
    Immediate(u64),
    /// The handle of any other constant, which the host keeps alive, and what packing it gives.
    Literal(u64, Packed),
    /// The keys are constants, in the order in which the VM gives them.
    Map {
        keys: Box<[Node]>,
        values: Box<[Node]>,
    },
    Tuple(Box<[Node]>),
    /// A proper list, whose items all fit this part.
    List(Box<Part>),
    /// Any term fits, since one that fits none of the parts is packed whole. At most 127 parts.
    Choice(Box<[Part]>),
}

/// A node whose holes make one tuple: a whole template, a list's item or a part of a choice.
pub struct Part {
    node: Node,
    holes: usize,
    /// The work and the size of building it, apart from its holes.
    own: Packed,
}

impl Part {
    pub fn new(node: Node) -> Part {
        let mut own = Packed::default();
        let holes = tally(&node, &mut own);
        Part { node, holes, own }
    }
}

/// Adds a node to `sum` as packing would, and gives the number of its holes.
fn tally(node: &Node, sum: &mut Packed) -> usize {
    sum.nodes += 1;
    match node {
        Node::Any | Node::List(_) | Node::Choice(_) => 1,
        Node::Immediate(_) => 0,
        Node::Literal(_, packed) => {
            sum.nodes += packed.nodes;
            sum.words += packed.words;
            0
        }
        Node::Map { keys, values } => {
            let hashed = if keys.len() > MOST_RECORD_KEYS { keys.len() } else { 0 };
            sum.hashed += hashed;
            sum.words += 4 + 2 * (keys.len() + hashed);
            keys.iter().chain(values).map(|part| tally(part, sum)).sum()
        }
        Node::Tuple(elements) => {
            sum.words += 1 + elements.len();
            elements.iter().map(|part| tally(part, sum)).sum()
        }
    }
}

/// The number of a packed value's template and the bytes of its holes, unless it is packed whole.
#[inline(always)]
pub fn split_template(value: &[u8]) -> Option<(u16, &[u8])> {
    match *value {
        [ref holes @ .., low, high, TEMPLATED] => Some((u16::from_le_bytes([low, high]), holes)),
        _ => None,
    }
}
