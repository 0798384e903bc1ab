//! Hashes of a value's outer shape. Nothing but speed and memory depends on them.

use roost_codec::{Inspect, Match, View};
use rustler::Term;
use rustler::sys::ErlNifTerm;

use crate::atoms;
use crate::vm::terms::Inspector;

/// `roost_template.erl` has the same limit.
const MOST_KEYS: usize = 64;

/// A value such as `{ok, [Struct]}` is known by what it wraps.
const MOST_WRAPPERS: usize = 3;
const LARGEST_WRAPPER: usize = 4;

/// The values that one template is learnt from.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Family {
    /// A hash of what a write can check cheaply: the size of a map, and the name of a struct.
    pub outline: u64,
    /// The hash of that map's keys.
    pub keys: u64,
}

#[inline(always)]
fn mix(hash: u64, word: u64) -> u64 {
    (hash.rotate_left(23) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32)
}

/// The outline of a value that a template could fit, and the map that it ends at.
#[inline(always)]
pub(super) fn of(vm: &Inspector, mut term: ErlNifTerm) -> Option<(u64, Option<ErlNifTerm>)> {
    let mut hash = 0;
    for _ in 0..=MOST_WRAPPERS {
        if let Some(size) = vm.map_size(term) {
            let name = vm.map_value(term, atoms::struct_name()).and_then(|name| vm.atom(name));
            let hash = mix(mix(hash, size as u64), name.unwrap_or(1));
            return (size <= MOST_KEYS).then_some((hash, Some(term)));
        }
        let inner = if let Some(elements) = vm.elements(term) {
            let tag = elements.first().and_then(|&first| vm.atom(first));
            hash = mix(mix(hash, elements.len() as u64), tag.unwrap_or(2));
            let is_wrapped = |it: &ErlNifTerm| vm.atom(*it).is_none() && vm.integer(*it).is_none();
            let wrapped = if elements.len() <= LARGEST_WRAPPER { elements } else { &[] };
            wrapped.iter().copied().find(is_wrapped)
        } else if let Some((head, _tail)) = vm.cell(term) {
            hash = mix(hash, 3);
            Some(head)
        } else {
            None
        };
        let Some(inner) = inner else { break };
        term = inner;
    }
    (hash != 0).then_some((hash, None))
}

impl Family {
    pub(in crate::vm) fn of(vm: &mut Inspector, value: ErlNifTerm) -> Option<Family> {
        let (outline, map) = of(vm, value)?;
        let keys = map.map_or(Vec::new(), |map| keys_of(vm, map));
        let keys = keys.into_iter().fold(0, |hash, key| match vm.view(key) {
            View::Constant(handle) => mix(hash, handle),
            View::Integer(value) => mix(hash, value as u64),
            View::Binary(bytes) => bytes.iter().take(64).fold(hash, |all, &it| mix(all, it.into())),
            _ => hash,
        });
        Some(Family { outline, keys })
    }
}

fn keys_of(vm: &Inspector, map: ErlNifTerm) -> Vec<ErlNifTerm> {
    let size = vm.map_size(map).unwrap_or(0);
    let (mut keys, mut values) = (vec![map; size], vec![map; size]);
    vm.pairs(map, &mut keys, &mut values);
    keys
}

/// The keys of a map that a template can have, in the order in which it is walked.
pub fn map_keys(map: Term) -> Option<Vec<Term>> {
    let pairs =
        rustler::MapIterator::new(map).filter(|_| map.map_size().ok() <= Some(MOST_KEYS))?;
    Some(pairs.map(|(key, _value)| key).collect())
}
