//! Writing and removing one key.

use roost_core::{Condition, Entry, Key, NewEntry, Outcome, Quota};
use rustler::{Atom, Binary, Encoder};

use super::read::ok_value;
use crate::atoms;
use crate::block::Block;
use crate::call::{Access, Call, Fault, Reply};
use crate::instance::Instance;
use crate::packing::nodes_of;

/// A larger entry may evict more than a normal scheduler has time for.
const BRIEF_PUSH_BYTES: u64 = 32 << 10;

impl Call<'_> {
    /// Runs `work` on the key that the call has packed, with a quota.
    #[inline(always)]
    pub fn with_key<R>(
        &mut self,
        instance: &Instance,
        work: impl FnOnce(Key, &mut Quota<Block>) -> R,
    ) -> R {
        let mut quota = self.new_quota();
        let result = work(instance.cache.key(&self.scratch.key), &mut quota);
        self.end_quota(instance, &quota);
        result
    }
}

#[inline(always)]
fn reply_to(call: &Call, outcome: Outcome, refusal: fn() -> Atom) -> Reply {
    match outcome {
        Outcome::Stored => call.reply(atoms::ok()),
        Outcome::Refused => call.reply((atoms::error(), refusal())),
        Outcome::TooLarge => call.reply((atoms::error(), atoms::too_large())),
        Outcome::Stopped => Err(atoms::stopped().into()),
    }
}

#[inline(always)]
fn write<const HAS_OPTIONS: bool>(
    call: &mut Call,
    condition: Condition<Block>,
    amend: impl FnOnce(&mut NewEntry<Block>),
) -> Result<Outcome, Fault> {
    let instance = call.cache(Access::Write)?;
    let Some(key) = call.key()? else { return Ok(Outcome::TooLarge) };
    let mut new_entry = call.new_entry::<HAS_OPTIONS>(instance, &key)?;
    amend(&mut new_entry);
    Ok(call.with_key(instance, |key, quota| instance.cache.put(key, new_entry, condition, quota))?)
}

pub fn put(call: &mut Call) -> Reply {
    let outcome = write::<false>(call, Condition::Always, |_| ())?;
    reply_to(call, outcome, atoms::exists)
}

pub fn put_with(call: &mut Call) -> Reply {
    let outcome = write::<true>(call, Condition::Always, |_| ())?;
    reply_to(call, outcome, atoms::exists)
}

/// Writes if the key is `absent`, or if it still has the value that a version was given for.
pub fn put_if(call: &mut Call) -> Reply {
    if call.is(5, atoms::absent()) {
        let outcome = write::<true>(call, Condition::Absent, |_| ())?;
        return reply_to(call, outcome, atoms::exists);
    }
    let (env, version) = (call.env, call.arg(5));
    let bytes = call.decode::<Binary>(5).ok().map(|bytes| bytes.as_slice());
    let is_unchanged = |entry: &Entry<Block>| match entry.shared() {
        Some(current) => current.encode(env) == version,
        None => bytes == Some(entry.parts().1),
    };
    let outcome = write::<true>(call, Condition::Holds(&is_unchanged), |_| ())?;
    reply_to(call, outcome, atoms::changed)
}

/// Writes an entry from a snapshot.
pub fn put_saved(call: &mut Call) -> Reply {
    let (uses, age) = (call.decode(5)?, call.decode(6)?);
    let amend =
        |new_entry: &mut NewEntry<Block>| (new_entry.uses, new_entry.age) = (Some(uses), age);
    let outcome = write::<true>(call, Condition::Always, amend)?;
    reply_to(call, outcome, atoms::exists)
}

/// A push can't start over once it has evicted, so a large one moves to a dirty scheduler first.
pub fn push(call: &mut Call) -> Reply {
    let instance = call.cache(Access::Write)?;
    let (cache, Some(key)) = (&instance.cache, call.key()?) else {
        return reply_to(call, Outcome::TooLarge, atoms::exists);
    };
    let new_entry = call.new_entry::<true>(instance, &key)?;
    let tags = new_entry.tags.iter().map(|tags| &tags.0);
    let bytes: u64 = new_entry.payload.iter().chain(tags).map(|it| it.footprint()).sum();
    call.stay_if(bytes <= BRIEF_PUSH_BYTES)?;

    let mut quota = call.new_quota();
    quota.evicted = Some(Vec::new());
    let outcome = cache.put(cache.key(&call.scratch.key), new_entry, Condition::Always, &mut quota);
    call.end_quota(instance, &quota);
    let outcome = outcome?;
    let Some(evicted) = quota.evicted.filter(|_| outcome == Outcome::Stored) else {
        return reply_to(call, outcome, atoms::exists);
    };
    call.finish(evicted.iter().map(nodes_of).sum(), move |call| {
        let pairs: Vec<_> = evicted.iter().map(|payload| call.unpack_pair(payload)).collect();
        (atoms::ok(), pairs).encode(call.env)
    })
}

/// Runs `work` on the key of a call that writes no value. `None` if the key is too large.
fn change_key<R>(
    call: &mut Call,
    work: impl FnOnce(&Instance, Key, &mut Quota<Block>) -> Option<R>,
) -> Result<Option<R>, Fault> {
    let instance = call.cache(Access::Write)?;
    let Some(_kept) = call.key()? else { return Ok(None) };
    Ok(call.with_key(instance, |key, quota| work(instance, key, quota)))
}

pub fn expire(call: &mut Call) -> Reply {
    let ttl = call.lifetime(2)?;
    let found = change_key(call, |it, key, quota| it.cache.expire(key, ttl, quota).then_some(()))?;
    call.reply(found.map_or(atoms::error(), |()| atoms::ok()))
}

pub fn delete(call: &mut Call) -> Reply {
    change_key(call, |instance, key, quota| {
        instance.cache.delete(key, quota);
        Some(())
    })?;
    call.reply(atoms::ok())
}

pub fn take(call: &mut Call) -> Reply {
    match change_key(call, |instance, key, quota| {
        instance.cache.take(key, quota, Entry::to_payload)
    })? {
        Some(payload) => call.finish(nodes_of(&payload), move |call| ok_value(call, &payload)),
        None => call.reply(atoms::error()),
    }
}

pub fn pop(call: &mut Call) -> Reply {
    let instance = call.cache(Access::Write)?;
    match call.with_quota(instance, |quota| instance.cache.pop(quota))? {
        Some(payload) => call.finish(nodes_of(&payload), move |call| {
            (atoms::ok(), call.unpack_pair(&payload)).encode(call.env)
        }),
        None => call.reply(atoms::error()),
    }
}
