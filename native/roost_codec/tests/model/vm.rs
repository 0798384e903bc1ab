//! A stand-in for the VM. A term is an index into its heap, so terms can share parts, and nothing
//! recurses however deep they are.

use std::cell::RefCell;
use std::ops::Deref;

use roost_codec::{Assemble, Build, Inspect, Match, View};

pub type Term = usize;

#[derive(Clone, Debug, PartialEq)]
pub enum Node {
    Integer(i64),
    /// By its bits, so that the two zeroes differ.
    Float(u64),
    Constant(u64),
    Binary(Vec<u8>),
    Serial(Vec<u8>),
    Opaque(u64),
    Nil,
    Cell([Term; 2]),
    Tuple(Vec<Term>),
    /// The keys, then the values.
    Map(Vec<Term>),
}

impl Node {
    fn children(&self) -> Option<&[Term]> {
        match self {
            Node::Cell(parts) => Some(parts),
            Node::Tuple(parts) | Node::Map(parts) => Some(parts),
            _ => None,
        }
    }
}

#[derive(Clone, Default)]
pub struct Heap(pub Vec<Node>);

impl Heap {
    pub fn add(&mut self, node: Node) -> Term {
        self.0.push(node);
        self.0.len() - 1
    }

    pub fn list(&mut self, elements: &[Term], tail: Term) -> Term {
        elements.iter().rfold(tail, |tail, &head| self.add(Node::Cell([head, tail])))
    }

    pub fn is_equal(&self, term: Term, other_heap: &Heap, other: Term) -> bool {
        let mut pending = vec![(term, other)];
        while let Some((left, right)) = pending.pop() {
            let (left, right) = (&self.0[left], &other_heap.0[right]);
            let is_same_kind = std::mem::discriminant(left) == std::mem::discriminant(right);
            match left.children().zip(right.children()) {
                Some((left, right)) if is_same_kind && left.len() == right.len() => {
                    pending.extend(left.iter().copied().zip(right.iter().copied()));
                }
                _ if left == right => {}
                _ => return false,
            }
        }
        true
    }
}

pub struct Inspector<'a> {
    heap: &'a Heap,
    /// How many terms the codec has looked at.
    pub views: usize,
}

impl Inspector<'_> {
    pub fn new(heap: &Heap) -> Inspector<'_> {
        Inspector { heap, views: 0 }
    }
}

impl<'a> Inspect<'a> for Inspector<'a> {
    type Term = Term;

    fn integer(&self, term: Term) -> Option<i64> {
        if let Node::Integer(value) = self.heap.0[term] { Some(value) } else { None }
    }

    fn view_other(&mut self, term: Term) -> View<'a, Term> {
        self.views += 1;
        match &self.heap.0[term] {
            Node::Integer(value) => View::Integer(*value),
            Node::Float(bits) => View::Float(f64::from_bits(*bits)),
            Node::Constant(handle) => View::Constant(*handle),
            Node::Binary(bytes) => View::Binary(bytes),
            Node::Serial(_) => View::Serial,
            Node::Opaque(_) => View::Opaque,
            Node::Nil | Node::Cell(_) => View::List,
            Node::Tuple(elements) => View::Tuple(elements),
            Node::Map(parts) => View::Map(parts.len() / 2),
        }
    }

    fn atom(&self, term: Term) -> Option<u64> {
        if let Node::Constant(handle) = self.heap.0[term] { Some(handle) } else { None }
    }

    fn cell(&self, term: Term) -> Option<(Term, Term)> {
        if let Node::Cell([head, tail]) = self.heap.0[term] { Some((head, tail)) } else { None }
    }

    fn is_empty_list(&self, term: Term) -> bool {
        self.heap.0[term] == Node::Nil
    }

    fn pairs(&self, map: Term, keys: &mut [Term], values: &mut [Term]) {
        let Node::Map(parts) = &self.heap.0[map] else { panic!("asked for the pairs of no map") };
        keys.copy_from_slice(&parts[..parts.len() / 2]);
        values.copy_from_slice(&parts[parts.len() / 2..]);
    }

    fn serialise(&mut self, term: Term, write: impl FnOnce(&[u8])) {
        let Node::Serial(bytes) = &self.heap.0[term] else { panic!("serialised a plain term") };
        write(bytes);
    }

    fn keep(&mut self, term: Term) -> u64 {
        let Node::Opaque(handle) = self.heap.0[term] else { panic!("kept a plain term") };
        handle
    }

    fn identity(&self, term: Term) -> u64 {
        term as u64
    }
}

/// The handle of a literal is its term.
impl<'a> Match<'a> for Inspector<'a> {
    fn is_immediate(&self, term: Term, handle: u64) -> bool {
        self.atom(term) == Some(handle)
    }

    fn is_literal(&self, term: Term, handle: u64) -> bool {
        self.heap.is_equal(term, self.heap, handle as Term)
    }

    fn map_size(&self, term: Term) -> Option<usize> {
        if let Node::Map(parts) = &self.heap.0[term] { Some(parts.len() / 2) } else { None }
    }

    fn elements(&self, term: Term) -> Option<&'a [Term]> {
        if let Node::Tuple(elements) = &self.heap.0[term] { Some(elements) } else { None }
    }
}

#[derive(Default)]
pub struct Builder(pub RefCell<Heap>);

impl Builder {
    fn add(&self, node: Node) -> Term {
        self.0.borrow_mut().add(node)
    }
}

impl Build for Builder {
    type Term = Term;

    fn integer(&self, value: i64) -> Term {
        self.add(Node::Integer(value))
    }

    fn float(&self, value: f64) -> Term {
        self.add(Node::Float(value.to_bits()))
    }

    fn constant(&self, handle: u64) -> Term {
        self.add(Node::Constant(handle))
    }

    fn binary(&self, bytes: &[u8]) -> Term {
        self.add(Node::Binary(bytes.to_vec()))
    }

    fn tuple(&self, elements: &[Term]) -> Term {
        self.add(Node::Tuple(elements.to_vec()))
    }

    fn list(&self, elements: &[Term]) -> Term {
        let nil = self.add(Node::Nil);
        self.0.borrow_mut().list(elements, nil)
    }

    fn cell(&self, head: Term, tail: Term) -> Term {
        self.add(Node::Cell([head, tail]))
    }

    fn map(&self, keys: &[Term], values: &[Term]) -> Term {
        self.add(Node::Map([keys, values].concat()))
    }

    fn deserialise(&self, bytes: &[u8]) -> Term {
        self.add(Node::Serial(bytes.to_vec()))
    }

    fn kept(&self, handle: u64) -> Term {
        self.add(Node::Opaque(handle))
    }
}

/// For a builder whose heap starts as a copy of the one that has the literals.
impl Assemble for Builder {
    fn as_integer(&self, term: Term) -> Option<i64> {
        Inspector::new(&self.0.borrow()).integer(term)
    }

    fn as_tuple(&self, term: Term) -> Option<impl Deref<Target = [Term]>> {
        Inspector::new(&self.0.borrow()).elements(term).map(<[Term]>::to_vec)
    }

    fn as_cell(&self, term: Term) -> Option<(Term, Term)> {
        Inspector::new(&self.0.borrow()).cell(term)
    }

    fn literal(&self, handle: u64) -> Term {
        handle as Term
    }
}
