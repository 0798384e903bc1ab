//! The steps of a fill. Like a load, it is no explicit write, so under `invalidate` it stays on
//! this node.

use roost_core::{Condition, Key, NewEntry, Origin, Outcome};

use super::write::{has_turn, key_too_large, reply_to};
use super::*;

pub fn open_fill<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let id = leases::open_fill(call.env, &call.cache(Access::Local)?.cache);
    call.reply(id)
}

/// Returns `interrupted` if the fill may have skipped keys that did not change.
pub fn close_fill<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let (cache, id) = (&call.cache(Access::Local)?.cache, call.decode(1)?);
    let answer = if cache.is_interrupted(id) { atoms::interrupted() } else { atoms::ok() };
    cache.close_fill(id);
    call.reply(answer)
}

pub fn put_filled<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let (instance, id) = (call.cache(Access::Local)?, call.decode(4)?);
    let Some(key) = call.key()? else { return key_too_large(call, instance) };
    let entry = call.new_entry::<true>(instance, &key)?;
    let put = |key: Key, quota: &mut _| instance.cache.put_filled(key, entry, id, quota);
    let outcome = call.with_key(instance, put)?;
    reply_to(call, outcome)
}

/// Stores an entry of another cache, with the use count and the age that it had there. With `keep`
/// it gives way to a value, and to a load or an update in flight. The last argument is a fill or 0.
pub fn import<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let (instance, id) = (call.cache(Access::Local)?, call.decode(6)?);
    let [uses, age, idle] = elements(call.arg(4)).ok_or(Fault::BadArgument)?;
    let (uses, age, idle) = (uses.decode()?, age.decode()?, decode_lifetime(idle)?);
    let Some(key) = call.key()? else { return key_too_large(call, instance) };
    let (cache, gives_way) = (&instance.cache, call.is(5, atoms::keep()));
    let origin = Origin::Restored { uses, age };
    let entry = NewEntry { origin, ..call.new_entry::<true>(instance, &key)? };
    if gives_way
        && (has_turn(call, instance)
            || leases::find(call.env, cache, cache.key(call.key_bytes())).is_some())
    {
        return reply_to(call, Outcome::Refused);
    }
    let condition = if gives_way { Condition::Absent } else { Condition::Fits };
    let import = |key: Key, quota: &mut _| cache.import(key, entry, idle, condition, id, quota);
    let outcome = call.with_key(instance, import)?;
    reply_to(call, outcome)
}

pub fn remove_unfilled<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let (instance, id) = (call.cache(Access::Local)?, call.decode(2)?);
    if let Some(_kept) = call.key()? {
        call.with_key(instance, |key, quota| instance.cache.remove_unfilled(key, id, quota));
    }
    call.reply(atoms::ok())
}

/// The keys of the entries that carry a tag.
pub fn tagged<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let cache = &call.cache(Access::Local)?.cache;
    let found = call.key()?.map_or(Vec::new(), |_kept| cache.tagged(call.key_bytes()));
    let keys: Vec<_> = found.iter().map(|payload| call.unpack_key(call.env, payload)).collect();
    found.into_iter().for_each(|payload| pace::freed(payload.footprint()));
    call.reply(keys)
}
