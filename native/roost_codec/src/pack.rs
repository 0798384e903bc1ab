//! Terms to bytes.

use crate::format::*;
use crate::share::{OpenMap, Part, UNSEARCHED};
use crate::{Inspect, Sharing, View};

/// Work is counted in nodes; this many bytes to copy count as one.
pub(crate) const BYTES_PER_NODE: usize = 64;

/// What keeping or serialising a term costs, in nodes.
const FOREIGN_NODES: usize = 16;

const RUN: usize = 16;

/// The VM copies a binary up to this length, and refers to a longer one.
pub(crate) const HEAP_BINARY: usize = 64;

#[derive(Clone, Copy)]
pub struct Limits {
    pub bytes: usize,
    pub nodes: usize,
}

/// The term goes past a limit. Little more than the limit was spent on finding out.
#[derive(Debug, PartialEq, Eq)]
pub struct Overrun;

#[derive(Clone, Copy, Debug, Default)]
pub struct Packed {
    /// The work of rebuilding the term.
    pub nodes: usize,
    pub longest_binary: usize,
    /// About the words that it takes once rebuilt, without the bytes of long binaries and kept
    /// terms.
    pub words: usize,
    /// The words that a copy takes beyond those, since the VM copies a shared part at each repeat.
    pub repeated_words: usize,
    /// The pairs of large maps, which the VM hashes when it builds them.
    pub hashed: usize,
}

/// Where packed bytes go: a buffer, or a count of them.
pub(crate) trait Sink {
    const KEEPS: bool;

    fn len(&self) -> usize;
    fn write(&mut self, bytes: &[u8]);

    #[inline(always)]
    fn word(&mut self, word: u32, tag: u8) {
        let [a, b, c, d] = word.to_le_bytes();
        self.write(&[a, b, c, d, tag]);
    }

    #[inline(always)]
    fn double_word(&mut self, word: u64, tag: u8) {
        self.write(&word.to_le_bytes());
        self.write(&[tag]);
    }

    #[inline(always)]
    fn length(&mut self, len: usize, tag: u8) {
        if len < usize::from(LONG) {
            self.write(&[len as u8, tag]);
        } else {
            self.word(len as u32, LONG);
            self.write(&[tag]);
        }
    }
}

impl Sink for Vec<u8> {
    const KEEPS: bool = true;

    #[inline(always)]
    fn len(&self) -> usize {
        Vec::len(self)
    }

    #[inline(always)]
    fn write(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

/// Packs `term` into `out`, which is cleared first, as is the scratch `stack`.
/// The limits must be under 4 GiB.
#[inline(always)]
pub fn pack<'a, V: Inspect<'a>>(
    vm: &mut V,
    mut term: V::Term,
    limits: Limits,
    out: &mut Vec<u8>,
    stack: &mut Vec<V::Term>,
) -> Result<Packed, Overrun> {
    out.clear();
    stack.clear();
    let mut packed = Packed::default();
    loop {
        let view = vm.view(term);
        pack_layer(vm, term, view, limits, &mut packed, out, stack)?;
        match stack.pop() {
            Some(next) => term = next,
            None if out.len() <= limits.bytes => return Ok(packed),
            None => return Err(Overrun),
        }
    }
}

/// As [`pack`], but parts that repeat are packed once. Equal terms may then give different bytes.
#[inline(always)]
pub fn pack_value<'a, V: Inspect<'a>>(
    vm: &mut V,
    mut term: V::Term,
    limits: Limits,
    out: &mut Vec<u8>,
    stack: &mut Vec<V::Term>,
    sharing: &mut Sharing,
) -> Result<Packed, Overrun> {
    out.clear();
    stack.clear();
    sharing.begin();
    let (mut packed, mut closing) = (Packed::default(), usize::MAX);
    loop {
        if let Some(value) = vm.integer(term) {
            pack_layer(vm, term, View::Integer(value), limits, &mut packed, out, stack)?;
        } else {
            let start = out.len();
            match vm.view_other(term) {
                View::Constant(handle) => {
                    pack_layer(vm, term, View::Constant(handle), limits, &mut packed, out, stack)?
                }
                View::Binary(bytes) => {
                    let is_searched = bytes.len() <= HEAP_BINARY && start >= UNSEARCHED;
                    match is_searched.then(|| sharing.binary(bytes, out)).flatten() {
                        Some(tag) => {
                            packed.nodes += 1;
                            packed.repeated_words += 2 + bytes.len().div_ceil(8);
                            out.push(tag);
                        }
                        None => pack_layer(
                            vm,
                            term,
                            View::Binary(bytes),
                            limits,
                            &mut packed,
                            out,
                            stack,
                        )?,
                    }
                }
                view => {
                    if matches!(view, View::Map(1..=MOST_RECORD_KEYS)) && start >= UNSEARCHED {
                        closing = stack.len();
                        sharing.open.push(OpenMap {
                            stack_len: closing,
                            start,
                            words: packed.words,
                        });
                    } else if let View::Opaque = view {
                        // Kept terms are unpacked in turn, so nothing around one can be shared.
                        sharing.open.clear();
                        closing = usize::MAX;
                    }
                    let is_list = matches!(view, View::List);
                    let below = stack.len();
                    pack_layer(vm, term, view, limits, &mut packed, out, stack)?;
                    if is_list && stack.len() - below >= RUN {
                        packed.nodes += pack_integers(vm, out, stack, below);
                    }
                }
            }
        }
        while stack.len() == closing {
            let OpenMap { start, words, .. } = sharing.open.pop().expect("the map that closes");
            if sharing.map(out, start) == Some(Part::Known) {
                packed.repeated_words += packed.words - words;
                packed.words = words;
            }
            closing = sharing.open.last().map_or(usize::MAX, |map| map.stack_len);
        }
        let Some(next) = stack.pop() else { break };
        term = next;
    }
    sharing.finish(out);
    if out.len() <= limits.bytes { Ok(packed) } else { Err(Overrun) }
}

/// Packs the 32-bit integers at the top of the stack, a run at a time. Gives their count.
#[inline(never)]
fn pack_integers<'a, V: Inspect<'a>>(
    vm: &V,
    out: &mut Vec<u8>,
    stack: &mut Vec<V::Term>,
    below: usize,
) -> usize {
    let mut count = 0;
    for terms in stack[below..].rchunks_exact(RUN) {
        let mut run = [[INT32; 5]; RUN];
        let mut write = |(&term, bytes): (&V::Term, &mut [u8; 5])| {
            let value = vm.integer(term).and_then(|it| i32::try_from(it).ok());
            value
                .filter(|it| !(0..128).contains(it))
                .map(|it| bytes[..4].copy_from_slice(&it.to_le_bytes()))
                .is_some()
        };
        if !terms.iter().rev().zip(&mut run).all(&mut write) {
            break;
        }
        out.extend_from_slice(run.as_flattened());
        count += RUN;
    }
    stack.truncate(stack.len() - count);
    count
}

/// Writes the outermost layer of `term`, and pushes its children.
#[inline(always)]
pub(crate) fn pack_layer<'a, V: Inspect<'a>, S: Sink>(
    vm: &mut V,
    term: V::Term,
    view: View<'a, V::Term>,
    limits: Limits,
    packed: &mut Packed,
    out: &mut S,
    stack: &mut Vec<V::Term>,
) -> Result<(), Overrun> {
    // Every pending term will be a node, and at least a byte.
    let room = |packed: &Packed, written: usize, pending: usize| {
        let bytes = limits.bytes.checked_sub(written + pending);
        let nodes = limits.nodes.checked_sub(packed.nodes + pending);
        bytes.zip(nodes).ok_or(Overrun)
    };
    let children = |packed: &Packed, written: usize, pending: usize, count: usize| {
        room(packed, written, pending + count).map(|(bytes, nodes)| count + bytes.min(nodes))
    };
    packed.nodes += 1;
    match view {
        View::Integer(tiny @ 0..128) if out.len() >= FIXED_WIDTH_PREFIX => {
            out.write(&[TINY | tiny as u8]);
        }
        View::Integer(value) => match i32::try_from(value) {
            Ok(value) => out.word(value as u32, INT32),
            Err(_) => {
                packed.words += 2;
                out.double_word(value as u64, INT64);
            }
        },
        View::Float(value) => {
            packed.words += 2;
            out.double_word(value.to_bits(), FLOAT);
        }
        View::Constant(handle @ ..SHORT_CONSTANTS) => {
            out.write(&(handle as u32 | u32::from(CONSTANT24) << 24).to_le_bytes());
        }
        View::Constant(handle) => out.double_word(handle, CONSTANT64),
        View::Binary(bytes) => {
            room(packed, out.len().saturating_add(bytes.len()), stack.len())?;
            packed.longest_binary = packed.longest_binary.max(bytes.len());
            packed.words += 2 + bytes.len().min(HEAP_BINARY).div_ceil(8);
            out.write(bytes);
            out.length(bytes.len(), BINARY);
        }
        View::Tuple(elements) => {
            children(packed, out.len(), stack.len(), elements.len())?;
            packed.words += 1 + elements.len();
            out.length(elements.len(), TUPLE);
            stack.extend(elements.iter().copied());
        }
        View::List => {
            let (start, mut rest) = (stack.len(), term);
            let most = children(packed, out.len(), start, 0)?;
            while let Some((head, tail)) = vm.cell(rest) {
                if stack.len() - start == most {
                    return Err(Overrun);
                }
                stack.push(head);
                rest = tail;
            }
            let is_proper = vm.is_empty_list(rest);
            if !is_proper {
                children(packed, out.len(), stack.len(), 1)?;
                stack.push(rest);
            }
            packed.words += 2 * (stack.len() - start);
            out.length(stack.len() - start, if is_proper { LIST } else { IMPROPER_LIST });
        }
        View::Map(size) => {
            let start = stack.len();
            children(packed, out.len(), start, 2 * size)?;
            let hashed = if size > MOST_RECORD_KEYS { size } else { 0 };
            packed.hashed += hashed;
            packed.words += 4 + 2 * (size + hashed);
            stack.resize(start + 2 * size, term);
            let (keys, values) = stack[start..].split_at_mut(size);
            vm.pairs(term, keys, values);
            if write_record_keys(vm, keys, out) {
                packed.nodes += size;
                stack.drain(start..start + size);
                out.length(size, RECORD);
            } else {
                out.length(size, MAP);
            }
        }
        View::Serial => {
            let mut result = Ok((0, 0));
            vm.serialise(term, |bytes| {
                packed.nodes += FOREIGN_NODES + bytes.len() / BYTES_PER_NODE;
                packed.words += 8 + bytes.len() / 8;
                result = room(packed, out.len() + bytes.len(), stack.len());
                if result.is_ok() {
                    out.write(bytes);
                    out.length(bytes.len(), SERIAL);
                }
            });
            result?;
        }
        View::Opaque => {
            packed.nodes += FOREIGN_NODES;
            room(packed, out.len(), stack.len())?;
            out.double_word(if S::KEEPS { vm.keep(term) } else { 0 }, KEPT);
        }
    }
    Ok(())
}

/// Writes a map's keys if they are those of a [`RECORD`], and says whether they were.
fn write_record_keys<'a, V: Inspect<'a>>(
    vm: &mut V,
    keys: &[V::Term],
    out: &mut impl Sink,
) -> bool {
    let mut written = [[0; 3]; MOST_RECORD_KEYS];
    let Some(written) = written.get_mut(..keys.len()) else { return false };
    for (bytes, &key) in written.iter_mut().zip(keys) {
        let Some(handle @ ..SHORT_CONSTANTS) = vm.atom(key) else { return false };
        bytes.copy_from_slice(&handle.to_le_bytes()[..3]);
    }
    out.write(written.as_flattened());
    true
}
