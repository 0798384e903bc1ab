//! What must hold of any template, with terms that fit it and terms that stray from it.

use arbitrary::{Result, Unstructured};
use roost_codec::{self as codec, Fitting, Limits, Packed, Part};

use super::vm::{Builder, Heap, Inspector, Node, Term};
use super::{add_term, length};

const UNLIMITED: Limits = Limits { bytes: 1 << 30, nodes: usize::MAX / 2 };
const DEEPEST: usize = 4;

// These keep any input short to run.
const LARGEST_LEAF: Limits = Limits { bytes: 1500, nodes: usize::MAX };
const MOST_SHAPES: usize = 400;
const MOST_ITEMS: usize = 600;

/// A template, with terms for its constants.
#[derive(Clone)]
enum Shape {
    Any,
    Constant(Term),
    Map(Vec<Term>, Vec<Shape>),
    Tuple(Vec<Shape>),
    List(Box<Shape>),
    Choice(Vec<Shape>),
}

struct Model<'a> {
    input: Unstructured<'a>,
    heap: Heap,
    /// Terms of any kind, for holes and strays.
    leaves: Vec<Term>,
    /// Those that hold nothing to be kept.
    constants: Vec<Term>,
    shapes_left: usize,
    items_left: usize,
}

/// Makes templates and terms as `input` says. Gives the number of misfits, then of fits.
pub fn run(input: &[u8]) -> Result<[usize; 2]> {
    let mut model = Model::new(Unstructured::new(input))?;
    let shapes = [model.shape(DEEPEST)?, model.shape(DEEPEST)?];
    let templates = shapes.each_ref().map(|shape| Part::new(model.node(shape)));
    let mut counts = [0; 2];
    for shape in shapes.iter().cycle().take(6) {
        model.items_left = MOST_ITEMS;
        let may_stray = model.input.arbitrary()?;
        let term = model.instance(shape, may_stray)?;
        for (shape, template) in shapes.iter().zip(&templates) {
            let fits = model.check_fit(template, term);
            assert_eq!(fits, model.fits(shape, term) && model.is_plain(term));
            counts[usize::from(fits)] += 1;
        }
        model.check_tries(&templates, term)?;
    }
    templates.iter().try_for_each(|template| model.assemble_anything(template))?;
    Ok(counts)
}

impl Model<'_> {
    fn new(mut input: Unstructured) -> Result<Model> {
        let (mut heap, mut leaves) = (Heap(vec![Node::Nil]), vec![0]);
        // These could be taken for the hole of a choice.
        leaves.extend((0..3).map(|number| heap.add(Node::Integer(number))));
        leaves.push(heap.add(Node::Tuple(vec![leaves[1], leaves[2]])));
        leaves.push(heap.add(Node::Constant(7)));
        for _ in 0..input.int_in_range(0..=24)? {
            let term = add_term(&mut heap, &leaves, &mut input)?;
            leaves.extend(super::packed(&heap, term, LARGEST_LEAF).is_ok().then_some(term));
        }
        let (shapes_left, items_left) = (MOST_SHAPES, MOST_ITEMS);
        let mut model = Model { input, heap, leaves, constants: vec![], shapes_left, items_left };
        model.constants = model.leaves.iter().copied().filter(|&it| model.is_plain(it)).collect();
        Ok(model)
    }

    fn shape(&mut self, depth: usize) -> Result<Shape> {
        self.shapes_left = self.shapes_left.saturating_sub(1);
        let is_leaf = depth == 0 || self.shapes_left == 0;
        Ok(match self.input.int_in_range(0..=if is_leaf { 1 } else { 6 })? {
            0 => Shape::Any,
            1 => Shape::Constant(*self.input.choose(&self.constants)?),
            2 | 3 => {
                let values = self.shapes(depth, [32, 33, 64])?;
                let keys = values.iter().map(|_| self.input.choose(&self.constants).copied());
                Shape::Map(keys.collect::<Result<_>>()?, values)
            }
            4 => Shape::Tuple(self.shapes(depth, [62, 254, 255])?),
            5 => Shape::List(Box::new(self.shape(depth - 1)?)),
            _ => Shape::Choice(self.shapes(depth, [5, 126, 127])?),
        })
    }

    /// A few, or as many as one of `edges`.
    fn shapes(&mut self, depth: usize, edges: [usize; 3]) -> Result<Vec<Shape>> {
        if self.input.ratio(15, 16)? {
            let shapes = (0..self.input.int_in_range(0..=4)?).map(|_| self.shape(depth - 1));
            let mut shapes = shapes.collect::<Result<Vec<_>>>()?;
            if self.input.ratio(1, 4)? {
                shapes.extend(shapes.first().cloned());
            }
            return Ok(shapes);
        }
        let mut shapes = vec![self.shape(0)?; self.input.choose(&edges)? - 1];
        self.shapes_left = self.shapes_left.saturating_sub(shapes.len());
        shapes.push(self.shape(depth - 1)?);
        Ok(shapes)
    }

    fn node(&self, shape: &Shape) -> codec::Node {
        let nodes = |shapes: &[Shape]| shapes.iter().map(|it| self.node(it)).collect();
        let part = |shape: &Shape| Part::new(self.node(shape));
        let constant = |&term: &Term| match self.heap.0[term] {
            Node::Constant(handle) => codec::Node::Immediate(handle),
            _ => codec::Node::Literal(term as u64, self.cost(term)),
        };
        match shape {
            Shape::Any => codec::Node::Any,
            Shape::Constant(term) => constant(term),
            Shape::Map(keys, values) => codec::Node::Map {
                keys: keys.iter().map(constant).collect(),
                values: nodes(values),
            },
            Shape::Tuple(elements) => codec::Node::Tuple(nodes(elements)),
            Shape::List(item) => codec::Node::List(Box::new(part(item))),
            Shape::Choice(shapes) => codec::Node::Choice(shapes.iter().map(part).collect()),
        }
    }

    fn instance(&mut self, shape: &Shape, may_stray: bool) -> Result<Term> {
        self.items_left = self.items_left.saturating_sub(1);
        let strays = may_stray && self.input.ratio(1, 8)?;
        if strays && self.input.arbitrary()? {
            return self.leaf();
        }
        let node = match shape {
            Shape::Any => return self.leaf(),
            Shape::Constant(term) => self.heap.0[*term].clone(),
            Shape::Map(keys, values) => {
                let mut keys = keys.clone();
                if let Some(key) = keys.last_mut().filter(|_| strays) {
                    *key = self.leaf()?;
                }
                Node::Map([keys, self.instances(values, may_stray)?].concat())
            }
            Shape::Tuple(elements) => {
                let mut elements = self.instances(elements, may_stray)?;
                elements.extend(strays.then_some(0));
                Node::Tuple(elements)
            }
            Shape::List(item) => {
                let (count, mut items) = (length(&mut self.input)?, Vec::new());
                while items.len() < count && self.items_left > 0 {
                    items.push(self.instance(item, may_stray)?);
                }
                let tail = if strays { self.leaf()? } else { 0 };
                return Ok(self.heap.list(&items, tail));
            }
            Shape::Choice(shapes) => {
                let chosen = shapes.iter().rev().nth(self.input.int_in_range(0..=4)?);
                return self.instance(chosen.unwrap_or(&Shape::Any), may_stray);
            }
        };
        Ok(self.heap.add(node))
    }

    fn instances(&mut self, shapes: &[Shape], may_stray: bool) -> Result<Vec<Term>> {
        let mut terms = Vec::new();
        for shape in shapes {
            // One term may stand in two places, and a map is known again by its identity.
            let first = terms.first().copied().filter(|&first| self.fits(shape, first));
            terms.push(match first {
                Some(first) if shapes.len() <= 5 && self.input.arbitrary()? => first,
                _ => self.instance(shape, may_stray)?,
            });
        }
        Ok(terms)
    }

    fn leaf(&mut self) -> Result<Term> {
        self.input.choose(&self.leaves).copied()
    }

    fn fits(&self, shape: &Shape, term: Term) -> bool {
        let is_equal =
            |(&left, &right): (&Term, &Term)| self.heap.is_equal(left, &self.heap, right);
        let all_fit = |shapes: &[Shape], terms: &[Term]| {
            shapes.len() == terms.len() && shapes.iter().zip(terms).all(|it| self.fits(it.0, *it.1))
        };
        match (shape, &self.heap.0[term]) {
            (Shape::Any | Shape::Choice(_), _) | (Shape::List(_), Node::Nil) => true,
            (Shape::Constant(constant), _) => is_equal((constant, &term)),
            (Shape::Map(keys, values), Node::Map(parts)) => {
                all_fit(values, &parts[parts.len() / 2..]) && keys.iter().zip(parts).all(is_equal)
            }
            (Shape::Tuple(shapes), Node::Tuple(elements)) => all_fit(shapes, elements),
            (Shape::List(item), &Node::Cell([head, tail])) => {
                self.fits(item, head) && self.fits(shape, tail)
            }
            _ => false,
        }
    }

    fn is_plain(&self, term: Term) -> bool {
        let size = codec::measure(&mut Inspector::new(&self.heap), term, UNLIMITED.bytes);
        size.unwrap().kept == 0
    }

    /// What packing a term whole gives.
    fn cost(&self, term: Term) -> Packed {
        codec::pack(&mut Inspector::new(&self.heap), term, UNLIMITED, &mut vec![], &mut vec![])
            .unwrap()
    }

    /// Tries the templates in turn, with scratch space that is not empty, until one fits.
    fn fit(&self, templates: &[&Part], term: Term, limits: Limits) -> Option<(Vec<u8>, Packed)> {
        let (mut vm, mut bytes) = (Inspector::new(&self.heap), vec![0xAA]);
        let (mut stack, mut children) = (vec![term], vec![term]);
        let mut fitting = Fitting::new(&mut vm, limits, &mut bytes, &mut stack, &mut children);
        let (index, packed) = (0..).zip(templates).find_map(|(index, template)| {
            Some((index, fitting.fit(template, u16::MAX - index, term)?))
        })?;
        assert!(bytes.len() <= limits.bytes && packed.nodes <= limits.nodes, "the limits hold");
        assert!(codec::may_be_container(&bytes));
        let (number, holes) = codec::split_template(&bytes).expect("a templated value");
        assert_eq!(number, u16::MAX - index);
        self.check_holes(templates[usize::from(index)], holes, term);

        let whole = self.cost(term);
        assert!(packed.nodes >= whole.nodes, "{packed:?} has less work than {whole:?}");
        assert!(packed.words >= whole.words, "{packed:?} is smaller than {whole:?}");
        Some((bytes, packed))
    }

    fn check_holes(&self, template: &Part, bytes: &[u8], term: Term) {
        let builder = Builder(self.heap.clone().into());
        let head = [1, 2];
        let tuple = codec::unpack_holes(&builder, bytes, head, &mut vec![0; bytes.len() % 5]);
        let Node::Tuple(elements) = builder.0.borrow().0[tuple].clone() else { panic!("no tuple") };
        assert_eq!(elements[..2], head);
        let copy = codec::assemble(&builder, template, &elements[2..], &mut vec![term]);
        let copy = copy.expect("the holes are the template's");
        assert!(self.heap.is_equal(term, &builder.0.borrow(), copy), "a value comes back equal");
    }

    /// Says whether the term fits.
    fn check_fit(&self, template: &Part, term: Term) -> bool {
        let Some((bytes, packed)) = self.fit(&[template], term, UNLIMITED) else { return false };
        // A choice may find a shorter way when its first is over the limit. `fit` checks that too.
        self.fit(&[template], term, Limits { bytes: bytes.len() - 1, ..UNLIMITED });
        self.fit(&[template], term, Limits { nodes: packed.nodes - 1, ..UNLIMITED });
        true
    }

    /// A try that fails leaves no trace in the next.
    fn check_tries(&mut self, [first, second]: &[Part; 2], term: Term) -> Result<()> {
        let holes = |templates: &[&Part]| {
            let (bytes, _) = self.fit(templates, term, UNLIMITED)?;
            codec::split_template(&bytes).map(|(_, holes)| holes.to_vec())
        };
        assert_eq!(holes(&[first, second]), holes(&[first]).or_else(|| holes(&[second])));
        let (bytes, nodes) = (self.input.int_in_range(0..=255)?, self.input.int_in_range(0..=255)?);
        self.fit(&[first, second], term, Limits { bytes, nodes });
        Ok(())
    }

    /// Holes that are not the template's give `None` or some term, and never a panic.
    fn assemble_anything(&mut self, template: &Part) -> Result<()> {
        let builder = Builder(self.heap.clone().into());
        for count in 0..8 {
            let holes = (0..count).map(|_| self.leaf()).collect::<Result<Vec<_>>>()?;
            let term = codec::assemble(&builder, template, &holes, &mut Vec::new());
            assert!(term.is_none_or(|term| term < builder.0.borrow().0.len()));
        }
        Ok(())
    }
}
