//! Reading one key.

use roost_core::{Entry, Miss, Payload};

use super::*;
use crate::zero_copy::Place;

/// The most nodes to rebuild while a writer may be waiting for the shard.
const NODES_UNDER_LOCK: usize = 512;

/// How a call gives the value that it has found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// The bare value, as `get` returns it, or a `{'$roost', ...}` reply from which Erlang gets the
    /// value.
    Bare,
    /// `{ok, Value}`, or a `{'$roost', ...}` reply.
    Ok,
    /// As `{stale, Value}`.
    Stale,
}

impl Form {
    #[inline(always)]
    fn of<'a>(self, value: Term<'a>, is_special: impl FnOnce() -> bool) -> Term<'a> {
        let env = value.get_env();
        match self {
            Form::Bare if is_special() => (atoms::special(), atoms::plain(), value).encode(env),
            Form::Bare => value,
            Form::Ok => (atoms::ok(), value).encode(env),
            Form::Stale => (atoms::stale(), value).encode(env),
        }
    }

    /// The reply for a value that is unpacked here and now.
    #[inline(always)]
    fn unpack<'a>(self, env: Env<'a>, stored: Stored, mut rebuilding: Rebuilding) -> SlimTerm<'a> {
        if let Some(answer) =
            (self != Form::Stale).then(|| rebuilding.unpack_holes(env, stored)).flatten()
        {
            return answer;
        }
        let value = rebuilding.unpack(env, stored, stored.nodes()).term(env);
        SlimTerm::of(self.of(value, || stored.is_special(value)))
    }

    #[inline(never)]
    pub fn of_payload<'a>(self, call: &mut Call<'a>, payload: &Payload<Block>) -> Term<'a> {
        let env = call.env;
        let reply = self.unpack(env, Stored::in_payload(payload), call.key_and_rebuilding().1);
        call.report(0);
        reply.term(env)
    }

    /// Ends the call with a payload's value.
    pub fn finish<'a>(self, call: &mut Call<'a>, payload: Payload<Block>) -> Reply<'a> {
        call.finish(nodes_of(&payload), move |call| self.of_payload(call, &payload))
    }
}

/// A value on its way out of a shard. At two words, it travels in registers.
pub enum Found<'a> {
    /// The call's reply.
    Built(SlimTerm<'a>),
    /// The value is rebuilt once the shard is unlocked.
    Held(Block),
    /// The value is rebuilt once the shard is unlocked, and then a copy of the term is stored.
    ToCopy(Block),
    /// The Erlang side is to take it from a persistent term.
    Published(Place),
}

impl<'a> Found<'a> {
    #[inline(always)]
    pub fn of(
        instance: &Instance,
        env: Env<'a>,
        entry: &Entry<Block>,
        form: Form,
        rebuilding: Rebuilding,
    ) -> Self {
        let stored = Stored::in_entry(entry);
        if let Some(block) = stored.block {
            if let Some(place) = instance.published.as_ref().and_then(|it| it.read(block.mark())) {
                return Found::Published(place);
            } else if block.is_due_for_copy() {
                return Found::ToCopy(block.clone());
            } else if block.nodes() > NODES_UNDER_LOCK {
                return Found::Held(block.clone());
            }
        }
        Found::Built(form.unpack(env, stored, rebuilding))
    }

    /// Ends the call. The `form` is the one that it was found for.
    #[inline(always)]
    pub fn reply(self, call: &mut Call<'a>, instance: &Instance, form: Form) -> Reply<'a> {
        match self {
            Found::Built(reply) => {
                call.report(0);
                Ok(reply)
            }
            Found::Published(place) => {
                instance.cache.count_zero_copy_hit(call.reader);
                call.reply((atoms::special(), place.key() as i64, place.index() as i64 + 1))
            }
            Found::Held(block) => form.finish(call, Payload::Shared(block)),
            Found::ToCopy(block) => copy(call, instance.id, block, form),
        }
    }
}

/// A read evicts nothing, so a copy is made only in free room.
#[cold]
fn copy<'a>(call: &mut Call<'a>, cache_id: u64, block: Block, form: Form) -> Reply<'a> {
    call.finish(2 * block.nodes(), move |call| {
        let payload = Payload::Shared(block);
        let value = call.unpack_value(call.env, &payload);
        if let Some((block, instance)) = payload.shared().zip(LIVE.by_id(cache_id))
            && let Some(copied) = block.with_copy(value, instance.cache.free_bytes())
        {
            instance.cache.reshape(&payload, Payload::Shared(copied));
        }
        form.of(value, || is_special(value))
    })
}

/// Reads the key that the call has packed.
#[inline(always)]
pub fn read_packed<'a>(call: &mut Call<'a>, instance: &Instance, form: Form) -> Option<Found<'a>> {
    let (env, reader, cache) = (call.env, call.reader, &instance.cache);
    let (key, rebuilding) = call.key_and_rebuilding();
    let found = cache.get(
        reader,
        cache.key(key),
        #[inline(always)]
        |entry| Found::of(instance, env, entry, form, rebuilding),
    );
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

/// `None` for a miss.
#[inline(always)]
fn read<'a>(call: &mut Call<'a>, form: Form) -> Result<Option<SlimTerm<'a>>, Fault<'a>> {
    let instance = call.cache(Access::Read)?;
    let Some(_kept) = call.key()? else { return Ok(None) };
    let Some(found) = read_packed(call, instance, form) else { return Ok(None) };
    found.reply(call, instance, form).map(Some)
}

/// Any term could be a value, so this call can't return a reason for declining. `lookup` gives the
/// reason.
#[inline(always)]
pub fn get<'a>(call: &mut Call<'a>) -> Reply<'a> {
    match read(call, Form::Bare) {
        Ok(Some(reply)) => Ok(reply),
        Ok(None) => Ok(SlimTerm::of(Form::Bare.of(call.arg(2), || is_special(call.arg(2))))),
        Err(Fault::Declined(_)) => call.reply((atoms::special(), atoms::declined())),
        Err(fault) => Err(fault),
    }
}

#[inline(always)]
pub fn lookup<'a>(call: &mut Call<'a>) -> Reply<'a> {
    Ok(read(call, Form::Ok)?.unwrap_or(SlimTerm::atom(atoms::error())))
}

pub fn peek<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let cache = &call.cache(Access::Read)?.cache;
    let kept = call.key()?;
    let peek = |_| cache.peek(call.reader, cache.key(call.key_bytes()), Entry::to_payload);
    match kept.as_ref().and_then(peek) {
        Some(payload) => Form::Ok.finish(call, payload),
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
