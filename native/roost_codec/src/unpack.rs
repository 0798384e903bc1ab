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
    unpack_any(vm, Input(bytes), stack)
}

#[inline(never)]
fn unpack_any<V: Build>(vm: &V, mut input: Input, stack: &mut Vec<V::Term>) -> V::Term {
    stack.clear();
    loop {
        let [tag] = input.array();
        let term = match tag {
            CONSTANT24 => short_constant(vm, input.array()),
            TINY.. => vm.integer((tag - TINY).into()),
            INT32 => vm.integer(i32::from_le_bytes(input.array()).into()),
            INT64 => vm.integer(i64::from_le_bytes(input.array())),
            FLOAT => vm.float(f64::from_le_bytes(input.array())),
            CONSTANT64 => vm.constant(u64::from_le_bytes(input.array())),
            KEPT => vm.kept(u64::from_le_bytes(input.array())),
            BINARY => vm.binary(input.bytes()),
            SERIAL => vm.deserialise(input.bytes()),
            TUPLE => gather(stack, input.length(), |elements| vm.tuple(elements)),
            LIST => gather(stack, input.length(), |elements| vm.list(elements)),
            IMPROPER_LIST => gather(stack, input.length(), |parts| {
                let cells = parts.iter().copied().rev().reduce(|tail, head| vm.cell(head, tail));
                cells.expect("a tail")
            }),
            MAP => gather(stack, 2 * input.length(), |parts| {
                let (keys, values) = parts.split_at(parts.len() / 2);
                vm.map(keys, values)
            }),
            RECORD => {
                let size = input.length();
                stack.extend(
                    input.take(3 * size).as_chunks().0.iter().map(|&key| short_constant(vm, key)),
                );
                gather(stack, 2 * size, |parts| vm.map(&parts[size..], &parts[..size]))
            }
            _ => panic!("unknown tag {tag} in a packed term"),
        };
        if input.0.is_empty() {
            return term;
        }
        stack.push(term);
    }
}

/// Replaces the top `count` terms of the stack by what `build` makes of them.
#[inline(always)]
fn gather<T>(stack: &mut Vec<T>, count: usize, build: impl FnOnce(&[T]) -> T) -> T {
    let start = stack.len() - count;
    let term = build(&stack[start..]);
    stack.truncate(start);
    term
}

#[inline(always)]
fn short_constant<V: Build>(vm: &V, [a, b, c]: [u8; 3]) -> V::Term {
    vm.constant(u32::from_le_bytes([a, b, c, 0]).into())
}
