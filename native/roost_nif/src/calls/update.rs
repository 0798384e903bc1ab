//! The steps of an update: reading a key with its version, and changing it if that still holds.

use roost_core::{Outcome, Swap, Swapped};

use super::write::{key_too_large, reply_to};
use super::*;

/// As `peek`, with a term by which `swap` can tell that the value is still the same: the block
/// itself, or else a copy of the packed bytes.
pub fn peek_version<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let (cache, token) = (&call.cache(Access::Write)?.cache, call.decode(2)?);
    let Some(_kept) = call.key()? else { return call.reply(atoms::error()) };
    match cache.peek_for_swap(call.reader, cache.key(call.key_bytes()), token) {
        None => call.reply((atoms::error(), atoms::busy())),
        Some(None) => call.reply(atoms::error()),
        Some(Some(payload)) => call.finish(nodes_of(&payload), move |call| {
            let copy = || encode_bytes(call.env, payload.value());
            let version = payload.shared().map_or_else(copy, |block| block.encode(call.env));
            (atoms::ok(), call.unpack_value(call.env, &payload), version).encode(call.env)
        }),
    }
}

/// If the key still has the given version, or is still `absent`: does `put` or `delete`.
pub fn swap<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let instance = call.cache(Access::Write)?;
    let is_delete = call.is(5, atoms::delete());
    let Some(key) = call.key()? else {
        return if is_delete { call.reply(atoms::ok()) } else { key_too_large(call, instance) };
    };
    let new_entry = if is_delete { None } else { Some(call.new_entry::<true>(instance, &key)?) };
    let (env, version, was_absent) = (call.env, call.arg(4), call.is(4, atoms::absent()));
    let bytes = call.decode::<Binary>(4).ok().map(|bytes| bytes.as_slice());
    let expected = |found: Option<(&[u8], Option<&Block>)>| match found {
        None => was_absent,
        Some((_, Some(block))) => !was_absent && block.encode(env) == version,
        Some((value, None)) => bytes == Some(value),
    };
    let swap = Swap { expected: &expected, token: call.decode(6)? };
    match call.with_key(instance, |key, quota| instance.cache.swap(key, new_entry, swap, quota))? {
        Swapped::Done(Outcome::Refused) | Swapped::Changed => {
            call.reply((atoms::error(), atoms::changed()))
        }
        Swapped::Done(outcome) => reply_to(call, outcome),
        Swapped::Taken => call.reply((atoms::error(), atoms::busy())),
    }
}

pub fn set_turn<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let (cache, token) = (&call.cache(Access::Local)?.cache, call.decode(2)?);
    if let Some(_kept) = call.key()? {
        leases::set_turn(call.env, cache, cache.key(call.key_bytes()), token);
    }
    call.reply(atoms::ok())
}
