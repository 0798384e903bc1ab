//! Reading one key.

use roost_core::{Entry, Miss, Payload};

use super::*;
use crate::zero_copy::Place;

/// The most nodes to rebuild while a writer may be waiting for the shard.
const NODES_UNDER_LOCK: usize = 512;

/// A value on its way out of a shard. At two words, it travels in registers.
pub enum Found<'a> {
    Built(SlimTerm<'a>),
    /// To be rebuilt once the shard is unlocked.
    Held(Block),
    /// The Erlang side is to take it from a persistent term.
    Published(Place),
}

impl<'a> Found<'a> {
    #[inline(always)]
    pub fn of(env: Env<'a>, entry: &Entry<Block>, rebuilding: Rebuilding) -> Self {
        let (value, block) = (entry.parts().1, entry.shared());
        match block.map_or(value.len() / 2, Block::nodes) {
            nodes @ ..=NODES_UNDER_LOCK => Found::Built(rebuilding.unpack(env, entry, nodes)),
            _ => Found::Held(block.expect("only a block is that large").clone()),
        }
    }

    /// As [`Found::of`], for a call whose Erlang side knows what to do with a place.
    #[inline(always)]
    pub fn or_place(
        instance: &Instance,
        env: Env<'a>,
        entry: &Entry<Block>,
        rebuilding: Rebuilding,
    ) -> Self {
        match instance.published.as_ref().and_then(|it| it.read(entry.shared()?.mark())) {
            Some(place) => Found::Published(place),
            None => Found::of(env, entry, rebuilding),
        }
    }

    /// Ends the call with the value, in a pair behind `tag` if there is one.
    #[inline(always)]
    pub fn reply(self, call: &mut Call<'a>, instance: &Instance, tag: Option<Atom>) -> Reply<'a> {
        #[inline(always)]
        fn tagged(tag: Option<Atom>, value: Term) -> Term {
            tag.map_or(value, |tag| (tag, value).encode(value.get_env()))
        }
        match self {
            Found::Built(term) => {
                call.report(0);
                Ok(SlimTerm::of(tagged(tag, term.term(call.env))))
            }
            Found::Published(place) => {
                instance.cache.count_zero_copy_hit(call.reader);
                call.reply((atoms::place(), place.key() as i64, place.index() as i64 + 1))
            }
            Found::Held(block) => call.finish(block.nodes(), move |call| {
                tagged(tag, call.unpack_value(call.env, &Payload::Shared(block)))
            }),
        }
    }
}

/// Reads the key that the call has packed.
#[inline(always)]
pub fn read_packed<'a>(call: &mut Call<'a>, instance: &Instance) -> Option<Found<'a>> {
    let (env, reader, cache) = (call.env, call.reader, &instance.cache);
    let (key, rebuilding) = call.key_and_rebuilding();
    let found = cache
        .get(reader, cache.key(key), |entry| Found::or_place(instance, env, entry, rebuilding));
    found.map_err(|miss| after_miss(call, instance, miss)).ok()
}

#[inline]
pub fn after_miss(call: &mut Call, instance: &Instance, miss: Miss) {
    #[cold]
    fn remove_expired(call: &mut Call, instance: &Instance) {
        call.with_key(instance, |key, quota| instance.cache.remove_expired(key, quota));
    }
    if miss == Miss::Expired {
        remove_expired(call, instance);
    }
}

#[inline(always)]
fn read<'a>(call: &mut Call<'a>, tag: Option<Atom>, on_miss: SlimTerm<'a>) -> Reply<'a> {
    let instance = call.cache(Access::Read)?;
    let Some(_kept) = call.key()? else { return Ok(on_miss) };
    read_packed(call, instance).map_or(Ok(on_miss), |found| found.reply(call, instance, tag))
}

/// Any term could be a value, so it leaves the reason for declining to `lookup`.
#[inline(always)]
pub fn get<'a>(call: &mut Call<'a>) -> Reply<'a> {
    match read(call, None, SlimTerm::of(call.arg(2))) {
        Err(Fault::Declined(_)) => call.reply(atoms::use_lookup()),
        reply => reply,
    }
}

#[inline(always)]
pub fn lookup<'a>(call: &mut Call<'a>) -> Reply<'a> {
    read(call, Some(atoms::ok()), SlimTerm::atom(atoms::error()))
}

pub fn ok_value<'a>(call: &mut Call<'a>, payload: &Payload<Block>) -> Term<'a> {
    (atoms::ok(), call.unpack_value(call.env, payload)).encode(call.env)
}

pub fn peek<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let cache = &call.cache(Access::Read)?.cache;
    let kept = call.key()?;
    let peek = |_| cache.peek(call.reader, cache.key(call.key_bytes()), Entry::to_payload);
    match kept.as_ref().and_then(peek) {
        Some(payload) => call.finish(nodes_of(&payload), move |call| ok_value(call, &payload)),
        None => call.reply(atoms::error()),
    }
}

pub fn ttl<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let cache = &call.cache(Access::Read)?.cache;
    let kept = call.key()?;
    match kept.as_ref().and_then(|_| cache.time_to_live(call.reader, cache.key(call.key_bytes()))) {
        Some(left) => call.reply((atoms::ok(), encode_lifetime(call.env, left))),
        None => call.reply(atoms::error()),
    }
}
