//! The steps of a fetch: taking a lease, waiting on one, and ending one.

use roost_core::{
    Acquired, Entry, Kind, Lifetime, NewEntry, Origin, RefreshAfter, Released, Tags, Ticket,
};

use super::read::{Form, Found, after_miss, read_packed};
use super::*;

/// `roost_internal.hrl` has the same default.
const DEFAULT_TIMEOUT: Lifetime = Lifetime::Millis(15_000);

impl<'a> Call<'a> {
    fn ticket(&self, position: usize) -> Result<Ticket, Fault<'a>> {
        let (id, spot) = integer_pair(self.arg(position)).ok_or(Fault::BadArgument)?;
        Ok(Ticket { id: id as u64, spot: spot as u64 })
    }

    fn owner(&self, position: usize) -> Result<Constant, Fault<'a>> {
        Constant::of(self.arg(position)).ok_or(Fault::BadArgument)
    }

    #[inline]
    fn refresh_after(
        &self,
        position: usize,
        instance: &Instance,
    ) -> Result<RefreshAfter, Fault<'a>> {
        match self.is(position, atoms::default()) {
            true => Ok(instance.cache.config().refresh_after),
            false => Ok(decode_refresh_after(self.arg(position))?),
        }
    }
}

/// `acquire` with no options.
#[inline(always)]
pub fn fetch<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let instance = call.cache(Access::Read)?;
    let Some(key) = call.key()? else { return call.reply(atoms::unshared()) };
    let refresh_after = instance.cache.config().refresh_after;
    if refresh_after != RefreshAfter::Never {
        return read_or_lease(
            call,
            instance,
            &key,
            (Some(DEFAULT_TIMEOUT), None),
            refresh_after,
            true,
        );
    }
    match read_packed(call, instance, Form::Ok) {
        Some(found) => found.reply(call, instance, Form::Ok),
        None => lease(call, instance, &key, (Some(DEFAULT_TIMEOUT), None)),
    }
}

/// Reads a key, or leases it, or names the load to wait for. Only a first try counts in the stats.
/// With a timeout of `none` it takes no lease, and answers `missing`.
/// The tags are those expected of the value, so any that are too large to store are ignored.
pub fn acquire<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let instance = call.cache(Access::Read)?;
    let timeout = if call.is(2, atoms::none()) { None } else { Some(call.lifetime(2)?) };
    let (refresh_after, is_first) = (call.refresh_after(3, instance)?, call.decode(5)?);
    let Some(parts) = call.key()? else { return call.reply(atoms::unshared()) };
    let tags = call.tags(call.write_options(4)?.tags)?.unwrap_or(None);
    read_or_lease(call, instance, &parts, (timeout, tags.as_ref()), refresh_after, is_first)
}

/// How long a lease is to hold its key, if one is wanted, and the tags of its value.
type Wanted<'t> = (Option<Lifetime>, Option<&'t Tags<Block>>);

#[inline(never)]
fn read_or_lease<'a>(
    call: &mut Call<'a>,
    instance: &Instance,
    parts: &PackedKey<'a>,
    wanted: Wanted,
    refresh_after: RefreshAfter,
    is_first: bool,
) -> Reply<'a> {
    let (env, reader, cache) = (call.env, call.reader, &instance.cache);
    let (key, rebuilding) = call.key_and_rebuilding();
    let key = cache.key(key);
    let view = |entry: &_| match cache.is_stale(entry, refresh_after) {
        true => Err(Entry::to_payload(entry)),
        false => Ok(Found::of(instance, env, entry, Form::Ok, rebuilding)),
    };
    match if is_first { cache.get(reader, key, view) } else { cache.touch(reader, key, view) } {
        Ok(Ok(found)) => found.reply(call, instance, Form::Ok),
        Ok(Err(stale)) if cache.may_reload(reader, key) => Form::Stale.finish(call, stale),
        Ok(Err(stale)) => Form::Ok.finish(call, stale),
        Err(miss) => {
            after_miss(call, instance, miss);
            lease(call, instance, parts, wanted)
        }
    }
}

#[inline(never)]
fn lease<'a>(
    call: &mut Call<'a>,
    instance: &Instance,
    parts: &PackedKey<'a>,
    (timeout, tags): Wanted,
) -> Reply<'a> {
    let (env, cache, owner) = (call.env, &instance.cache, Constant::caller(call.env));
    loop {
        let request = timeout.map(|timeout| leases::Request {
            owner,
            timeout,
            tags,
            kept: call.key_payload(parts),
        });
        let answer = call.with_key(instance, |key, _| match request {
            Some(request) => Some(request.acquire(env, cache, key)),
            None => leases::find(env, cache, key),
        });
        let Some((acquired, loader)) = answer else { return call.reply(atoms::missing()) };
        match acquired {
            Acquired::Leased(it) => return call.reply((atoms::load(), (it.id, it.spot))),
            Acquired::Loading { ticket: Ticket { id, spot }, late, .. } => {
                return call.reply((atoms::wait(), (id, spot), loader.unwrap(), late, instance.id));
            }
            Acquired::Stopped => return Err(atoms::stopped().into()),
            Acquired::Present => {}
        }
        let (reader, (key, rebuilding)) = (call.reader, call.key_and_rebuilding());
        if let Ok(found) = cache
            .touch(reader, cache.key(key), |it| Found::of(instance, env, it, Form::Ok, rebuilding))
        {
            return found.reply(call, instance, Form::Ok);
        }
    }
}

/// Leases an old value's key to the process that will reload it.
pub fn acquire_reload<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let instance = call.cache(Access::Read)?;
    let (timeout, age, owner) =
        (call.lifetime(2)?, call.refresh_after(3, instance)?, call.owner(5)?);
    let Some(parts) = call.key()? else { return call.reply(atoms::error()) };
    let tags = call.tags(call.write_options(4)?.tags)?.unwrap_or(None);
    let kept = call.key_payload(&parts);
    let request = leases::Request { owner, timeout, tags: tags.as_ref(), kept };
    match call.with_key(instance, |key, _| request.acquire_reload(&instance.cache, key, age)) {
        Some(Ticket { id, spot }) => call.reply((atoms::load(), (id, spot))),
        None => call.reply(atoms::error()),
    }
}

pub fn old_tags<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let tags = call.cache(Access::Local)?.cache.old_tags(call.ticket(1)?);
    call.finish(tags.as_ref().map_or(0, |tags| nodes_of(&tags.0)), move |call| {
        tags.map_or(Vec::new(), |tags| call.unpack_tags(&tags)).encode(call.env)
    })
}

pub fn join<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let is_held = call.cache(Access::Local)?.cache.join(call.ticket(1)?);
    call.reply(is_held)
}

/// Stores a loaded value. It is no explicit write, so under `invalidate` it stays on this node.
pub fn commit<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let instance = call.cache(Access::Read)?;
    let ticket = call.ticket(4)?;
    let origin = Origin::Loaded { micros: call.decode(5)? };
    let key = call.key()?.ok_or(Fault::BadArgument)?;
    let new_entry =
        NewEntry { origin, kind: Kind::Loaded, ..call.new_entry::<true>(instance, &key)? };
    let end =
        call.with_key(instance, |key, quota| instance.cache.commit(key, ticket, new_entry, quota))?;
    let sharing = match (end.watched, end.may_be_stale) {
        (false, _) => atoms::unshared(),
        (true, false) => atoms::shared(),
        (true, true) => atoms::may_be_stale(),
    };
    if end.overtaken.is_empty() {
        return call.reply(sharing);
    }
    call.reply((sharing, end.overtaken.iter().map(|it| (it.id, it.spot)).collect::<Vec<_>>()))
}

/// Ends a load that stores nothing, as `absent`, `unused`, or with the `refresh_after` of a
/// failure.
pub fn release<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let instance = call.cache(Access::Local)?;
    let (ticket, micros) = (call.ticket(1)?, call.decode(2)?);
    let how = match () {
        () if call.is(3, atoms::absent()) => Released::Nothing,
        () if call.is(3, atoms::unused()) => Released::Unused,
        () => Released::Failed(call.refresh_after(3, instance)?),
    };
    let watched =
        call.with_quota(instance, |quota| instance.cache.release(ticket, micros, how, quota));
    call.reply(if watched { atoms::shared() } else { atoms::unshared() })
}

pub fn abandon_reload<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let instance = call.cache(Access::Local)?;
    let (owner, after) = (call.owner(2)?.word(), call.refresh_after(3, instance)?);
    instance.cache.abandon_reload(call.ticket(1)?, owner, after);
    call.reply(atoms::ok())
}
