//! The templates that have been learnt. All caches share them, and they last as long as the VM.
//! `roost_learner.erl` makes them, and `roost_codec` says what they are.

mod decode;
mod outline;

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU16};

use parking_lot::Mutex;
use roost_codec::{Fitting, Limits, Packed, Part};
use rustler::sys::{self, ErlNifTerm};
use rustler::{Env, Term};

pub use outline::{Family, map_keys};

use super::arena::SideEnv;
use super::scratch::Scratch;
use super::terms::{Constant, Inspector, Role};
use super::word::from_word;

pub const MOST_TEMPLATES: usize = 512;

/// A smaller value has too little in common with others.
pub const LEAST_NODES: usize = 7;

/// A template has to save this much of each of its samples, on average.
const LEAST_SAVED_BYTES: usize = 14;

/// The most templates to try for one value.
const MOST_TRIES: usize = 16;

static TEMPLATES: [OnceLock<Template>; MOST_TEMPLATES] = [const { OnceLock::new() }; _];

/// The latest template of each family, as its number plus one, by open addressing on its outline.
static BY_OUTLINE: [AtomicU16; 4 * MOST_TEMPLATES] = [const { AtomicU16::new(0) }; _];

pub struct Template {
    pub number: u16,
    pub family: Family,
    pub(super) plan: Part,
    /// The module that builds its values.
    builder: OnceLock<Constant>,
    is_builder_loaded: AtomicBool,
    /// The handle of the term that it was made from, in which the plan's literals lie.
    source: u64,
    _env: SideEnv,
}

impl Template {
    #[inline(always)]
    pub fn builder(&self) -> Option<Constant> {
        self.builder.get().copied().filter(|_| self.is_builder_loaded.load(Relaxed))
    }

    pub fn set_builder(&self, module: Constant) {
        self.builder.get_or_init(|| module);
        self.is_builder_loaded.store(true, Relaxed);
    }

    pub fn source<'a>(&self, env: Env<'a>) -> Term<'a> {
        // SAFETY: the template's environment is never changed or freed.
        unsafe { Term::new(env, sys::enif_make_copy(env.as_c_arg(), from_word(self.source))) }
    }
}

#[inline(always)]
pub fn numbered(number: u16) -> Option<&'static Template> {
    TEMPLATES.get(usize::from(number))?.get()
}

pub fn all() -> impl Iterator<Item = &'static Template> {
    TEMPLATES.iter().map_while(OnceLock::get)
}

pub fn latest_of(family: Family) -> Option<&'static Template> {
    with_outline(family.outline).find(|template| template.family == family)
}

/// Notes that a builder's module has gone, and gives its template.
pub fn lose_builder(module: Constant) -> Option<&'static Template> {
    let template = all().find(|template| template.builder.get() == Some(&module))?;
    template.is_builder_loaded.store(false, Relaxed);
    Some(template)
}

#[inline(always)]
fn slots(outline: u64) -> impl Iterator<Item = &'static AtomicU16> {
    (outline as usize % BY_OUTLINE.len()..).map(|index| &BY_OUTLINE[index % BY_OUTLINE.len()])
}

#[inline(always)]
fn in_slot(slot: &AtomicU16) -> Option<&'static Template> {
    numbered(slot.load(Acquire).checked_sub(1)?)
}

#[inline(always)]
fn with_outline(outline: u64) -> impl Iterator<Item = &'static Template> {
    slots(outline).map_while(in_slot).filter(move |template| template.family.outline == outline)
}

/// Whether one more template of this family would ever be tried.
pub fn has_room_for(family: Family) -> bool {
    all().count() < MOST_TEMPLATES
        && (latest_of(family).is_some() || with_outline(family.outline).count() < MOST_TRIES)
}

/// Makes `source` the latest template of its family, if there is room and it pays on the samples.
pub fn add(family: Family, source: Term, samples: &[Term]) -> Option<&'static Template> {
    static ADDING: Mutex<()> = Mutex::new(());
    let _only_one = ADDING.lock();
    let mut env = SideEnv::new();
    // SAFETY: a `Term` is alive. Its copy is only read, and lives as long as the plan.
    let (source, plan) = unsafe {
        let copy = env.copy(source.as_c_arg());
        (copy, Part::new(decode::node(Term::new(source.get_env(), from_word(copy)), 0)?))
    };
    if !has_room_for(family) || !pays(&plan, samples) {
        return None;
    }
    let (number, (builder, is_builder_loaded)) = (all().count() as u16, Default::default());
    let template = Template { number, family, plan, builder, is_builder_loaded, source, _env: env };
    let template = TEMPLATES[usize::from(number)].get_or_init(|| template);
    let is_its_place = |slot: &&AtomicU16| in_slot(slot).is_none_or(|other| other.family == family);
    slots(family.outline).find(is_its_place)?.store(number + 1, Release);
    Some(template)
}

fn pays(plan: &Part, samples: &[Term]) -> bool {
    let limits = Limits { bytes: 1 << 30, nodes: usize::MAX / 2 };
    let Scratch { value: out, stack, children, sharing, .. } = &mut Scratch::default();
    let mut saved = |sample: &Term| {
        let (mut vm, term) =
            (Inspector::new(sample.get_env(), Role::Value, false), sample.as_c_arg());
        let sharing = sharing.get_or_insert_default();
        roost_codec::pack_value(&mut vm, term, limits, out, stack, sharing).ok()?;
        let whole = out.len() as isize;
        Fitting::new(&mut vm, limits, out, stack, children).fit(plan, 0, term)?;
        (!vm.needs_measuring).then_some(whole - out.len() as isize)
    };
    let saved: isize = samples.iter().filter_map(&mut saved).sum();
    saved >= (LEAST_SAVED_BYTES * samples.len().max(1)) as isize
}

/// Packs `value` into the scratch space against a template, if one fits it.
#[inline(always)]
pub(super) fn fit(
    env: Env,
    value: ErlNifTerm,
    limits: Limits,
    scratch: &mut Scratch,
) -> Option<Packed> {
    let mut vm = Inspector::new(env, Role::Value, false);
    let (outline, _map) = outline::of(&vm, value)?;
    let Scratch { value: out, stack, children, .. } = scratch;
    let mut fitting = Fitting::new(&mut vm, limits, out, stack, children);
    let packed = with_outline(outline).find_map(|it| fitting.fit(&it.plan, it.number, value))?;
    (!vm.needs_measuring).then_some(packed)
}
