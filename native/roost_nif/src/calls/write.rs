//! Writing and removing one key.

use roost_core::{Condition, Entry, Incident, Key, NewEntry, Outcome, Quota, Renewed};

use super::read::Form;
use super::*;

/// A larger entry may evict more than a normal scheduler has time for.
const BRIEF_PUSH_BYTES: u64 = 32 << 10;

#[inline(always)]
pub fn reply_to<'a>(call: &Call<'a>, outcome: Outcome) -> Reply<'a> {
    match outcome {
        Outcome::Stored => call.reply(atoms::ok()),
        Outcome::Refused => call.reply((atoms::error(), atoms::exists())),
        Outcome::TooLarge => call.reply((atoms::error(), atoms::too_large())),
        Outcome::Stopped => Err(atoms::stopped().into()),
    }
}

#[inline]
pub fn has_turn(call: &Call, instance: &Instance) -> bool {
    instance.cache.has_turn(call.reader, instance.cache.key(call.key_bytes()))
}

#[cold]
pub fn key_too_large<'a>(call: &Call<'a>, instance: &Instance) -> Reply<'a> {
    instance.cache.count(Incident::TooLarge, 1);
    reply_to(call, Outcome::TooLarge)
}

#[inline(always)]
fn write<'a, const HAS_OPTIONS: bool>(
    call: &mut Call<'a>,
    instance: &Instance,
    condition: Condition<Block>,
) -> Reply<'a> {
    let Some(key) = call.key()? else { return key_too_large(call, instance) };
    if matches!(condition, Condition::Absent) && has_turn(call, instance) {
        return call.reply((atoms::error(), atoms::busy()));
    }
    let new_entry = call.new_entry::<HAS_OPTIONS>(instance, &key)?;
    store(call, instance, new_entry, condition)
}

#[inline(always)]
fn store<'a>(
    call: &mut Call<'a>,
    instance: &Instance,
    new_entry: NewEntry<Block>,
    condition: Condition<Block>,
) -> Reply<'a> {
    let outcome =
        call.with_key(instance, |key, quota| instance.cache.put(key, new_entry, condition, quota))?;
    reply_to(call, outcome)
}

pub fn put<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let instance = call.cache(Access::Write)?;
    write::<false>(call, instance, Condition::Always)
}

pub fn put_with<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let instance = call.cache(Access::Write)?;
    write::<true>(call, instance, Condition::Always)
}

pub fn put_new<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let instance = call.cache(Access::Write)?;
    write::<true>(call, instance, Condition::Absent)
}

/// Announces a put of the transaction that is the last argument. Returns its lifetime and its tags.
pub fn intend<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let (instance, transaction) = (call.cache(Access::Read)?, call.decode(4)?);
    let (cache, Some(key)) = (&instance.cache, call.key()?) else {
        return key_too_large(call, instance);
    };
    let entry = call.new_entry::<true>(instance, &key)?;
    if cache.size_of(entry.payload.as_ref(), entry.tags.as_ref()).is_none() {
        return key_too_large(call, instance);
    }
    let kept = call.key_payload(&key);
    let (ttl, tags) = cache.intend(cache.key(call.key_bytes()), kept, &entry, transaction);
    call.finish(tags.as_ref().map_or(0, |tags| nodes_of(&tags.0)), move |call| {
        let tags = tags.map_or(Vec::new(), |tags| call.unpack_tags(&tags));
        (atoms::ok(), encode_lifetime(call.env, ttl), tags).encode(call.env)
    })
}

pub fn put_intended<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let (instance, transaction) = (call.cache(Access::Write)?, call.decode(4)?);
    let Some(key) = call.key()? else { return key_too_large(call, instance) };
    let entry = call.new_entry::<true>(instance, &key)?;
    let put = |key: Key, quota: &mut _| instance.cache.put_intended(key, entry, transaction, quota);
    match call.with_key(instance, put)? {
        Outcome::Refused => call.reply(atoms::ok()),
        outcome => reply_to(call, outcome),
    }
}

pub fn withdraw<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let (cache, transaction) = (&call.cache(Access::Read)?.cache, call.decode(2)?);
    if let Some(_kept) = call.key()? {
        cache.withdraw(cache.key(call.key_bytes()), transaction);
    }
    call.reply(atoms::ok())
}

/// A push can't start over once it has evicted, so a large one moves to a dirty scheduler first.
pub fn push<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let instance = call.cache(Access::Write)?;
    let (cache, Some(key)) = (&instance.cache, call.key()?) else {
        return key_too_large(call, instance);
    };
    let new_entry = call.new_entry::<true>(instance, &key)?;
    let tags = new_entry.tags.iter().map(|tags| &tags.0);
    let bytes: u64 = new_entry.payload.iter().chain(tags).map(|it| it.footprint()).sum();
    call.stay_if(bytes <= BRIEF_PUSH_BYTES)?;

    let mut quota = call.new_quota();
    quota.evicted = Some(Vec::new());
    let outcome = cache.put(cache.key(call.key_bytes()), new_entry, Condition::Always, &mut quota);
    call.end_quota(instance, &quota);
    let outcome = outcome?;
    let Some(evicted) = quota.evicted.filter(|_| outcome == Outcome::Stored) else {
        return reply_to(call, outcome);
    };
    call.finish(evicted.iter().map(nodes_of).sum(), move |call| {
        let pairs: Vec<_> = evicted.iter().map(|payload| call.unpack_pair(payload)).collect();
        (atoms::ok(), pairs).encode(call.env)
    })
}

/// Runs `work` on the key of a call that writes no value. `None` if the key is too large.
fn change_key<'a, R>(
    call: &mut Call<'a>,
    work: impl FnOnce(&Instance, Key, &mut Quota<Block>) -> R,
) -> Result<Option<R>, Fault<'a>> {
    let instance = call.cache(Access::Write)?;
    let Some(_kept) = call.key()? else { return Ok(None) };
    Ok(Some(call.with_key(instance, |key, quota| work(instance, key, quota))))
}

pub fn expire<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let ttl = call.lifetime(2)?;
    let found = change_key(call, |it, key, quota| it.cache.expire(key, ttl, quota))?;
    call.reply(match found {
        Some(Renewed::Extended) => atoms::extended(),
        Some(Renewed::Shortened) => atoms::ok(),
        Some(Renewed::Missing) | None => atoms::error(),
    })
}

pub fn delete<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let spared = call.spared(2);
    change_key(call, |it, key, quota| it.cache.delete_sparing(key, spared, quota))?;
    call.reply(atoms::ok())
}

pub fn take<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let instance = call.cache(Access::Write)?;
    let Some(_kept) = call.key()? else { return call.reply(atoms::error()) };
    if has_turn(call, instance) {
        return call.reply((atoms::error(), atoms::busy()));
    }
    match call.with_key(instance, |key, quota| instance.cache.take(key, quota, Entry::to_payload)) {
        Some(payload) => Form::Ok.finish(call, payload),
        None => call.reply(atoms::error()),
    }
}

pub fn pop<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let instance = call.cache(Access::Write)?;
    match call.with_quota(instance, |quota| instance.cache.pop(quota))? {
        Some(payload) => call.finish(nodes_of(&payload), move |call| {
            (atoms::ok(), call.unpack_pair(&payload)).encode(call.env)
        }),
        None => call.reply(atoms::error()),
    }
}
