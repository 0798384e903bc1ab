//! The calls of `roost_learner.erl`, which names caches by id so that it keeps none alive.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;

use ahash::AHashMap;
use roost_core::Payload;
use rustler::OwnedEnv;

use super::*;
use crate::templating::tell_learner;
use crate::vm::template::{self, Family, MOST_TEMPLATES};

/// One walk ends once it has unpacked this much.
const WALK_VALUES: usize = 32_768;
const WALK_NODES: usize = 16 << 20;

/// A family needs this many entries for a template, and twice as many for each eighth of the
/// templates that is taken. So odd values that come early leave room for common ones.
const LEAST_ENTRIES: usize = 32;
const TEMPLATES_PER_DOUBLING: f64 = MOST_TEMPLATES as f64 / 8.0;

/// The samples of one family, and of all that one walk gives to the learner.
const FAMILY_SAMPLES: usize = 256;
const FAMILY_NODES: usize = 256 << 10;
const ALL_NODES: usize = 4 << 20;

/// Entries of one family that fit no template.
#[derive(Default)]
struct Misfits {
    count: usize,
    samples: Vec<Payload<Block>>,
    nodes: usize,
}

impl Misfits {
    fn add(&mut self, payload: Payload<Block>) {
        self.count += 1;
        let has_room = self.samples.len() < FAMILY_SAMPLES && self.nodes < FAMILY_NODES;
        if has_room || self.samples.len() < LEAST_ENTRIES {
            self.nodes += nodes_of(&payload);
            self.samples.push(payload);
        }
    }
}

#[derive(Default)]
struct Walk {
    values: usize,
    nodes: usize,
    refitted: usize,
    misfits: AHashMap<Family, Misfits>,
}

impl Walk {
    fn visit(&mut self, call: &mut Call, env: Env, instance: &Instance, payload: Payload<Block>) {
        self.values += 1;
        self.nodes += nodes_of(&payload);
        match call.refit(env, instance, &payload) {
            Refitted::Fits(fitted) => {
                instance.templating.is_on.store(true, Relaxed);
                self.refitted += usize::from(instance.cache.reshape(&payload, fitted));
                pace::freed(payload.footprint());
            }
            Refitted::FitsNone(family) => self.misfits.entry(family).or_default().add(payload),
            Refitted::Unsuitable => {}
        }
    }

    /// The families that are common enough to learn from, the most common first.
    fn common_families(self) -> impl Iterator<Item = (Family, Misfits)> {
        let doublings = template::all().count() as f64 / TEMPLATES_PER_DOUBLING;
        let least = (LEAST_ENTRIES as f64 * doublings.exp2()) as usize;
        let mut families = Vec::from_iter(self.misfits);
        families.retain(|(family, it)| it.count >= least && template::has_room_for(*family));
        families.sort_by_key(|(_, misfits)| Reverse(misfits.count));
        let mut nodes = 0;
        let has_room = move |(_, it): &(Family, Misfits)| {
            nodes += it.nodes;
            nodes - it.nodes < ALL_NODES
        };
        families.into_iter().take_while(has_room)
    }
}

/// Walks on over a cache's structured values that are stored whole, and packs again those that fit
/// a template. Returns their count, and for each common family of the rest its latest template, or
/// `none`, and the values of some different keys.
pub fn refit<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let Some(instance) = LIVE.by_id(call.decode(0)?) else {
        return Err(atoms::stopped().into());
    };
    let (templating, env) = (&instance.templating, call.env);
    templating.begin_visit();
    let (mut walk, mut passing) = (Walk::default(), OwnedEnv::new());
    let mut scan = instance.cache.scan(templating.cursor.load(Relaxed));
    while walk.values < WALK_VALUES && walk.nodes < WALK_NODES {
        let Some(batch) = scan.next_batch(Refitted::is_candidate) else { break };
        for payload in batch {
            passing.run(|env| walk.visit(call, env, &instance, payload));
            passing.clear();
        }
    }
    templating.cursor.store(scan.cursor(), Relaxed);
    let refitted = walk.refitted;
    let describe = |(family, misfits): (Family, Misfits)| {
        let latest = template::latest_of(family).map(|template| template.source(env));
        let samples: Vec<_> = misfits.samples.iter().map(|it| call.unpack_value(env, it)).collect();
        ((family.outline, family.keys), latest.unwrap_or(atoms::none().encode(env)), samples)
    };
    let families: Vec<_> = walk.common_families().map(describe).collect();
    call.reply((refitted, families))
}

/// Closes the gaps that the values of a cache have left by shrinking.
pub fn compact<'a>(call: &mut Call<'a>) -> Reply<'a> {
    LIVE.by_id(call.decode(0)?).inspect(|instance| instance.cache.compact());
    call.reply(atoms::ok())
}

/// The ids of the caches that have called for the learner.
pub fn misfit_caches<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let wanting = LIVE.all().filter(|instance| instance.templating.has_ever_called());
    call.reply(wanting.map(|instance| instance.id).collect::<Vec<_>>())
}

/// Returns whether the template was accepted.
pub fn add_template<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let ((outline, keys), samples) = (call.decode(0)?, call.decode::<Vec<Term>>(2)?);
    call.reply(template::add(Family { outline, keys }, call.arg(1), &samples).is_some())
}

/// The number of each template whose builder is not loaded, and the template.
pub fn unbuilt_templates<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let unbuilt = template::all().filter(|template| template.builder().is_none());
    call.reply(unbuilt.map(|it| (it.number, it.source(call.env))).collect::<Vec<_>>())
}

pub fn set_builder<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let found = template::numbered(call.decode(0)?).zip(Constant::of(call.arg(1)));
    let (template, module) = found.ok_or(Fault::BadArgument)?;
    template.set_builder(module);
    call.reply(atoms::ok())
}

pub fn map_keys<'a>(call: &mut Call<'a>) -> Reply<'a> {
    call.reply(template::map_keys(call.arg(0)).ok_or(Fault::BadArgument)?)
}

/// Builds the value for holes whose builder has gone. Reads rebuild such values in Rust until the
/// builder is loaded again.
pub fn build_value<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let elements = rustler::types::tuple::get_tuple(call.arg(0))?;
    let [_special, module, holes @ ..] = &elements[..] else { return Err(Fault::BadArgument) };
    let template = Constant::of(*module).and_then(template::lose_builder);
    let value = template.and_then(|template| assemble(call.env, template, holes));
    tell_learner(call.env, atoms::builder_lost());
    call.reply(value.ok_or(Fault::BadArgument)?)
}
