//! The janitor's calls, and those that only tests and benchmarks make.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use roost_core::{Busy, Cause, Clock, Incident, Notice, Quota};

use super::*;

/// This limit keeps busy writers on one cache from holding the janitor away from the others.
const MESSAGES_PER_CALL: usize = 1024;

/// An idle cache is still visited this often, for cleanup that is not urgent, such as dropping old
/// back-offs.
const LONGEST_REST: u64 = 60_000;

/// Visits the caches that are due, and gives the names among them.
pub fn sweep<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let now = Clock::default().now();
    let mut names = Vec::new();
    for id in LIVE.take_due(now, now + LONGEST_REST) {
        let Some(instance) = LIVE.by_id(id) else { continue };
        let rest = visit(call.env, &instance)?;
        LIVE.sweep_by(id, now + rest);
        names.extend(instance.name);
    }
    tidy_arenas();
    crate::queues::collect(call.env);
    call.reply(names)
}

/// Returns how long the cache can go without another visit, unless it is used. It removes only what
/// had expired by the visit before, which leaves recent expiries for a `purge` to count.
fn visit(env: Env, instance: &Instance) -> Result<u64, Busy> {
    let cache = &instance.cache;
    // A call that began before this may still be at work, so a used cache is visited once more.
    let was_used = instance.is_used.swap(false, SeqCst);
    let had_owners = cache.has_owners();
    let last_sweep = instance.last_sweep.swap(cache.clock.now(), Relaxed);
    if !cache.is_hiding() {
        cache.purge(last_sweep, &mut 0, &mut Quota::long())?;
    }
    leases::collect(env, cache);
    cache.sample_reads();
    let needs_delivery = cache.has_notices() || cache.is_stopped();
    if needs_delivery {
        instance.announce_notices(env);
    }
    if was_used || had_owners || needs_delivery || cache.is_hiding() {
        return Ok(0);
    }
    Ok(cache.earliest_deadline().saturating_sub(cache.clock.now()))
}

/// Sends a cache's queued notices to a pid, until they fill the room given in weight or in
/// messages. Without a pid it drops them. Returns the weight of each message, and whether more are
/// queued.
pub fn deliver_notices<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let listener = call.decode::<LocalPid>(1).ok();
    let (room, most, mut weights, mut sent) = (call.decode(2)?, call.decode(3)?, Vec::new(), 0u64);
    let Some(instance) = LIVE.by_id(call.decode(0)?) else {
        return call.reply((weights, false));
    };
    for _ in 0..MESSAGES_PER_CALL {
        let has_room = listener.is_none() || sent < room && weights.len() < most;
        let Some(batch) = has_room.then(|| instance.cache.take_notices()).flatten() else { break };
        if listener.is_some_and(|listener| send(call, listener, &instance, &batch)) {
            let weight: u64 = batch.iter().map(Notice::sent_weight).sum();
            weights.push(weight);
            sent += weight;
        } else {
            instance.cache.count(Incident::DroppedNotice, batch.len() as u64);
        }
        let freed = batch.into_iter().map(|notice| notice.payload.footprint());
        freed.filter(|&bytes| bytes > 0).for_each(pace::freed);
    }
    let is_stopped = instance.cache.is_stopped() && !instance.is_sealed.load(SeqCst);
    let has_more = instance.cache.has_notices();
    if is_stopped && !has_more {
        instance.cache.close_notices();
        LIVE.forget(instance.id);
    }
    call.reply((weights, has_more))
}

fn send(call: &mut Call, listener: LocalPid, instance: &Instance, batch: &[Notice<Block>]) -> bool {
    call.send(listener, |call, env| {
        let label = instance.label(env)?;
        let notices = batch.iter().map(|Notice { cause, payload }| {
            (name_of(*cause), call.unpack_key(env, payload), call.unpack_value(env, payload))
        });
        Some((atoms::roost(), label, notices.collect::<Vec<_>>()).encode(env))
    })
}

fn name_of(cause: Cause) -> Atom {
    match cause {
        Cause::Evicted => atoms::evicted(),
        Cause::Expired => atoms::expired(),
        Cause::Deleted => atoms::deleted(),
        Cause::Replaced => atoms::replaced(),
    }
}

pub fn advance_clock<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let cache = &call.cache(Access::Local)?.cache;
    // The janitor would have done this while the time passed.
    cache.sample_reads();
    cache.clock.advance(call.decode(1)?);
    call.reply(atoms::ok())
}

pub fn skip_clock<'a>(call: &mut Call<'a>) -> Reply<'a> {
    call.cache(Access::Local)?.cache.clock.skip(call.decode(1)?);
    call.reply(atoms::ok())
}

pub fn leases<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let count = call.cache(Access::Local)?.cache.lease_count();
    call.reply(count)
}

pub fn panic<'a>(call: &mut Call<'a>) -> Reply<'a> {
    call.cache(Access::Local)?.cache.panic_under_lock()
}

pub fn noop<'a>(call: &mut Call<'a>) -> Reply<'a> {
    Ok(SlimTerm::of(call.arg(2)))
}
