//! Every atom that crosses the boundary.

rustler::atoms! {
    ok, error, undefined, infinity, default, none, absent, done, local, read,
    // What the Erlang side wraps a cache in.
    store = "$roost_store", measured = "$roost_measured",

    // Why a call was not made.
    unknown_cache, stopped, route, measure, roost_panic,

    // The answers that stand for a value.
    special = "$roost", plain, declined,

    // Templates.
    any, constant = "const", map, tuple, list, choice, struct_name = "__struct__",
    roost_learner, misfits, builder_lost, templated,

    // Queues.
    queue = "$roost_queue", first, held,

    // Results.
    already_started, too_large, exists, changed, not_enough_data, unsupported,
    stale, load, wait, unshared, shared, may_be_stale, pairs, missing, unused,
    extended, busy, delete,

    // Options.
    loaded, put, atomic, written, nothing, interrupted,
    keep, settings, private, backend, sandbox,
    watchdog, is_published, cache_stopped,
    id, name, owner, max_entries, max_bytes, ttl, idle_ttl, policy, admit,
    favor, history, notify, cluster, clustered,
    disabled, max_stale, mode, handoff, client, is_client, hide, reveal,
    cluster_gaps, keys, zero_copy, zero_copy_hits, zero_copy_bytes,
    ttl_jitter, refresh_after, refreshes,
    adaptive, lru, lfu, two_tier, second_miss, load_time, invalidate, partition,

    // Stats.
    entries, bytes, hits, misses, hit_ratio, recent_hit_ratio, evictions,
    expirations, loads, load_failures,
    shared_loads, load_time_us, remembered, dropped_notices, tiers, frequent, recent,
    left_out, lost_entries, first_write,
    skipped_reloads, warm_failures, abandoned_loads, key, score, tier,

    // Notices.
    roost, roost_janitor, notices, evicted, expired, deleted, replaced,

    // Snapshots.
    not_a_snapshot, unsupported_version, truncated, corrupt, locked,
    eacces, edquot, efbig, eio, eisdir, einval, enametoolong, enoent, enospc, enotdir, erofs,
}
