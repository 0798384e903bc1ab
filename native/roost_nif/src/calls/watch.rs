//! The calls that report a cache's statistics and state.

use roost_core::{Bounds, ForecastError, Incident, PolicyKind, Score, Tier};

use super::*;

/// The work of adding up the counters of all shards and lanes.
const STATS_NODES: usize = 512;

pub fn size<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let entries = call.cache(Access::Watch)?.cache.size();
    call.reply(entries)
}

pub fn stats<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let instance = call.cache(Access::Watch)?;
    let (cache, env) = (&instance.cache, call.env);
    let stats = cache.stats();
    call.report(STATS_NODES);
    let counts = [
        (atoms::entries(), stats.used.entries),
        (atoms::bytes(), stats.used.bytes),
        (atoms::hits(), stats.reads.hits),
        (atoms::misses(), stats.reads.misses),
        (atoms::evictions(), stats.evictions),
        (atoms::expirations(), stats.expirations),
        (atoms::loads(), stats.loads),
        (atoms::load_failures(), stats.load_failures),
        (atoms::shared_loads(), stats.shared_loads),
        (atoms::load_time_us(), stats.load_micros),
        (atoms::zero_copy_hits(), stats.zero_copy_hits),
        (atoms::zero_copy_bytes(), instance.published.as_ref().map_or(0, |it| it.bytes())),
        (atoms::templated(), stats.templated),
        (atoms::remembered(), stats.remembered),
    ];
    let mut pairs = counts.map(|(key, count)| (key, count.encode(env))).to_vec();
    let incidents = Incident::ALL.into_iter().zip(stats.incidents);
    pairs.extend(incidents.map(|(incident, count)| (name_of(incident), count.encode(env))));
    pairs.push((atoms::hit_ratio(), stats.reads.hit_ratio().encode(env)));
    pairs.push((atoms::recent_hit_ratio(), stats.recent_reads.hit_ratio().encode(env)));
    pairs.push((atoms::max_entries(), encode_bound(env, stats.bounds.entries)));
    pairs.push((atoms::max_bytes(), encode_bound(env, stats.bounds.bytes)));
    if let (Some(held), PolicyKind::TwoTier { frequent, recent }) =
        (stats.tiers, cache.config().policy)
    {
        let tier = |entries: u64, most: u64| {
            Term::map_from_pairs(env, &[(atoms::entries(), entries), (atoms::max_entries(), most)])
        };
        let tiers = [
            (atoms::frequent(), tier(held.0, frequent)?),
            (atoms::recent(), tier(held.1, recent)?),
        ];
        pairs.push((atoms::tiers(), Term::map_from_pairs(env, &tiers)?));
    }
    call.reply(Term::map_from_pairs(env, &pairs)?)
}

fn name_of(incident: Incident) -> Atom {
    match incident {
        Incident::DroppedNotice => atoms::dropped_notices(),
        Incident::ClusterGap => atoms::cluster_gaps(),
        Incident::WarmFailure => atoms::warm_failures(),
        Incident::LeftOut => atoms::left_out(),
        Incident::LostEntry => atoms::lost_entries(),
        Incident::TooLarge => atoms::too_large(),
        Incident::SkippedReload => atoms::skipped_reloads(),
        Incident::AbandonedLoad => atoms::abandoned_loads(),
    }
}

/// Adds to the stat of an incident that only the Erlang side sees.
pub fn count<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let cache = &call.cache(Access::Local)?.cache;
    let incident = Incident::ALL.into_iter().find(|&it| call.is(1, name_of(it)));
    cache.count(incident.ok_or(Fault::BadArgument)?, call.decode(2)?);
    call.reply(atoms::ok())
}

/// Counts the keys and the microseconds of a load that had no lease, and whether it failed.
pub fn count_loads<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let cache = &call.cache(Access::Local)?.cache;
    cache.count_loads(call.decode(1)?, call.decode(2)?, call.decode(3)?);
    call.reply(atoms::ok())
}

fn encode_bound(env: Env, bound: u64) -> Term {
    if bound == Bounds::UNLIMITED { atoms::infinity().encode(env) } else { bound.encode(env) }
}

pub fn forecast<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let forecast = call.cache(Access::Local)?.cache.forecast();
    call.report(STATS_NODES);
    match forecast {
        // The VM has no term for a float that is not finite.
        Ok(ratios) if ratios.iter().all(|(_, ratio)| ratio.is_finite()) => {
            call.reply((atoms::ok(), &ratios[..]))
        }
        Err(ForecastError::Unsupported) => call.reply((atoms::error(), atoms::unsupported())),
        _ => call.reply((atoms::error(), atoms::not_enough_data())),
    }
}

pub fn top<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let (cache, env) = (&call.cache(Access::Local)?.cache, call.env);
    let ranked = cache.top(call.decode(1)?).into_iter().map(|ranked| {
        let score = match ranked.score {
            Score::Count(count) => count.encode(env),
            Score::Rank(rank) => f64::from(if rank.is_finite() { rank } else { 0.0 }).encode(env),
        };
        let key = call.unpack_key(env, &ranked.payload);
        let mut pairs = vec![(atoms::key(), key), (atoms::score(), score)];
        pairs.extend(ranked.tier.map(|tier| match tier {
            Tier::Frequent => (atoms::tier(), atoms::frequent().encode(env)),
            Tier::Recent => (atoms::tier(), atoms::recent().encode(env)),
        }));
        Term::map_from_pairs(env, &pairs)
    });
    let ranked = ranked.collect::<NifResult<Vec<_>>>()?;
    call.reply(ranked)
}
