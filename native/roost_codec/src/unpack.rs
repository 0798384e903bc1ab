//! Bytes to terms.

use crate::Build;
use crate::format::*;

/// The bytes not yet read, which are read from the end.
struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    #[inline(always)]
    fn array<const N: usize>(&mut self) -> [u8; N] {
        let (rest, last) = self.0.split_last_chunk().expect("packed bytes");
        self.0 = rest;
        *last
    }

    #[inline(always)]
    fn length(&mut self) -> usize {
        match self.array() {
            [LONG] => u32::from_le_bytes(self.array()) as usize,
            [short] => short.into(),
        }
    }

    #[inline(always)]
    fn bytes(&mut self) -> &'a [u8] {
        let len = self.length();
        self.take(len)
    }

    #[inline(always)]
    fn take(&mut self, len: usize) -> &'a [u8] {
        let (rest, last) = self.0.split_at(self.0.len() - len);
        self.0 = rest;
        last
    }
}

/// Rebuilds the term that [`crate::pack`] gave `bytes` for. `stack` is scratch space.
#[inline(always)]
pub fn unpack<V: Build>(vm: &V, bytes: &[u8], stack: &mut Vec<V::Term>) -> V::Term {
    if let [a, b, c, d, INT32] = *bytes {
        return vm.integer(i32::from_le_bytes([a, b, c, d]).into());
    }
    unpack_any::<V, false>(vm, Input(bytes), stack, 0).0
}

/// A tuple of `head` and the holes that [`crate::split_template`] found.
#[inline(always)]
pub fn unpack_holes<V: Build>(
    vm: &V,
    holes: &[u8],
    head: [V::Term; 2],
    stack: &mut Vec<V::Term>,
) -> V::Term {
    if holes.is_empty() {
        return vm.tuple(&head);
    }
    if stack.len() < head.len() {
        stack.resize(64, head[0]);
    }
    stack[..head.len()].copy_from_slice(&head);
    let (last, top) = unpack_any::<V, true>(vm, Input(holes), stack, head.len());
    if top == stack.len() {
        stack.push(last);
    }
    stack[top] = last;
    vm.tuple(&stack[..=top])
}

/// False only if the packed term is no tuple, list or map. It is so for the usual leaves.
#[inline(always)]
pub fn may_be_container(bytes: &[u8]) -> bool {
    let is_binary = |len: usize, after: usize| len + after == bytes.len();
    match *bytes {
        [.., a, b, c, d, LONG, BINARY] => !is_binary(u32::from_le_bytes([a, b, c, d]) as usize, 6),
        [.., len, BINARY] => !is_binary(len.into(), 2),
        [_, _, _, _, INT32] | [_, _, _, CONSTANT24] => false,
        _ => true,
    }
}

/// Gives the last term, and how many are on the stack below it, of which `top` were there before.
/// The stack's height is kept apart from it, where it stays in a register.
#[inline(never)]
fn unpack_any<V: Build, const ARE_HOLES: bool>(
    vm: &V,
    mut input: Input,
    spare: &mut Vec<V::Term>,
    mut top: usize,
) -> (V::Term, usize) {
    let (mut stack, whole) = (&mut spare[..], input.0);
    let mut keys = [V::Term::default(); MOST_RECORD_KEYS];
    loop {
        let [tag] = input.array();
        let term = if ARE_HOLES && tag >= TINY {
            vm.tiny(tag - TINY)
        } else if ARE_HOLES && tag >= SHORT_BINARY {
            vm.binary(input.take((tag - SHORT_BINARY).into()))
        } else if ARE_HOLES && tag >= SHORT_TUPLE {
            let end = top;
            top -= usize::from(tag - SHORT_TUPLE);
            vm.tuple(&stack[top..end])
        } else if ARE_HOLES && tag == INT16 {
            vm.integer(i16::from_le_bytes(input.array()).into())
        } else if ARE_HOLES && tag == HUNDREDTHS {
            let [a, b, c] = input.array();
            vm.float(f64::from(u32::from_le_bytes([a, b, c, 0])) / 100.0)
        } else if tag == CONSTANT24 {
            short_constant(vm, input.array())
        } else if tag >= TINY {
            vm.tiny(tag - TINY)
        } else if tag == INT32 {
            vm.integer(i32::from_le_bytes(input.array()).into())
        } else if tag >= SHARED {
            let place = tag.checked_sub(SHARED_BINARY).inspect(|_| _ = input.bytes());
            stack[usize::from(place.unwrap_or(tag - SHARED))]
        } else if tag == BINARY {
            vm.binary(input.bytes())
        } else if tag < SERIAL {
            unpack_rare_leaf(vm, tag, input.array())
        } else {
            let count = input.length();
            let mut take = |count: usize| {
                top -= count;
                &stack[top..top + count]
            };
            match tag {
                RECORD => {
                    // Each key is read as four bytes, of which the last is the next key's or the
                    // length.
                    let start = input.0.len() - 3 * count;
                    let bytes = &whole[start..start + 3 * count + 1];
                    for (key, at) in keys[..count].iter_mut().zip((0..).step_by(3)) {
                        let word = u32::from_le_bytes(*bytes[at..].first_chunk().expect("a key"));
                        *key = vm.constant((word & 0xff_ffff).into());
                    }
                    input.take(3 * count);
                    vm.map(&keys[..count], take(count))
                }
                TUPLE => vm.tuple(take(count)),
                LIST => vm.list(take(count)),
                MAP => {
                    let (keys, values) = take(2 * count).split_at(count);
                    vm.map(keys, values)
                }
                IMPROPER_LIST => {
                    let cells =
                        take(count).iter().copied().rev().reduce(|tail, head| vm.cell(head, tail));
                    cells.expect("a tail")
                }
                SERIAL => vm.deserialise(input.take(count)),
                _ => panic!("unknown tag {tag} in a packed term"),
            }
        };
        if input.0.is_empty() {
            return (term, top);
        }
        if top == stack.len() {
            spare.resize(2 * top + 64, term);
            stack = &mut spare[..];
        }
        stack[top] = term;
        top += 1;
    }
}

#[inline(always)]
fn unpack_rare_leaf<V: Build>(vm: &V, tag: u8, bytes: [u8; 8]) -> V::Term {
    match tag {
        FLOAT => vm.float(f64::from_le_bytes(bytes)),
        INT64 => vm.integer(i64::from_le_bytes(bytes)),
        CONSTANT64 => vm.constant(u64::from_le_bytes(bytes)),
        _ => vm.kept(u64::from_le_bytes(bytes)),
    }
}

#[inline(always)]
fn short_constant<V: Build>(vm: &V, [a, b, c]: [u8; 3]) -> V::Term {
    vm.constant(u32::from_le_bytes([a, b, c, 0]).into())
}
