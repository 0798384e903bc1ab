//! Queueing for a key's lock, which has the tag 0, or for its turn.

use super::*;
use crate::queues::{self, Member, Place, encode_ahead};

/// A lock is identified by its cache's name, so that it holds across a restart of the cache.
fn queue_of(call: &Call, instance: &Instance, tag: u64) -> u64 {
    let name = instance.name.filter(|_| tag == 0 && !instance.is_private);
    let scope = name.map_or((2 * instance.id + u64::from(tag == 0), false), |it| (it.word(), true));
    queues::queue_of(scope, call.key_bytes())
}

fn place<'a>(call: &Call<'a>) -> Result<Place, Fault<'a>> {
    let (queue, number) = integer_pair(call.arg(0)).ok_or(Fault::BadArgument)?;
    Ok((queue as u64, number as u64))
}

pub fn enqueue<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let (instance, tag, env) = (call.cache(Access::Watch)?, call.decode(2)?, call.env);
    let Some(key) = call.key()? else { return call.reply((atoms::error(), atoms::too_large())) };
    let member = Member { process: Constant::caller(env), tag, _key: call.key_payload(&key) };
    match queues::join(env, queue_of(call, instance, tag), member) {
        // A lock in a cluster has yet to be taken on the other nodes.
        Some((place, ahead)) if tag == 0 && instance.cluster != atoms::none() => {
            call.reply((atoms::clustered(), (place, encode_ahead(env, ahead))))
        }
        Some((place, ahead)) => call.reply((place, encode_ahead(env, ahead))),
        None => call.reply(atoms::held()),
    }
}

pub fn look_ahead<'a>(call: &mut Call<'a>) -> Reply<'a> {
    call.reply(encode_ahead(call.env, queues::look_ahead(call.env, place(call)?)))
}

pub fn dequeue<'a>(call: &mut Call<'a>) -> Reply<'a> {
    queues::leave(call.env, place(call)?);
    call.reply(atoms::ok())
}

pub fn find_in_queue<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let (instance, tag) = (call.cache(Access::Watch)?, call.decode(2)?);
    let found =
        call.key()?.and_then(|_kept| queues::find(call.env, queue_of(call, instance, tag), tag));
    found.map_or(call.reply(atoms::none()), |found| call.reply(found))
}

pub fn queued<'a>(call: &mut Call<'a>) -> Reply<'a> {
    call.reply(queues::count())
}
