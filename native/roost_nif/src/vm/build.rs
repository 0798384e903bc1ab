//! How the codec makes terms, through the documented NIF interface only.

use std::cell::Cell;
use std::ops::Deref;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use roost_codec::{Assemble, Build, split_template};
use rustler::sys::{self, ErlNifEnv, ErlNifTerm};
use rustler::{Encoder, Env, Term};

use super::block::{Block, LONGEST_COPIED_BINARY};
use super::copied::Copied;
use super::intern;
use super::template::{self, Template};
use super::terms::slice_at;
use super::word::{from_word, to_word};
use crate::atoms;

/// The handles of the integers under 128. As with an atom, the handle is all there is to one.
static TINY_INTEGERS: [AtomicU64; 128] = [const { AtomicU64::new(0) }; _];

/// Must be called when the library is loaded.
pub fn note_tiny_integers(env: Env) {
    for (value, handle) in (0u8..).zip(&TINY_INTEGERS) {
        handle.store(to_word(value.encode(env).as_c_arg()), Relaxed);
    }
}

/// Makes terms in one environment. All its unsafe calls rest on two things: the codec passes only
/// terms that this made, and handles from bytes whose payload keeps them alive.
struct Builder<'a> {
    env: *mut ErlNifEnv,
    /// The block that holds the bytes being unpacked, if long binaries can point into it.
    owner: Option<&'a Block>,
    /// The rest of the list of a value's kept terms. A key has none.
    kept: Cell<Option<ErlNifTerm>>,
}

impl Builder<'_> {
    #[inline(always)]
    fn new<'o>(env: Env, owner: Option<&'o Block>, kept: Option<ErlNifTerm>) -> Builder<'o> {
        Builder { env: env.as_c_arg(), owner, kept: Cell::new(kept) }
    }
}

/// Rebuilds a key or a tag.
///
/// # Safety
/// `bytes` must be a packed term whose kept terms are alive.
pub(super) unsafe fn unpack<'a>(
    env: Env<'a>,
    bytes: &[u8],
    stack: &mut Vec<ErlNifTerm>,
) -> Term<'a> {
    // SAFETY: it was made in `env`.
    unsafe { Term::new(env, roost_codec::unpack(&Builder::new(env, None, None), bytes, stack)) }
}

/// Rebuilds a value, whatever its form.
///
/// # Safety
/// `bytes` must be a packed value, and lie in `owner` if it has one.
#[inline(always)]
pub(super) unsafe fn unpack_value<'a>(
    env: Env<'a>,
    bytes: &[u8],
    owner: Option<&Block>,
    stack: &mut Vec<ErlNifTerm>,
) -> Term<'a> {
    let value = match owner.and_then(Block::copied) {
        Some(Copied::Whole { copy, .. }) => copy.copy_to(env),
        Some(Copied::Kept { list, .. }) => {
            roost_codec::unpack(&Builder::new(env, owner, Some(list.copy_to(env))), bytes, stack)
        }
        _ => match split_template(bytes) {
            None => roost_codec::unpack(&Builder::new(env, owner, None), bytes, stack),
            Some((number, holes)) => Builder::new(env, owner, None).fill_in(number, holes, stack),
        },
    };
    // SAFETY: it was made in `env`.
    unsafe { Term::new(env, value) }
}

/// The answer `{'$roost', Builder, Holes...}` for a value, if it has a builder and no ready copy.
///
/// # Safety
/// As for [`unpack_value`].
#[inline(always)]
pub(super) unsafe fn unpack_holes<'a>(
    env: Env<'a>,
    bytes: &[u8],
    owner: Option<&Block>,
    stack: &mut Vec<ErlNifTerm>,
) -> Option<Term<'a>> {
    let (number, holes) = split_template(bytes).filter(|_| !owner.is_some_and(Block::has_copy))?;
    let head = [atoms::special().as_c_arg(), from_word(template::numbered(number)?.builder()?.0)];
    let answer = roost_codec::unpack_holes(&Builder::new(env, owner, None), holes, head, stack);
    // SAFETY: it was made in `env`.
    Some(unsafe { Term::new(env, answer) })
}

/// Does what a template's builder would. `None` if the holes are not the template's.
pub fn assemble<'a>(env: Env<'a>, template: &Template, holes: &[Term<'a>]) -> Option<Term<'a>> {
    let holes: Vec<_> = holes.iter().map(Term::as_c_arg).collect();
    let builder = Builder::new(env, None, None);
    let value = roost_codec::assemble(&builder, &template.plan, &holes, &mut Vec::new())?;
    // SAFETY: it was made in `env`, of terms that belong there.
    Some(unsafe { Term::new(env, value) })
}

impl Builder<'_> {
    #[inline(never)]
    fn fill_in(&self, number: u16, holes: &[u8], stack: &mut Vec<ErlNifTerm>) -> ErlNifTerm {
        let template = template::numbered(number).expect("a packed value's template");
        let tuple = roost_codec::unpack_holes(self, holes, [self.tiny(0); 2], stack);
        let holes = self.as_tuple(tuple).expect("a tuple");
        roost_codec::assemble(self, &template.plan, &holes[2..], stack).expect("its own holes")
    }
}

impl Assemble for Builder<'_> {
    #[inline]
    fn as_integer(&self, term: ErlNifTerm) -> Option<i64> {
        let mut integer = 0;
        // SAFETY: see the type's comment.
        (unsafe { sys::enif_get_int64(self.env, term, &mut integer) } != 0).then_some(integer)
    }

    #[inline]
    fn as_tuple(&self, term: ErlNifTerm) -> Option<impl Deref<Target = [ErlNifTerm]>> {
        let (mut arity, mut elements) = (0, std::ptr::null());
        // SAFETY: see the type's comment. No term moves while a NIF runs.
        unsafe {
            let is_tuple = sys::enif_get_tuple(self.env, term, &mut arity, &mut elements) != 0;
            is_tuple.then(|| slice_at(elements, arity as usize))
        }
    }

    #[inline]
    fn as_cell(&self, term: ErlNifTerm) -> Option<(ErlNifTerm, ErlNifTerm)> {
        let (mut head, mut tail) = (term, term);
        // SAFETY: see the type's comment.
        let is_cell = unsafe { sys::enif_get_list_cell(self.env, term, &mut head, &mut tail) };
        (is_cell != 0).then_some((head, tail))
    }

    #[inline]
    fn literal(&self, handle: u64) -> ErlNifTerm {
        // SAFETY: a template's constants live as long as the VM. Copying only reads them.
        unsafe { sys::enif_make_copy(self.env, from_word(handle)) }
    }
}

/// Copies a short string by its two ends, which is quicker than a call to `memcpy`.
///
/// # Safety
/// `to` must be writable for as many bytes.
#[inline(always)]
unsafe fn copy_bytes(bytes: &[u8], to: *mut u8) {
    let (from, len) = (bytes.as_ptr(), bytes.len());
    // SAFETY: each arm stays within `len` bytes of both.
    let ends = |width: usize| unsafe {
        to.copy_from_nonoverlapping(from, width);
        to.add(len - width).copy_from_nonoverlapping(from.add(len - width), width);
    };
    match len {
        8..=16 => ends(8),
        4..8 => ends(4),
        17..=32 => ends(16),
        2..4 => ends(2),
        // SAFETY: as the caller promises.
        _ => unsafe { to.copy_from_nonoverlapping(from, len) },
    }
}

/// The methods that are one call to the VM.
macro_rules! makers {
    ($(
        $(#[$hint:meta])?
        $name:ident($($arg:ident: $type:ty),*) = $make:ident($($with:expr),*);
    )*) => {
        $($(#[$hint])? fn $name(&self, $($arg: $type),*) -> ErlNifTerm {
            // SAFETY: see the comment of `Builder`.
            unsafe { sys::$make(self.env, $($with),*) }
        })*
    };
}

impl Build for Builder<'_> {
    type Term = ErlNifTerm;

    makers! {
        #[inline] integer(value: i64) = enif_make_int64(value);
        // The float came from a term, so it is finite.
        #[inline] float(value: f64) = enif_make_double(value);
        #[inline] tuple(items: &[ErlNifTerm]) =
            enif_make_tuple_from_array(items.as_ptr(), items.len() as _);
        #[inline] list(items: &[ErlNifTerm]) =
            enif_make_list_from_array(items.as_ptr(), items.len() as _);
        cell(head: ErlNifTerm, tail: ErlNifTerm) = enif_make_list_cell(head, tail);
    }

    #[inline(always)]
    fn tiny(&self, value: u8) -> ErlNifTerm {
        from_word(TINY_INTEGERS[usize::from(value % 128)].load(Relaxed))
    }

    fn kept(&self, id: u64) -> ErlNifTerm {
        // SAFETY: see the type's comment. Copying only reads the source.
        unsafe {
            let Some(list) = self.kept.get() else {
                return sys::enif_make_copy(self.env, intern::interned(id));
            };
            let (mut head, mut tail) = (list, list);
            sys::enif_get_list_cell(self.env, list, &mut head, &mut tail);
            self.kept.set(Some(tail));
            head
        }
    }

    #[inline]
    fn constant(&self, handle: u64) -> ErlNifTerm {
        from_word(handle)
    }

    #[inline]
    fn binary(&self, bytes: &[u8]) -> ErlNifTerm {
        let (start, len) = (bytes.as_ptr(), bytes.len());
        if let Some(owner) = self.owner.filter(|_| len > LONGEST_COPIED_BINARY) {
            // SAFETY: the bytes are the owner's, and stay unchanged until its destructor runs.
            return unsafe {
                sys::enif_make_resource_binary(self.env, owner.lend().as_ptr(), start.cast(), len)
            };
        }
        let mut term = ErlNifTerm::default();
        // SAFETY: the VM gives `len` writable bytes.
        unsafe { copy_bytes(bytes, sys::enif_make_new_binary(self.env, len, &mut term)) };
        term
    }

    #[inline]
    fn map(&self, keys: &[ErlNifTerm], values: &[ErlNifTerm]) -> ErlNifTerm {
        let (size, mut map) = (keys.len().min(values.len()), ErlNifTerm::default());
        // SAFETY: see the type's comment.
        let is_made = unsafe {
            sys::enif_make_map_from_arrays(self.env, keys.as_ptr(), values.as_ptr(), size, &mut map)
        };
        assert!(is_made != 0, "a packed map has distinct keys");
        map
    }

    fn deserialise(&self, bytes: &[u8]) -> ErlNifTerm {
        let mut term = ErlNifTerm::default();
        // SAFETY: the VM reads only the given bytes.
        let read = unsafe {
            sys::enif_binary_to_term(self.env, bytes.as_ptr(), bytes.len(), &mut term, 0)
        };
        assert!(read != 0, "the VM reads what it serialised");
        term
    }
}
