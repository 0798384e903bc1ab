//! The janitor's calls, and those that only tests and benchmarks make.

use std::sync::atomic::Ordering::Relaxed;

use roost_core::{Cause, Notice, Quota};

use super::*;

const NOTICES_PER_MESSAGE: usize = 256;

/// Visits every cache. It removes only what had expired by the visit before, which leaves recent
/// expiries for a `purge` to count.
pub fn sweep<'a>(call: &mut Call<'a>) -> Reply<'a> {
    for instance in registry::all() {
        let cache = &instance.cache;
        let last_sweep = instance.last_sweep.swap(cache.clock.now(), Relaxed);
        cache.purge(last_sweep, &mut 0, &mut Quota::long())?;
        leases::collect(call.env, cache);
        cache.sample_reads();
        if cache.has_notices() {
            instance.announce_notices(call.env);
        }
    }
    call.reply(atoms::ok())
}

/// Sends a cache's queued notices to a pid, until they weigh more than the room given; the rest,
/// or all if there is no pid, are dropped. Gives the weight of each message.
pub fn deliver_notices<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let (listener, room) = (call.decode::<LocalPid>(1).ok(), call.decode::<u64>(2)?);
    let mut weights = Vec::new();
    let Some(instance) = registry::by_id(call.decode(0)?) else { return call.reply(weights) };
    let (notices, mut sent) = (instance.cache.take_notices(), 0);
    for batch in notices.chunks(NOTICES_PER_MESSAGE) {
        let is_sent = listener.filter(|_| sent < room).is_some_and(|listener| {
            call.send(listener, |call, env| {
                let label = instance.label(env)?;
                let notices = batch.iter().map(|Notice { cause, payload }| {
                    (
                        name_of(*cause),
                        call.unpack_key(env, payload),
                        call.unpack_value(env, payload),
                    )
                });
                Some((atoms::roost(), label, notices.collect::<Vec<_>>()).encode(env))
            })
        });
        if is_sent {
            let weight: u64 = batch.iter().map(Notice::weight).sum();
            weights.push(weight);
            sent += weight;
        } else {
            instance.cache.count_dropped_notices(batch.len() as u64);
        }
    }
    let freed = notices.into_iter().map(|notice| notice.payload.footprint());
    freed.filter(|&bytes| bytes > 0).for_each(pace::freed);
    call.reply(weights)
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
