//! Holes to their value, where no compiled code does that.

use std::ops::Deref;

use super::{Node, Part};
use crate::Build;

/// Takes apart the terms that it has built.
pub trait Assemble: Build {
    fn as_integer(&self, term: Self::Term) -> Option<i64>;
    fn as_tuple(&self, term: Self::Term) -> Option<impl Deref<Target = [Self::Term]>>;
    fn as_cell(&self, term: Self::Term) -> Option<(Self::Term, Self::Term)>;

    /// A copy of a [`Node::Literal`].
    fn literal(&self, handle: u64) -> Self::Term;
}

/// The value that has these holes. `None` if they are not the template's. `stack` is scratch space.
pub fn assemble<V: Assemble>(
    vm: &V,
    template: &Part,
    holes: &[V::Term],
    stack: &mut Vec<V::Term>,
) -> Option<V::Term> {
    stack.clear();
    Assembly { vm, stack }.part(template, holes)
}

struct Assembly<'s, V: Assemble> {
    vm: &'s V,
    /// The children of the containers that are being built.
    stack: &'s mut Vec<V::Term>,
}

impl<V: Assemble> Assembly<'_, V> {
    fn part(&mut self, part: &Part, mut holes: &[V::Term]) -> Option<V::Term> {
        (holes.len() == part.holes).then(|| self.node(&part.node, &mut holes))?
    }

    #[inline(always)]
    fn node(&mut self, node: &Node, holes: &mut &[V::Term]) -> Option<V::Term> {
        match *node {
            Node::Immediate(handle) => Some(self.vm.constant(handle)),
            Node::Any => holes.split_off_last().copied(),
            _ => self.structure(node, holes),
        }
    }

    fn structure(&mut self, node: &Node, holes: &mut &[V::Term]) -> Option<V::Term> {
        let start = self.stack.len();
        let term = match node {
            Node::Literal(handle, _) => self.vm.literal(*handle),
            Node::Map { keys, values } => {
                self.push_all(keys, holes)?;
                self.push_all(values, holes)?;
                let (keys, values) = self.stack[start..].split_at(keys.len());
                self.vm.map(keys, values)
            }
            Node::Tuple(elements) => {
                self.push_all(elements, holes)?;
                self.vm.tuple(&self.stack[start..])
            }
            Node::List(item) => {
                self.push_items(item, *holes.split_off_last()?)?;
                self.stack[start..].reverse();
                self.vm.list(&self.stack[start..])
            }
            Node::Choice(parts) => self.choice(parts, *holes.split_off_last()?)?,
            Node::Any | Node::Immediate(_) => self.node(node, holes)?,
        };
        self.stack.truncate(start);
        Some(term)
    }

    #[inline(always)]
    fn push_all(&mut self, nodes: &[Node], holes: &mut &[V::Term]) -> Option<()> {
        for node in nodes {
            let term = self.node(node, holes)?;
            self.stack.push(term);
        }
        Some(())
    }

    fn push_items(&mut self, item: &Part, mut list: V::Term) -> Option<()> {
        let vm = self.vm;
        while let Some((head, tail)) = vm.as_cell(list) {
            let term = match item.holes {
                1 => self.part(item, &[head])?,
                _ => self.part(item, &vm.as_tuple(head)?)?,
            };
            self.stack.push(term);
            list = tail;
        }
        Some(())
    }

    fn choice(&mut self, parts: &[Part], hole: V::Term) -> Option<V::Term> {
        let vm = self.vm;
        let numbered = |number: i64| parts.get(usize::try_from(number).ok()?.checked_sub(1)?);
        if let Some(number) = vm.as_integer(hole) {
            return self.part(numbered(number)?, &[]);
        }
        let Some(elements) = vm.as_tuple(hole) else { return Some(hole) };
        let (&number, holes) = elements.split_first()?;
        match vm.as_integer(number)? {
            0 => holes.first().copied(),
            number => self.part(numbered(number)?, holes),
        }
    }
}
