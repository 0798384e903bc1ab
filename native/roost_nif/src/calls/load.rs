//! The steps of a fetch: taking a lease, waiting on one, and ending one.

use roost_codec::{Inspect, View};
use roost_core::{Acquired, Lifetime, LoadTerms, NewEntry, Owner, Tags, Ticket};
use rustler::Encoder;

use super::read::{Found, after_miss, read_packed};
use crate::atoms;
use crate::block::Block;
use crate::call::{Access, Call, Fault, Reply};
use crate::instance::Instance;
use crate::packing::Parts;
use crate::terms::{Constant, Inspector, Role, to_word};

/// `roost_options` has the same default.
const DEFAULT_TIMEOUT: Lifetime = Lifetime::Millis(15_000);

impl Call<'_> {
    fn ticket(&self, position: usize) -> Result<Ticket, Fault> {
        // rustler's own decoding of a tuple allocates.
        let mut vm = Inspector::new(self.env, Role::Value, false);
        let View::Tuple(&[id, spot]) = vm.view(self.arg(position).as_c_arg()) else {
            return Err(Fault::BadArgument);
        };
        match (vm.view(id), vm.view(spot)) {
            (View::Integer(id), View::Integer(spot)) => {
                Ok(Ticket { id: id as u64, spot: spot as u64 })
            }
            _ => Err(Fault::BadArgument),
        }
    }

    fn owner(&self, position: usize) -> Result<Owner, Fault> {
        Constant::of(self.arg(position)).map(|pid| pid.0).ok_or(Fault::BadArgument)
    }

    fn caller(&self) -> Owner {
        to_word(self.env.pid().encode(self.env).as_c_arg())
    }

    /// The tags that a load expects its value to carry. Those too large to store don't matter.
    fn expected_tags(&mut self, position: usize) -> Result<Option<Tags<Block>>, Fault> {
        Ok(self.tags(position)?.unwrap_or(None))
    }
}

/// `acquire` with no options.
#[inline(always)]
pub fn fetch(call: &mut Call) -> Reply {
    let instance = call.cache(Access::Read)?;
    let Some(key) = call.key()? else { return call.reply(atoms::unshared()) };
    match read_packed(call, instance) {
        Some(found) => found.reply(call, Some(atoms::ok())),
        None => lease(call, instance, &key, DEFAULT_TIMEOUT, None),
    }
}

/// Reads a key, or leases it, or names the load to wait for. Only a first try counts in the stats.
pub fn acquire(call: &mut Call) -> Reply {
    let instance = call.cache(Access::Read)?;
    let (timeout, refresh_after, is_first) =
        (call.lifetime(2)?, call.lifetime(3)?, call.decode(5)?);
    let Some(parts) = call.key()? else { return call.reply(atoms::unshared()) };
    let tags = call.expected_tags(4)?;

    let (env, reader, cache) = (call.env, call.reader, &instance.cache);
    let (key, rebuilding) = call.key_and_rebuilding();
    let key = cache.key(key);
    let view = |entry: &_| {
        let is_old =
            matches!(refresh_after, Lifetime::Millis(age) if cache.is_older_than(entry, age));
        (Found::of(env, entry, rebuilding), is_old)
    };
    match if is_first { cache.get(reader, key, view) } else { cache.touch(reader, key, view) } {
        Ok((found, true)) if cache.may_reload(reader, key) => {
            found.reply(call, Some(atoms::stale()))
        }
        Ok((found, _)) => found.reply(call, Some(atoms::ok())),
        Err(miss) => {
            after_miss(call, instance, miss);
            lease(call, instance, &parts, timeout, tags.as_ref())
        }
    }
}

#[inline(never)]
fn lease(
    call: &mut Call,
    instance: &Instance,
    parts: &Parts,
    timeout: Lifetime,
    tags: Option<&Tags<Block>>,
) -> Reply {
    let (env, cache, owner) = (call.env, &instance.cache, call.caller());
    let is_alive = |owner| Constant(owner).is_live_process(env);
    loop {
        let kept = call.scratch.key_payload(parts);
        let terms = LoadTerms { owner, timeout, tags };
        match call.with_key(instance, |key, _| cache.acquire(key, kept, terms, is_alive)) {
            Acquired::Leased(Ticket { id, spot }) => {
                return call.reply((atoms::load(), (id, spot)));
            }
            Acquired::Loading { ticket: Ticket { id, spot }, owner, late } => {
                return call.reply((atoms::wait(), (id, spot), Constant(owner), late, instance.id));
            }
            Acquired::Stopped => return Err(atoms::stopped().into()),
            Acquired::Present => {}
        }
        let (reader, (key, rebuilding)) = (call.reader, call.key_and_rebuilding());
        if let Ok(found) = cache.touch(reader, cache.key(key), |it| Found::of(env, it, rebuilding))
        {
            return found.reply(call, Some(atoms::ok()));
        }
    }
}

/// Leases an old value's key to the process that will reload it.
pub fn acquire_reload(call: &mut Call) -> Reply {
    let instance = call.cache(Access::Read)?;
    let (timeout, age, owner) = (call.lifetime(2)?, call.decode(3)?, call.owner(5)?);
    let Some(parts) = call.key()? else { return call.reply(atoms::error()) };
    let tags = call.expected_tags(4)?;
    let (kept, terms) =
        (call.scratch.key_payload(&parts), LoadTerms { owner, timeout, tags: tags.as_ref() });
    match call.with_key(instance, |key, _| instance.cache.acquire_reload(key, kept, age, terms)) {
        Some(Ticket { id, spot }) => call.reply((atoms::load(), (id, spot))),
        None => call.reply(atoms::error()),
    }
}

pub fn join(call: &mut Call) -> Reply {
    let is_held = call.cache(Access::Local)?.cache.join(call.ticket(1)?);
    call.reply(is_held)
}

/// Stores a loaded value. It is no explicit write, so under `invalidate` it stays on this node.
pub fn commit(call: &mut Call) -> Reply {
    let instance = call.cache(Access::Read)?;
    let (ticket, load_micros) = (call.ticket(5)?, Some(call.decode(6)?));
    let key = call.key()?.ok_or(Fault::BadArgument)?;
    let new_entry = NewEntry { load_micros, ..call.new_entry::<true>(instance, &key)? };
    let end =
        call.with_key(instance, |key, quota| instance.cache.commit(key, ticket, new_entry, quota))?;
    match (end.watched, end.suspect) {
        (false, _) => call.reply(atoms::unshared()),
        (true, false) => call.reply(atoms::shared()),
        (true, true) => call.reply(atoms::suspect()),
    }
}

pub fn release(call: &mut Call) -> Reply {
    let cache = &call.cache(Access::Local)?.cache;
    let retry_after = call.decode(4).ok();
    let watched = cache.release(call.ticket(1)?, call.decode(2)?, call.decode(3)?, retry_after);
    call.reply(if watched { atoms::shared() } else { atoms::unshared() })
}

pub fn abandon_reload(call: &mut Call) -> Reply {
    let cache = &call.cache(Access::Local)?.cache;
    cache.abandon_reload(call.ticket(1)?, call.owner(2)?, call.decode(3)?);
    call.reply(atoms::ok())
}
