//! What must hold of any term. The seeded tests and the fuzzer both drive it, with bytes.

pub mod template;
pub mod vm;

use arbitrary::{Result, Unstructured};
use roost_codec::{Limits, Overrun, SHARING_OVERHEAD, Sharing, measure, pack, pack_value, unpack};
use roost_codec::{may_be_container, split_template};
use vm::{Builder, Heap, Inspector, Node, Term};

const MOST_BYTES: usize = 1 << 16;

/// How far above the packed size a measure may be.
const MEASURE_SLACK: usize = 64;

pub fn packed(heap: &Heap, term: Term, limits: Limits) -> Result<Vec<u8>, Overrun> {
    let mut bytes = vec![0xAA];
    let work = pack(&mut Inspector::new(heap), term, limits, &mut bytes, &mut vec![term])?;
    assert!(bytes.len() <= limits.bytes && work.nodes <= limits.nodes.max(1), "the limits hold");
    check_outside(heap, term, &bytes);
    Ok(bytes)
}

/// Checks what is told of a term that is packed whole, without unpacking it.
fn check_outside(heap: &Heap, term: Term, bytes: &[u8]) {
    assert_eq!(split_template(bytes), None, "a plain value is not taken for a templated one");
    let is_container =
        matches!(heap.0[term], Node::Nil | Node::Cell(_) | Node::Tuple(_) | Node::Map(_));
    assert!(may_be_container(bytes) || !is_container, "a container is not taken for a leaf");
}

/// Checks that a term of at most `most` bytes comes back equal. Gives those bytes.
pub fn check_term(heap: &Heap, term: Term, most: usize) -> Option<Vec<u8>> {
    let within = |bytes| Limits { bytes, nodes: usize::MAX };
    let measured = |most| measure(&mut Inspector::new(heap), term, most).map(|size| size.bytes);
    let Ok(bytes) = packed(heap, term, within(most)) else {
        assert!(measured(most).unwrap_or(usize::MAX) > most, "a measure is never too low");
        return None;
    };
    let size = measured(bytes.len()).expect("what packs can be measured");
    assert!((bytes.len()..=bytes.len() + MEASURE_SLACK).contains(&size), "a measure is close");
    assert_eq!(packed(heap, term, within(bytes.len())).as_ref(), Ok(&bytes));
    assert_eq!(packed(heap, term, within(bytes.len() - 1)), Err(Overrun));

    let builder = Builder::default();
    let copy = unpack(&builder, &bytes, &mut vec![term]);
    let copies = builder.0.into_inner();
    assert!(heap.is_equal(term, &copies, copy), "a term comes back equal");
    let kept = copies.0.iter().filter(|node| matches!(node, Node::Opaque(_))).count();
    assert_eq!(measure(&mut Inspector::new(heap), term, most).unwrap().kept, kept);
    assert_eq!(packed(&copies, copy, within(most)).as_ref(), Ok(&bytes), "sharing leaves no trace");
    let (shared, _) = check_value(heap, term);
    assert!(shared <= bytes.len() + SHARING_OVERHEAD);
    Some(bytes)
}

/// Checks that a term comes back equal when its repeated parts are shared. Gives its packed size
/// and the number of terms that were built.
pub fn check_value(heap: &Heap, term: Term) -> (usize, usize) {
    thread_local!(static SHARING: std::cell::RefCell<Sharing> = Default::default());
    let (mut bytes, limits) = (Vec::new(), Limits { bytes: 1 << 30, nodes: usize::MAX });
    let pack = |it: &mut Sharing| {
        pack_value(&mut Inspector::new(heap), term, limits, &mut bytes, &mut Vec::new(), it)
    };
    SHARING.with_borrow_mut(pack).unwrap();
    check_outside(heap, term, &bytes);
    let builder = Builder::default();
    let copy = unpack(&builder, &bytes, &mut Vec::new());
    let copies = builder.0.into_inner();
    assert!(heap.is_equal(term, &copies, copy), "a value comes back equal");
    (bytes.len(), copies.0.len())
}

/// Builds terms out of earlier ones as `input` says, and checks the last few.
pub fn run(input: &[u8]) -> Result<()> {
    let (mut input, mut heap) = (Unstructured::new(input), Heap(vec![Node::Nil]));
    let nodes = input.int_in_range(0..=300)?;
    let mut terms = vec![0];
    while !input.is_empty() {
        terms.push(add_term(&mut heap, &terms, &mut input)?);
    }
    let mut earlier: Vec<(Term, Vec<u8>)> = Vec::new();
    for &term in terms.iter().rev().take(4) {
        let Some(bytes) = check_term(&heap, term, MOST_BYTES) else { continue };
        if let Ok(brief) = packed(&heap, term, Limits { bytes: MOST_BYTES, nodes }) {
            assert_eq!(brief, bytes, "the limits do not change the bytes");
        }
        for (other, other_bytes) in &earlier {
            assert_eq!(bytes == *other_bytes, heap.is_equal(term, &heap, *other));
        }
        earlier.push((term, bytes));
    }
    Ok(())
}

/// Short, or near where a length stops fitting one byte.
fn length(input: &mut Unstructured) -> Result<usize> {
    if input.ratio(7, 8)? { input.int_in_range(0..=4) } else { input.int_in_range(252..=258) }
}

fn add_term(heap: &mut Heap, terms: &[Term], input: &mut Unstructured) -> Result<Term> {
    let recent = &terms[terms.len().saturating_sub(8)..];
    let parts = |input: &mut Unstructured, each: usize| -> Result<Vec<Term>> {
        let pattern = [*input.choose(recent)?, *input.choose(terms)?, *input.choose(recent)?];
        Ok(pattern.into_iter().cycle().take(each * length(input)?).collect())
    };
    let bytes = |input: &mut Unstructured| -> Result<Vec<u8>> {
        Ok(input.arbitrary::<[u8; 2]>()?.into_iter().cycle().take(length(input)?).collect())
    };
    let node = match input.int_in_range(0..=11)? {
        0 => Node::Integer(input.int_in_range(-2..=130)?),
        1 => Node::Integer(input.arbitrary::<i64>()? >> input.int_in_range(0..=63)?),
        2 => Node::Float(input.arbitrary()?),
        3 => Node::Constant(input.arbitrary::<u64>()? >> input.int_in_range(0..=63)?),
        4 => Node::Binary(bytes(input)?),
        5 => Node::Serial(bytes(input)?),
        6 => Node::Opaque(input.arbitrary()?),
        7 | 8 => Node::Tuple(parts(input, 1)?),
        9 => Node::Map(parts(input, 2)?),
        10 => return Ok(heap.list(&parts(input, 1)?, terms[0])),
        _ => return Ok(heap.list(&parts(input, 1)?, *input.choose(recent)?)),
    };
    Ok(heap.add(node))
}
