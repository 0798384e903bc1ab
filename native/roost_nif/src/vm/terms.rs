//! How the codec reads terms, through the documented NIF interface only.

use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::sync::{Arc, LazyLock};

use roost_codec::{Inspect, Match, View};
use rustler::sys::{self, ErlNifTerm};
use rustler::{Encoder, Env, NewBinary, OwnedEnv, Term};

use super::intern::{self, Interned};
use super::resource::is_cache_handle;
use super::word::{from_word, to_word};
use crate::atoms;

/// A bignum within this magnitude is small enough to serialise without being measured first.
const MODEST_BIGNUM: f64 = 1e300;

/// A [`Term`] in one word, so that it travels in a register. Its lifetime names its environment.
#[derive(Clone, Copy)]
pub struct SlimTerm<'a>(pub(super) ErlNifTerm, PhantomData<Env<'a>>);

impl<'a> SlimTerm<'a> {
    #[inline(always)]
    pub fn of(term: Term<'a>) -> SlimTerm<'a> {
        SlimTerm(term.as_c_arg(), PhantomData)
    }

    #[inline(always)]
    pub fn atom(atom: rustler::Atom) -> SlimTerm<'a> {
        SlimTerm(atom.as_c_arg(), PhantomData)
    }

    #[inline(always)]
    pub fn term(self, env: Env<'a>) -> Term<'a> {
        // SAFETY: no two environments share a lifetime.
        unsafe { Term::new(env, self.0) }
    }
}

/// The elements of a tuple of that size. rustler's own decoding allocates.
#[inline(always)]
pub fn elements<const SIZE: usize>(tuple: Term) -> Option<[Term; SIZE]> {
    let (env, mut arity, mut start) = (tuple.get_env(), 0, std::ptr::null());
    // SAFETY: the VM points to `arity` terms of the tuple's environment.
    unsafe {
        let is_tuple =
            sys::enif_get_tuple(env.as_c_arg(), tuple.as_c_arg(), &mut arity, &mut start);
        (is_tuple != 0 && arity as usize == SIZE)
            .then(|| std::array::from_fn(|index| Term::new(env, *start.add(index))))
    }
}

/// Whether the Erlang side would mistake a value for a `{'$roost', ...}` reply.
#[inline(always)]
pub fn is_special(value: Term) -> bool {
    let elements = Inspector::new(value.get_env(), Role::Value, false).elements(value.as_c_arg());
    elements.and_then(<[_]>::first) == Some(&atoms::special().as_c_arg())
}

pub fn integer_pair(term: Term) -> Option<(i64, i64)> {
    let [first, second] = elements(term)?;
    first.decode().ok().zip(second.decode().ok())
}

/// An atom or local pid. Its handle belongs to no environment, and stays valid.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Constant(pub(super) u64);

impl Constant {
    pub fn of(term: Term) -> Option<Constant> {
        let is_constant = term.is_atom() || term.decode::<rustler::LocalPid>().is_ok();
        is_constant.then(|| Constant(to_word(term.as_c_arg())))
    }

    #[inline]
    pub fn caller(env: Env) -> Constant {
        Constant(to_word(env.pid().encode(env).as_c_arg()))
    }

    pub fn word(self) -> u64 {
        self.0
    }

    pub fn is_live_process(self, env: Env) -> bool {
        self.encode(env).decode().is_ok_and(|pid| env.is_process_alive(pid))
    }
}

impl Encoder for Constant {
    fn encode<'a>(&self, env: Env<'a>) -> Term<'a> {
        // SAFETY: the handle is valid in every environment.
        unsafe { Term::new(env, from_word(self.0)) }
    }
}

/// Before OTP 27, `0.0 =:= -0.0`.
static HAS_ONE_ZERO: LazyLock<bool> =
    LazyLock::new(|| OwnedEnv::new().run(|env| 0f64.encode(env) == (-0f64).encode(env)));

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// Equal terms must give equal bytes.
    Key,
    Value,
}

/// Reads the terms of one environment. All its unsafe calls rest on that: the codec passes only
/// the root term and parts of it, and asks of each only what its view allows.
pub(super) struct Inspector<'a> {
    env: Env<'a>,
    role: Role,
    /// Whether the Erlang side has measured the parts whose size a NIF can't see.
    is_measured: bool,
    /// Such a part was met unmeasured, and packed as a placeholder.
    pub needs_measuring: bool,
    /// Whether the funs that it meets are known to capture nothing.
    pub has_bare_funs: bool,
    pub kept: Option<Box<Kept>>,
}

/// The terms that packed bytes refer to, because they can't be rebuilt.
#[derive(Default)]
pub(super) struct Kept {
    pub interned: Vec<Arc<Interned>>,
    /// Those of a value, in the order of packing. They belong to the call's environment.
    pub terms: Vec<ErlNifTerm>,
    pub holds_cache: bool,
    /// What closures and records hold: those of keys and tags, and those of the value.
    pub hidden_in_key: u64,
    pub hidden_in_value: u64,
}

impl Kept {
    /// Also keeps the terms of a key.
    pub fn share(&mut self, key: &Kept) {
        self.interned.extend_from_slice(&key.interned);
        self.hidden_in_key += key.hidden_in_key;
    }
}

impl<'a> Inspector<'a> {
    #[inline]
    pub fn new(env: Env<'a>, role: Role, is_measured: bool) -> Inspector<'a> {
        Inspector {
            env,
            role,
            is_measured,
            needs_measuring: false,
            has_bare_funs: false,
            kept: None,
        }
    }

    fn term(&self, term: ErlNifTerm) -> Term<'a> {
        // SAFETY: see the type's comment.
        unsafe { Term::new(self.env, term) }
    }

    /// `map` must be a map.
    #[inline(always)]
    pub fn map_value(&self, map: ErlNifTerm, key: rustler::Atom) -> Option<ErlNifTerm> {
        let (env, mut value) = (self.env.as_c_arg(), map);
        // SAFETY: see the type's comment.
        (unsafe { sys::enif_get_map_value(env, map, key.as_c_arg(), &mut value) } != 0)
            .then_some(value)
    }

    /// A closure may hold any amount of data, and a bitstring or bignum be of any length.
    #[cold]
    fn once_measured(&mut self, view: View<'a, ErlNifTerm>) -> View<'a, ErlNifTerm> {
        self.needs_measuring |= !self.is_measured;
        if self.is_measured { view } else { View::Integer(0) }
    }

    #[inline(never)]
    fn view_rare(&mut self, term: Term<'a>) -> View<'a, ErlNifTerm> {
        if term.is_fun() {
            let is_pinned = self.role == Role::Key && intern::pinned(term).is_some();
            if is_pinned { View::Opaque } else { self.once_measured(View::Opaque) }
        } else if term.is_ref() || term.is_port() {
            View::Opaque
        } else if term.is_pid() {
            Constant::of(term).map_or(View::Opaque, |pid| View::Constant(pid.0))
        } else if term.is_number() {
            let modest = (-MODEST_BIGNUM).encode(self.env)..MODEST_BIGNUM.encode(self.env);
            if modest.contains(&term) { View::Serial } else { self.once_measured(View::Serial) }
        } else if term > NewBinary::new(self.env, 0).into() {
            // No test tells a bitstring from a type that is new, but bitstrings sort last.
            self.once_measured(View::Serial)
        } else {
            // Native records, and any type that a later OTP adds.
            self.once_measured(View::Opaque)
        }
    }
}

impl<'a> Inspect<'a> for Inspector<'a> {
    type Term = ErlNifTerm;

    #[inline(always)]
    fn integer(&self, term: ErlNifTerm) -> Option<i64> {
        let mut integer = 0;
        // SAFETY: see the type's comment.
        (unsafe { sys::enif_get_int64(self.env.as_c_arg(), term, &mut integer) } != 0)
            .then_some(integer)
    }

    /// Asks for each known type in turn, since `enif_term_type` aborts the VM on a type that it
    /// does not know.
    #[inline(always)]
    fn view_other(&mut self, term: ErlNifTerm) -> View<'a, ErlNifTerm> {
        let env = self.env.as_c_arg();
        // SAFETY: see the type's comment. What the VM points to lives as long as the environment.
        unsafe {
            if sys::enif_is_atom(env, term) != 0 {
                return View::Constant(to_word(term));
            }
            if let Some(elements) = self.elements(term) {
                return View::Tuple(elements);
            }
            let mut binary = MaybeUninit::uninit();
            if sys::enif_inspect_binary(env, term, binary.as_mut_ptr()) != 0 {
                let binary = binary.as_ptr();
                return View::Binary(slice_at((*binary).data, (*binary).size));
            }
            if let Some(size) = self.map_size(term) {
                return View::Map(size);
            }
            if sys::enif_is_list(env, term) != 0 {
                return View::List;
            }
            let mut float = 0.0;
            if sys::enif_get_double(env, term, &mut float) != 0 {
                let is_plain_zero = float == 0.0 && self.role == Role::Key && *HAS_ONE_ZERO;
                return View::Float(if is_plain_zero { 0.0 } else { float });
            }
        }
        self.view_rare(self.term(term))
    }

    #[inline]
    fn atom(&self, term: ErlNifTerm) -> Option<u64> {
        self.term(term).is_atom().then(|| to_word(term))
    }

    #[inline]
    fn cell(&self, term: ErlNifTerm) -> Option<(ErlNifTerm, ErlNifTerm)> {
        let (env, mut head, mut tail) = (self.env.as_c_arg(), term, term);
        // SAFETY: see the type's comment.
        let is_cell = unsafe { sys::enif_get_list_cell(env, term, &mut head, &mut tail) };
        (is_cell != 0).then_some((head, tail))
    }

    #[inline]
    fn is_empty_list(&self, term: ErlNifTerm) -> bool {
        self.term(term).is_empty_list()
    }

    fn pairs(&self, map: ErlNifTerm, keys: &mut [ErlNifTerm], values: &mut [ErlNifTerm]) {
        let (env, mut iterator) = (self.env.as_c_arg(), MaybeUninit::uninit());
        let first = sys::ErlNifMapIteratorEntry::ERL_NIF_MAP_ITERATOR_HEAD;
        // SAFETY: `map` is a map, so the iterator is created; it stays in place until destroyed.
        unsafe {
            sys::enif_map_iterator_create(env, map, iterator.as_mut_ptr(), first);
            for (key, value) in keys.iter_mut().zip(values) {
                sys::enif_map_iterator_get_pair(env, iterator.as_mut_ptr(), key, value);
                sys::enif_map_iterator_next(env, iterator.as_mut_ptr());
            }
            sys::enif_map_iterator_destroy(env, iterator.as_mut_ptr());
        }
    }

    fn serialise(&mut self, term: ErlNifTerm, write: impl FnOnce(&[u8])) {
        write(&self.term(term).to_binary());
    }

    #[inline(never)]
    fn keep(&mut self, term: ErlNifTerm) -> u64 {
        if self.role == Role::Value {
            let is_cache = is_cache_handle(self.term(term));
            let kept = self.kept.get_or_insert_default();
            kept.terms.push(term);
            kept.holds_cache |= is_cache;
            return 0;
        }
        let term = self.term(term);
        intern::pinned(term).unwrap_or_else(|| {
            let interned = Interned::of(term);
            if self.has_bare_funs && term.is_fun() {
                intern::pin(&interned);
            }
            self.kept.get_or_insert_default().interned.push(interned.clone());
            interned.id
        })
    }

    fn identity(&self, term: ErlNifTerm) -> u64 {
        to_word(term)
    }
}

/// The handles are those of a template's constants, which live as long as the VM.
impl<'a> Match<'a> for Inspector<'a> {
    #[inline(always)]
    fn is_immediate(&self, term: ErlNifTerm, handle: u64) -> bool {
        to_word(term) == handle
    }

    #[inline(always)]
    fn is_literal(&self, term: ErlNifTerm, handle: u64) -> bool {
        // SAFETY: both terms are alive, and comparing only reads them.
        unsafe { sys::enif_is_identical(term, from_word(handle)) != 0 }
    }

    #[inline(always)]
    fn map_size(&self, term: ErlNifTerm) -> Option<usize> {
        let mut size = 0;
        // SAFETY: see the type's comment.
        (unsafe { sys::enif_get_map_size(self.env.as_c_arg(), term, &mut size) } != 0)
            .then_some(size)
    }

    #[inline(always)]
    fn elements(&self, term: ErlNifTerm) -> Option<&'a [ErlNifTerm]> {
        let (mut arity, mut elements) = (0, std::ptr::null());
        // SAFETY: see the type's comment. What the VM points to lives as long as the environment.
        unsafe {
            let is_tuple =
                sys::enif_get_tuple(self.env.as_c_arg(), term, &mut arity, &mut elements);
            (is_tuple != 0).then(|| slice_at(elements, arity as usize))
        }
    }
}

/// The VM may give any pointer with a length of zero.
#[inline(always)]
pub(super) unsafe fn slice_at<'a, T>(start: *const T, len: usize) -> &'a [T] {
    // SAFETY: the caller has `len` valid items at `start`.
    if len == 0 { &[] } else { unsafe { std::slice::from_raw_parts(start, len) } }
}
