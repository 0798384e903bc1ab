mod model;

use model::check_term;
use model::vm::{Heap, Inspector, Node, Term};
use roost_codec::{Limits, measure, pack};

const GIB: usize = 1 << 30;

/// Each way to put terms in a container.
const CONTAINERS: [fn(&mut Heap, [Term; 2]) -> Term; 4] = [
    |heap, parts| heap.add(Node::Tuple(parts.to_vec())),
    |heap, parts| heap.add(Node::Map(parts.to_vec())),
    |heap, parts| heap.add(Node::Cell(parts)),
    |heap, parts| heap.list(&parts, 0),
];

/// A term of `2^levels` leaves that takes next to no memory.
fn doubled(container: fn(&mut Heap, [Term; 2]) -> Term, levels: usize) -> (Heap, Term) {
    let mut heap = Heap(vec![Node::Nil, Node::Integer(7)]);
    let term = (0..levels).fold(1, |inner, _| container(&mut heap, [inner, inner]));
    (heap, term)
}

#[test]
fn random_terms_come_back_equal_and_pack_alike_only_if_equal() {
    for seed in 0..3000 {
        let mut input = vec![0; 4 + seed as usize % 200];
        fastrand::Rng::with_seed(seed).fill(&mut input);
        model::run(&input).unwrap();
    }
}

#[test]
fn a_term_comes_back_equal_from_a_template_that_it_fits_and_fits_no_other() {
    let counts = (0..1500).map(|seed| {
        let mut input = vec![0; 100 + seed as usize];
        fastrand::Rng::with_seed(seed).fill(&mut input);
        model::template::run(&input).unwrap()
    });
    let [misfits, fits] = counts.fold([0; 2], |sum, it| [sum[0] + it[0], sum[1] + it[1]]);
    assert!(misfits > 3000 && fits > 3000, "{fits} fits and {misfits} misfits");
}

#[test]
fn integers_come_back_at_the_edge_of_each_width() {
    let edges = [0, 127, i32::MIN.into(), i32::MAX.into(), i64::MIN, i64::MAX];
    for value in edges.into_iter().flat_map(|edge| [-1, 0, 1].map(|by| edge.saturating_add(by))) {
        let heap = Heap(vec![Node::Integer(value), Node::Tuple(vec![0; 8])]);
        assert!(check_term(&heap, 0, GIB).is_some() && check_term(&heap, 1, GIB).is_some());
    }
}

#[test]
fn a_small_map_with_short_constants_for_keys_packs_tighter() {
    let bytes_per_pair = |first_key: u64, size: usize| {
        let mut heap = Heap(vec![Node::Constant(7)]);
        let keys = (first_key..).take(size);
        let keys: Vec<_> = keys.map(|key| heap.add(Node::Constant(key))).collect();
        let map = heap.add(Node::Map([keys, vec![0; size]].concat()));
        check_term(&heap, map, GIB).unwrap().len() / size
    };
    let (most, long) = (32, 1 << 24);
    assert_eq!(bytes_per_pair(long - 32, most), 7);
    assert_eq!(bytes_per_pair(long - 31, most), 8);
    assert_eq!(bytes_per_pair(0, most + 1), 8);
}

#[test]
fn deep_nesting_needs_no_call_stack() {
    for container in CONTAINERS {
        let mut heap = Heap(vec![Node::Nil]);
        let term = (0..300_000).fold(0, |inner, _| container(&mut heap, [inner, 0]));
        assert!(check_term(&heap, term, GIB).is_some());
    }
}

#[test]
fn shared_parts_are_measured_as_often_as_they_are_packed() {
    for container in CONTAINERS {
        let (heap, term) = doubled(container, 17);
        assert!(check_term(&heap, term, GIB).unwrap().len() > 1 << 17);
    }
}

#[test]
fn a_term_that_unfolds_to_terabytes_is_refused_in_few_steps() {
    for container in CONTAINERS {
        let (heap, term) = doubled(container, 50);
        let mut vm = Inspector::new(&heap);
        assert!(measure(&mut vm, term, GIB).is_err());
        assert!(vm.views < 10_000, "measuring took {} steps", vm.views);

        let (mut vm, limits) = (Inspector::new(&heap), Limits { bytes: GIB, nodes: 1000 });
        assert!(pack(&mut vm, term, limits, &mut Vec::new(), &mut Vec::new()).is_err());
        // A map's keys are viewed once more, to tell whether it is a record.
        assert!(vm.views <= 2 * limits.nodes);
    }
}

#[test]
fn the_tail_of_an_improper_list_counts_towards_the_limit() {
    let heap = Heap(vec![Node::Integer(1), Node::Cell([0, 0])]);
    let fits = |nodes| model::packed(&heap, 1, Limits { bytes: GIB, nodes }).is_ok();
    assert_eq!([fits(2), fits(3)], [false, true]);
}

#[test]
fn a_binary_over_the_limit_is_not_copied() {
    let (heap, mut out) = (Heap(vec![Node::Binary(vec![0; 1 << 20])]), Vec::new());
    let limits = Limits { bytes: 1000, nodes: 1000 };
    assert!(pack(&mut Inspector::new(&heap), 0, limits, &mut out, &mut Vec::new()).is_err());
    assert!(out.capacity() <= limits.bytes);
}

#[test]
fn parts_that_repeat_in_a_value_are_built_once_however_many_there_are() {
    for distinct in [1, 10, 500] {
        let mut heap = Heap(vec![Node::Nil]);
        let object = |at: usize| {
            let key = heap.add(Node::Binary(b"name".to_vec()));
            let value = heap.add(Node::Binary((at % distinct).to_string().into_bytes()));
            heap.add(Node::Map(vec![key, value]))
        };
        let objects = (0..2000).map(object).collect();
        let list = heap.add(Node::Tuple(objects));
        let (_, built) = model::check_value(&heap, list);
        assert!(built <= if distinct == 1 { 24 } else { 4010 }, "{built} terms for {distinct}");
    }
}
