//! The steps of a fill. Like a load, it is no explicit write, so under `invalidate` it stays on
//! this node.

use roost_core::{Key, NewEntry, Origin};

use super::write::{key_too_large, reply_to};
use super::*;

pub fn open_fill<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let id = leases::open_fill(call.env, &call.cache(Access::Local)?.cache);
    call.reply(id)
}

/// Gives `interrupted` if it has left out keys that may not have changed.
pub fn close_fill<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let (cache, id) = (&call.cache(Access::Local)?.cache, call.decode(1)?);
    let answer = if cache.is_interrupted(id) { atoms::interrupted() } else { atoms::ok() };
    cache.close_fill(id);
    call.reply(answer)
}

/// The last argument is `new`, or the use count and age that a snapshot kept.
pub fn put_filled<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let (instance, id) = (call.cache(Access::Local)?, call.decode(4)?);
    let restored = |(uses, age)| Origin::Restored { uses: uses as u64, age: age as u64 };
    let origin = integer_pair(call.arg(5)).map_or(Origin::Written, restored);
    let Some(key) = call.key()? else { return key_too_large(call, instance) };
    let entry = NewEntry { origin, ..call.new_entry::<true>(instance, &key)? };
    let put = |key: Key, quota: &mut _| instance.cache.put_filled(key, entry, id, quota);
    let outcome = call.with_key(instance, put)?;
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
