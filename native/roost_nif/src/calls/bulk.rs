//! Calls on many entries.

use roost_core::{Kind, Listed, Payload, Spared};
use rustler::types::tuple::make_tuple;

use super::lifecycle::decode_bound;
use super::read::Form;
use super::*;

/// The work of listing one segment of a table, apart from rebuilding its terms.
const LIST_NODES: usize = 4096;

pub fn clear<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let instance = call.cache(Access::Write)?;
    call.stay_if(!instance.is_large())?;
    match call.spared(1) {
        Spared::Nothing => call.with_quota(instance, |quota| instance.cache.clear(quota)),
        spared => call.with_quota(instance, |quota| instance.cache.clear_sparing(spared, quota))?,
    }
    instance.published.iter().for_each(|published| published.withdraw_all());
    call.reply(atoms::ok())
}

/// The call runs on a dirty scheduler unless it has nothing to do, because a restart would lose the
/// count.
pub fn purge<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let instance = call.cache(Access::Local)?;
    let (now, mut count) = (instance.cache.clock.now(), 0);
    if instance.cache.earliest_deadline() <= now {
        call.stay_if(false)?;
        call.with_quota(instance, |quota| instance.cache.purge(now, &mut count, quota))?;
    }
    call.reply(count)
}

pub fn expire_within<'a>(call: &mut Call<'a>) -> Reply<'a> {
    call.cache(Access::Local)?.cache.expire_within(call.decode(1)?);
    call.reply(atoms::ok())
}

/// The second argument is `hide`, `reveal` or `discard`.
pub fn hiding<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let instance = call.cache(Access::Local)?;
    match () {
        _ if call.is(1, atoms::hide()) => instance.cache.hide(),
        _ if call.is(1, atoms::reveal()) => instance.cache.reveal(),
        _ => instance.cache.discard_hidden(),
    }
    instance.note_use();
    call.reply(atoms::ok())
}

pub fn delete_tag<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let instance = call.cache(Access::Write)?;
    if let Some(_kept) = call.key()? {
        let (tag, spared) = (call.key_bytes().to_vec(), call.spared(2));
        call.with_quota(instance, |quota| instance.cache.delete_tag_sparing(&tag, spared, quota))?;
    }
    call.reply(atoms::ok())
}

pub fn resize<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let instance = call.cache(Access::Local)?;
    let (entries, bytes) = (decode_bound(call.arg(1)).ok(), decode_bound(call.arg(2)).ok());
    call.with_quota(instance, |quota| instance.cache.resize(entries, bytes, quota));
    if let Some(published) =
        instance.published.as_ref().filter(|it| it.bytes() > instance.cache.set_aside_bytes())
    {
        published.withdraw_all();
    }
    call.reply(atoms::ok())
}

/// The keys that are being loaded, for a caller that will delete some. A fill's keys are not known
/// yet, so open fills are kept from storing any.
pub fn loading<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let cache = &call.cache(Access::Local)?.cache;
    cache.void_fills();
    let keys = cache.leased_keys();
    let keys: Vec<_> = keys.iter().map(|key| call.unpack_key(call.env, key)).collect();
    call.reply(keys)
}

/// A batch of entries, as `keys`, as `pairs` or with all that a snapshot keeps, and the next
/// cursor.
pub fn list<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let cache = &call.cache(Access::Local)?.cache;
    let (as_keys, as_pairs) = (call.is(2, atoms::keys()), call.is(2, atoms::pairs()));
    let (batch, next) = cache.list(call.decode(1)?);
    call.report(LIST_NODES.min(batch.len() * 8));
    let tags = batch.iter().filter_map(|listed| Some(&listed.tags.as_ref()?.0));
    let nodes = batch
        .iter()
        .map(|listed| &listed.payload)
        .chain(tags)
        .map(|it| if as_keys { it.key().len() } else { nodes_of(it) })
        .sum();
    call.finish(nodes, move |call| {
        let unpack = |listed: &Listed<Block>| match as_pairs {
            _ if as_keys => call.unpack_key(call.env, &listed.payload),
            true => unpack_pair(call, &listed.payload).encode(call.env),
            false => unpack_in_full(call, listed),
        };
        let entries: Vec<_> = batch.iter().map(unpack).collect();
        let next = next.map_or(atoms::done().encode(call.env), |next| next.encode(call.env));
        (entries, next).encode(call.env)
    })
}

/// All that a snapshot keeps of a key's entry, in a list.
pub fn list_one<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let cache = &call.cache(Access::Local)?.cache;
    let found = call.key()?.and_then(|_kept| cache.list_one(cache.key(call.key_bytes())));
    let tags = found.iter().filter_map(|listed| Some(&listed.tags.as_ref()?.0));
    let nodes = found.iter().map(|listed| &listed.payload).chain(tags).map(nodes_of).sum();
    call.finish(nodes, move |call| {
        found.map(|listed| unpack_in_full(call, &listed)).as_slice().encode(call.env)
    })
}

fn unpack_pair<'a>(call: &mut Call<'a>, payload: &Payload<Block>) -> (Term<'a>, Term<'a>) {
    (call.unpack_key(call.env, payload), Form::Bare.of_payload(call, payload))
}

fn unpack_in_full<'a>(call: &mut Call<'a>, listed: &Listed<Block>) -> Term<'a> {
    let (env, Listed { payload, tags, ttl, uses, age, kind, idle }) = (call.env, listed);
    let (key, value) = unpack_pair(call, payload);
    let tags = tags.as_ref().map_or(Vec::new(), |tags| call.unpack_tags(tags));
    let kind = match kind {
        Kind::Loaded => atoms::loaded(),
        Kind::Put => atoms::put(),
        Kind::Atomic => atoms::atomic(),
    };
    let (ttl, idle) = (encode_lifetime(env, *ttl), encode_lifetime(env, *idle));
    let (tags, uses, age) = (tags.encode(env), uses.encode(env), age.encode(env));
    make_tuple(env, &[key, value, ttl, tags, uses, age, kind.encode(env), idle])
}
