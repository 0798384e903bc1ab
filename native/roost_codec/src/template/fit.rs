//! A value to the bytes of its holes.

use super::{Node, Part};
use crate::format::*;
use crate::pack::{HEAP_BINARY, Sink, pack_layer};
use crate::{Inspect, Limits, Packed, View};

/// What walking a template asks of the VM, where a whole [`View`] would take longer.
pub trait Match<'a>: Inspect<'a> {
    fn is_immediate(&self, term: Self::Term, handle: u64) -> bool;
    fn is_literal(&self, term: Self::Term, handle: u64) -> bool;
    fn map_size(&self, term: Self::Term) -> Option<usize>;
    fn elements(&self, term: Self::Term) -> Option<&'a [Self::Term]>;
}

/// Tries one value against templates.
pub struct Fitting<'f, 'a, V: Match<'a>> {
    vm: &'f mut V,
    limits: Limits,
    packed: Packed,
    out: &'f mut Vec<u8>,
    /// For the terms of a hole.
    stack: &'f mut Vec<V::Term>,
    /// The keys, values and items of the containers that are being walked. It never shrinks, and
    /// each step of the walk is told where its own part starts.
    children: &'f mut Vec<V::Term>,
    /// The map whose pairs were the last to be put there, and where.
    gathered: Option<(u64, usize)>,
}

/// `None` if the value does not fit, is over the limits, or holds a term that has to be kept.
type Fit = Option<()>;

impl<'f, 'a, V: Match<'a>> Fitting<'f, 'a, V> {
    /// `stack` and `children` are scratch space.
    #[inline(always)]
    pub fn new(
        vm: &'f mut V,
        limits: Limits,
        out: &'f mut Vec<u8>,
        stack: &'f mut Vec<V::Term>,
        children: &'f mut Vec<V::Term>,
    ) -> Self {
        Fitting { vm, limits, packed: Packed::default(), out, stack, children, gathered: None }
    }

    /// Packs the value's holes and the template's `number`, if it fits. What it gives is for the
    /// whole value. The limit on work is for all tries together.
    #[inline]
    pub fn fit(&mut self, template: &Part, number: u16, value: V::Term) -> Option<Packed> {
        self.out.clear();
        self.stack.clear();
        self.packed = Packed { nodes: self.packed.nodes, ..Packed::default() };
        self.part(template, value, 0)?;
        let [low, high] = number.to_le_bytes();
        self.out.extend_from_slice(&[low, high, TEMPLATED]);
        let Limits { bytes, nodes } = self.limits;
        (self.out.len() <= bytes && self.packed.nodes <= nodes).then_some(self.packed)
    }

    #[inline(always)]
    fn part(&mut self, part: &Part, term: V::Term, top: usize) -> Fit {
        if self.packed.nodes > self.limits.nodes {
            return None;
        }
        self.node(&part.node, term, top)?;
        self.packed.nodes += part.own.nodes;
        self.packed.words += part.own.words;
        self.packed.hashed += part.own.hashed;
        Some(())
    }

    #[inline(always)]
    fn node(&mut self, node: &Node, term: V::Term, top: usize) -> Fit {
        if let Node::Immediate(handle) = *node {
            return self.vm.is_immediate(term, handle).then_some(());
        }
        if let Node::Any = node {
            return self.hole(term);
        }
        self.structure(node, term, top)
    }

    #[inline(always)]
    fn is_constant(&self, node: &Node, term: V::Term) -> bool {
        match *node {
            Node::Immediate(handle) => self.vm.is_immediate(term, handle),
            Node::Literal(handle, _) => self.vm.is_literal(term, handle),
            _ => false,
        }
    }

    #[inline(never)]
    fn structure(&mut self, node: &Node, term: V::Term, top: usize) -> Fit {
        match node {
            Node::Map { keys, values } => self.map(keys, values, term, top),
            Node::Tuple(parts) => {
                let elements = self.vm.elements(term).filter(|it| it.len() == parts.len())?;
                self.packed.nodes += 1;
                parts.iter().zip(elements).try_for_each(|(part, &it)| self.node(part, it, top))
            }
            Node::List(item) => self.list(item, term, top),
            Node::Choice(parts) => self.choice(parts, term, top),
            constant => self.is_constant(constant, term).then_some(()),
        }
    }

    #[inline(always)]
    fn map(&mut self, keys: &[Node], values: &[Node], map: V::Term, top: usize) -> Fit {
        let size = self.vm.map_size(map).filter(|&size| size == keys.len())?;
        let end = top + 2 * size;
        // Templates that differ in their keys are tried one after another.
        let gathering = Some((self.vm.identity(map), top));
        if self.gathered != gathering {
            self.make_room(end, map);
            let (found_keys, found_values) = self.children[top..end].split_at_mut(size);
            self.vm.pairs(map, found_keys, found_values);
            self.gathered = gathering;
        }
        let found_keys = &self.children[top..top + size];
        let fits = keys.iter().zip(found_keys).all(|(key, &found)| self.is_constant(key, found))
            && (top + size..end)
                .zip(values)
                .all(|(at, value)| self.node(value, self.children[at], end).is_some());
        // A try that fails is work too.
        self.packed.nodes += if fits { 0 } else { 2 * size };
        fits.then_some(())
    }

    #[inline(always)]
    fn make_room(&mut self, end: usize, filler: V::Term) {
        if self.children.len() < end {
            self.children.resize(2 * end, filler);
        }
    }

    #[inline(never)]
    fn list(&mut self, item: &Part, list: V::Term, top: usize) -> Fit {
        let (mut rest, mut end) = (list, top);
        self.gathered = None;
        while let Some((head, tail)) = self.vm.cell(rest) {
            self.packed.nodes += 1;
            if self.packed.nodes > self.limits.nodes {
                return None;
            }
            self.make_room(end + 1, head);
            self.children[end] = head;
            (rest, end) = (tail, end + 1);
        }
        if !self.vm.is_empty_list(rest) {
            return None;
        }
        self.packed.words += 2 * (end - top);
        self.out.length(end - top, LIST);
        for at in top..end {
            if item.holes != 1 {
                self.tuple(item.holes);
            }
            self.part(item, self.children[at], end)?;
        }
        Some(())
    }

    #[inline(never)]
    fn choice(&mut self, parts: &[Part], term: V::Term, top: usize) -> Fit {
        let (start, before) = (self.out.len(), self.packed);
        for (number, part) in (1..).zip(parts) {
            if part.holes > 0 {
                self.tuple(1 + part.holes);
            }
            if self.part(part, term, top).is_some() {
                self.out.push(TINY | number);
                return Some(());
            }
            self.out.truncate(start);
            self.stack.clear();
            self.packed = Packed { nodes: self.packed.nodes + 1, ..before };
        }
        if self.vm.integer(term).is_none() && self.vm.elements(term).is_none() {
            return self.hole(term);
        }
        self.tuple(2);
        self.hole(term)?;
        self.out.push(TINY);
        Some(())
    }

    #[inline(always)]
    fn tuple(&mut self, size: usize) {
        match size < usize::from(SHORT_BINARY - SHORT_TUPLE) {
            true => self.out.push(SHORT_TUPLE + size as u8),
            false => self.out.length(size, TUPLE),
        }
    }

    #[inline(always)]
    fn hole(&mut self, term: V::Term) -> Fit {
        match self.vm.integer(term) {
            Some(tiny @ 0..128) => self.out.push(TINY | tiny as u8),
            Some(short @ -0x8000..0x8000) => {
                self.out.write(&[short as u8, (short >> 8) as u8, INT16])
            }
            Some(value) => self.layer(term, View::Integer(value))?,
            None => self.other_hole(term)?,
        }
        Some(())
    }

    #[inline(never)]
    fn other_hole(&mut self, term: V::Term) -> Fit {
        match self.vm.view_other(term) {
            View::Constant(handle) => self.layer(term, View::Constant(handle))?,
            View::Binary(bytes) if bytes.len() <= HEAP_BINARY => {
                self.packed.longest_binary = self.packed.longest_binary.max(bytes.len());
                self.packed.words += 2 + bytes.len().div_ceil(8);
                self.out.write(bytes);
                self.out.push(SHORT_BINARY + bytes.len() as u8);
            }
            View::Float(value) => match hundredths(value) {
                Some([a, b, c]) => {
                    self.packed.words += 2;
                    self.out.write(&[a, b, c, HUNDREDTHS]);
                }
                None => self.layer(term, View::Float(value))?,
            },
            view => self.whole(term, view)?,
        }
        Some(())
    }

    #[inline(never)]
    fn whole(&mut self, mut term: V::Term, mut view: View<'a, V::Term>) -> Fit {
        while !matches!(view, View::Opaque) {
            self.layer(term, view)?;
            let Some(next) = self.stack.pop() else { return Some(()) };
            (term, view) = (next, self.vm.view(next));
        }
        None
    }

    #[inline(always)]
    fn layer(&mut self, term: V::Term, view: View<'a, V::Term>) -> Fit {
        pack_layer(self.vm, term, view, self.limits, &mut self.packed, self.out, self.stack).ok()
    }
}

/// The number of hundredths, if it is short and dividing it gives back the very same bits.
#[inline(always)]
fn hundredths(value: f64) -> Option<[u8; 3]> {
    let count = (value * 100.0 + 0.5) as u32;
    let [a, b, c, high] = count.to_le_bytes();
    (high == 0 && (f64::from(count) / 100.0).to_bits() == value.to_bits()).then_some([a, b, c])
}
