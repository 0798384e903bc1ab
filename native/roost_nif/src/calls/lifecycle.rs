//! Starting, finding and stopping caches.

use std::sync::atomic::Ordering::SeqCst;

use roost_core::{Admit, Bounds, Cache, Config, Favor, PolicyKind, RefreshAfter};

use super::*;
use crate::zero_copy::Published;

/// The work of making or emptying the shards of a cache.
const SETUP_NODES: usize = 2048;
const BYTES_FREED_PER_NODE: usize = 16;

pub fn new<'a>(call: &mut Call<'a>) -> Reply<'a> {
    reaper::pin_library();
    call.report(SETUP_NODES);
    let options = call.arg(0);
    let constant = |key| options.map_get(key).ok().and_then(Constant::of);
    let listener = constant(atoms::notify());
    let instance = Instance {
        cache: Cache::new(Config { notify: listener.is_some(), ..decode_config(options)? }),
        backend: choose(options, atoms::backend(), &backends(), Backend::Local),
        published: options
            .map_get(atoms::zero_copy())?
            .decode::<bool>()?
            .then(|| Box::new(Published::new())),
        templating: Default::default(),
        cluster: options.map_get(atoms::mode())?.decode()?,
        handoff: options.map_get(atoms::handoff())?.decode()?,
        max_stale: options.map_get(atoms::max_stale())?.decode()?,
        id: registry::next_id(),
        name: constant(atoms::name()),
        is_private: options.map_get(atoms::private()).is_ok(),
        settings: options.map_get(atoms::settings())?.decode::<Binary>()?.as_slice().into(),
        listener,
        is_sealed: false.into(),
        owner: constant(atoms::owner()),
        watchdog: constant(atoms::watchdog()),
        is_published: false.into(),
        traps_writes: false.into(),
        first_write: Default::default(),
        last_sweep: 0.into(),
        is_used: false.into(),
        weak_handle: Default::default(),
    };
    let Some(handle) = registry::register(instance) else {
        return call.reply((atoms::error(), atoms::already_started()));
    };
    let term = handle.encode(call.env);
    handle.0.remember_handle(term);
    call.reply((atoms::ok(), term))
}

fn backends() -> [(Atom, Backend); 5] {
    [
        (atoms::invalidate(), Backend::Invalidate),
        (atoms::partition(), Backend::Partition),
        (atoms::client(), Backend::Client),
        (atoms::disabled(), Backend::Disabled),
        (atoms::sandbox(), Backend::Sandbox),
    ]
}

fn choose<T: Copy>(options: Term, key: Atom, choices: &[(Atom, T)], default: T) -> T {
    let given = options.map_get(key).and_then(Term::decode::<Atom>).ok();
    choices.iter().find(|(atom, _)| Some(*atom) == given).map_or(default, |&(_, choice)| choice)
}

/// A count or `infinity`.
pub fn decode_bound(term: Term) -> NifResult<u64> {
    if atoms::infinity() == term { Ok(Bounds::UNLIMITED) } else { term.decode() }
}

fn decode_config(options: Term) -> NifResult<Config> {
    let bounds = Bounds {
        entries: decode_bound(options.map_get(atoms::max_entries())?)?,
        bytes: decode_bound(options.map_get(atoms::max_bytes())?)?,
    };
    let exact = [(atoms::lru(), PolicyKind::Lru), (atoms::lfu(), PolicyKind::Lfu)];
    let policy = match options.map_get(atoms::policy())?.decode::<(Atom, u64, u64)>() {
        Ok((_, frequent, recent)) => PolicyKind::TwoTier { frequent, recent },
        Err(_) => choose(options, atoms::policy(), &exact, PolicyKind::Adaptive),
    };
    let admits = [(atoms::second_miss(), Admit::SecondMiss)];
    let favors = [(atoms::bytes(), Favor::Bytes), (atoms::load_time(), Favor::LoadTime)];
    Ok(Config {
        ttl: decode_lifetime(options.map_get(atoms::ttl())?)?,
        idle_ttl: decode_lifetime(options.map_get(atoms::idle_ttl())?)?,
        ttl_jitter: options.map_get(atoms::ttl_jitter())?.decode()?,
        refresh_after: decode_refresh_after(options.map_get(atoms::refresh_after())?)?,
        policy,
        admit: choose(options, atoms::admit(), &admits, Admit::Always),
        favor: choose(options, atoms::favor(), &favors, Favor::Hits),
        history: options.map_get(atoms::history()).ok().map(Term::decode).transpose()?,
        lanes: scheduler_count(),
        ..Config::new(bounds)
    })
}

/// Returns the cache's id, and its listener in a list. `deliver_notices` is the last to see it.
pub fn stop<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let instance = call.cache(Access::Local)?;
    call.stay_if(!instance.is_large())?;
    call.report(SETUP_NODES + instance.cache.used().bytes as usize / BYTES_FREED_PER_NODE);
    registry::retire(instance);
    if !instance.cache.stop() & !instance.is_sealed.swap(false, SeqCst) {
        return Err(atoms::stopped().into());
    }
    instance.tell_publisher();
    if let Some(Ok(owner)) = instance.owner.map(|it| it.encode(call.env).decode::<LocalPid>()) {
        let _ = call.env.send(&owner, atoms::cache_stopped());
    }
    call.reply((instance.id, instance.listener.as_slice()))
}

/// Makes the cache refuse reads and writes as if stopped. Its entries can still be listed.
pub fn seal<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let instance = call.cache(Access::Local)?;
    instance.is_sealed.store(true, SeqCst);
    instance.cache.seal();
    call.reply(atoms::ok())
}

/// Has writes declined, and `info` give this binary, until it is called with an empty one.
pub fn trap_writes<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let (instance, note) = (call.cache(Access::Watch)?, call.decode::<Binary>(1)?);
    *instance.first_write.lock() = note.to_vec();
    instance.traps_writes.store(!note.is_empty(), SeqCst);
    call.reply(atoms::ok())
}

pub fn publish<'a>(call: &mut Call<'a>) -> Reply<'a> {
    call.cache(Access::Watch)?.is_published.store(true, SeqCst);
    call.reply(atoms::ok())
}

/// After the module was purged, the VM no longer knows the type of a handle that was made before.
fn usable(env: Env, handle: Resource<Handle>) -> Resource<Handle> {
    let is_known = Resource::<Handle>::borrow(handle.encode(env)).is_some();
    if is_known { handle } else { Resource::new(Handle(handle.0.clone())) }
}

fn reply_with<'a>(call: &Call<'a>, found: Option<Resource<Handle>>) -> Reply<'a> {
    found.map_or(call.reply(atoms::undefined()), |it| call.reply(usable(call.env, it)))
}

pub fn whereis<'a>(call: &mut Call<'a>) -> Reply<'a> {
    reply_with(call, registry::whereis(call.arg(0)))
}

pub fn reserved<'a>(call: &mut Call<'a>) -> Reply<'a> {
    reply_with(call, registry::reserved(call.arg(0)))
}

/// The handle of a running cache, for work of several steps that has the given access.
pub fn open<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let choices = [(atoms::local(), Access::Local), (atoms::read(), Access::Read)];
    let access = choices.iter().find(|it| call.is(1, it.0)).map_or(Access::Write, |it| it.1);
    let instance = call.cache(access)?;
    if !call.arg(0).is_atom() {
        return call.reply((atoms::ok(), call.arg(0)));
    }
    let handle = registry::whereis(call.arg(0)).filter(|handle| handle.0.id == instance.id);
    call.reply((atoms::ok(), usable(call.env, handle.ok_or_else(atoms::unknown_cache)?)))
}

pub fn names<'a>(call: &mut Call<'a>) -> Reply<'a> {
    call.reply(registry::names())
}

/// What the Erlang side needs to know of a cache's options.
pub fn info<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let (instance, env) = (call.cache(Access::Watch)?, call.env);
    let config = instance.cache.config();
    let policy = match config.policy {
        PolicyKind::Adaptive => atoms::adaptive().encode(env),
        PolicyKind::Lru => atoms::lru().encode(env),
        PolicyKind::Lfu => atoms::lfu().encode(env),
        PolicyKind::TwoTier { frequent, recent } => {
            (atoms::two_tier(), frequent, recent).encode(env)
        }
    };
    let mut pairs = vec![
        (atoms::id(), instance.id.encode(env)),
        (atoms::cluster(), instance.cluster.encode(env)),
        (atoms::is_client(), (instance.backend == Backend::Client).encode(env)),
        (atoms::handoff(), instance.handoff.encode(env)),
        (atoms::policy(), policy),
        (atoms::settings(), encode_bytes(env, &instance.settings)),
        (atoms::max_stale(), instance.max_stale.encode(env)),
        (atoms::refreshes(), (config.refresh_after != RefreshAfter::Never).encode(env)),
        (atoms::first_write(), encode_bytes(env, &instance.first_write.lock())),
        (atoms::is_published(), instance.is_published.load(SeqCst).encode(env)),
    ];
    pairs.extend(instance.watchdog.map(|it| (atoms::watchdog(), it.encode(env))));
    pairs.extend(instance.name.map(|name| (atoms::name(), name.encode(env))));
    pairs.extend(instance.owner.map(|owner| (atoms::owner(), owner.encode(env))));
    pairs.extend(config.history.map(|history| (atoms::history(), history.encode(env))));
    call.reply(Term::map_from_pairs(env, &pairs)?)
}
