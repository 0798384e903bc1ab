//! Runs calls on a cache beside a plain map. The seeded tests and the fuzzer both drive it, with
//! bytes. The map does not predict victims: it learns of them from notices, and checks each.

mod forms;
mod loads;
mod writes;

use std::collections::{BTreeMap, BTreeSet};

use arbitrary::{Result, Unstructured};
use roost_core::*;

use crate::support::{self, Host, POLICIES, key_number, value_of};

/// The time that the clock never reaches.
const NEVER: u64 = (1 << 44) - 1;

/// The most keys that runs of writes and removals touch in all, so that any input ends soon.
const RUN_KEYS: u32 = 6000;

struct Stored {
    value: Vec<u8>,
    tags: Vec<u8>,
    written: u64,
    deadline: u64,
    /// The deadline that no read extends.
    limit: u64,
}

struct Model<'a> {
    input: Unstructured<'a>,
    host: Host,
    entries: BTreeMap<u32, Stored>,
    loads: loads::Loads,
    /// Misses, then hits.
    reads: [u64; 2],
    evictions: u64,
    run_keys_left: u32,
    /// Where the last scan was left.
    tour_cursor: u64,
}

fn lifetime(input: &mut Unstructured) -> Result<Lifetime> {
    let spans = [0, 1, 2, 10, 300, 20_000, 1 << 32, 1 << 41, u64::MAX];
    Ok(if input.ratio(1, 3)? {
        Lifetime::Forever
    } else {
        Lifetime::Millis(*input.choose(&spans)?)
    })
}

fn bounds(input: &mut Unstructured) -> Result<Bounds> {
    Ok(Bounds {
        entries: *input.choose(&[1, 2, 7, 100, 1500, 1 << 62, Bounds::UNLIMITED])?,
        bytes: *input.choose(&[Bounds::UNLIMITED, 1 << 62, 200_000, 20_000, 1000, 100])?,
    })
}

fn config(input: &mut Unstructured) -> Result<Config> {
    let policy =
        if input.arbitrary()? { PolicyKind::Adaptive } else { *input.choose(&POLICIES)? };
    let base = support::config(policy, bounds(input)?, 1 << input.int_in_range(0..=3)?);
    let favors = [Favor::Hits, Favor::Bytes, Favor::LoadTime];
    Ok(Config {
        ttl: if input.ratio(1, 3)? { lifetime(input)? } else { Lifetime::Forever },
        idle_ttl: match input.ratio(1, 4)? {
            true => Lifetime::Millis(*input.choose(&[1, 10, 20_000, 1 << 62])?),
            false => Lifetime::Forever,
        },
        admit: if input.ratio(1, 4)? { Admit::SecondMiss } else { Admit::Always },
        favor: if policy == PolicyKind::Adaptive { *input.choose(&favors)? } else { Favor::Hits },
        history: *input.choose(&[None, None, Some(0), Some(1), Some(12)])?,
        notify: true,
        seed: Some(input.arbitrary::<u8>()?.into()),
        ..base
    })
}

pub fn run(input: &[u8]) -> Result<()> {
    let mut input = Unstructured::new(input);
    let mut model = Model {
        host: Host::new(config(&mut input)?),
        input,
        entries: BTreeMap::new(),
        loads: Default::default(),
        reads: [0; 2],
        evictions: 0,
        run_keys_left: RUN_KEYS,
        tour_cursor: 0,
    };
    for step in 0.. {
        if model.input.is_empty() {
            break;
        }
        model.step()?;
        if model.entries.len() < 200 || step % 16 == 0 {
            model.host.cache.check_invariants();
            model.check_templated();
        }
    }
    model.finish();
    Ok(())
}

impl Model<'_> {
    fn step(&mut self) -> Result<()> {
        let key = self.input.int_in_range(0..=11)?;
        match self.input.int_in_range(0..=35)? {
            0..=6 => self.any_write(key)?,
            7..=10 => self.get(key),
            11 => self.peek(key),
            12 => self.take(key),
            13 => self.expire(key)?,
            14 => self.pop(),
            15 | 16 => self.advance()?,
            17 => self.purge(),
            18 => self.delete_tag()?,
            19 if key == 0 => self.clear(),
            19 => self.top(key as usize),
            20 if key < 4 => self.resize()?,
            20 => self.walk(),
            21 | 22 => self.run_of_keys()?,
            23 | 24 => self.reshape(key)?,
            25 => self.scan()?,
            26 => self.compact(),
            _ => self.load_step(key % 4)?,
        }
        assert_eq!(self.host.cache.used().entries, self.entries.len() as u64);
        assert_eq!(self.host.cache.lease_count(), self.loads.held.values().map(Vec::len).sum());
        self.host.assert_within(self.host.cache.bounds());
        Ok(())
    }

    fn finish(&mut self) {
        self.walk();
        self.check_templated();
        let cache = &self.host.cache;
        cache.check_invariants();
        let Stats { reads: Reads { misses, hits }, evictions, incidents, .. } = cache.stats();
        let dropped_notices = incidents[Incident::DroppedNotice as usize];
        assert_eq!(([misses, hits], evictions, dropped_notices), (self.reads, self.evictions, 0));
        for (_, ratio) in cache.forecast().into_iter().flatten() {
            assert!((0.0..=1.0).contains(&ratio), "a forecast of {ratio}");
        }
        assert!(cache.stop());
        assert_eq!(self.host.put(0, b"late"), Outcome::Stopped);
        assert_eq!((cache.used(), cache.lease_count()), (Bounds::default(), 0));
        assert_eq!(cache.stats().templated, 0);
    }

    fn now(&self) -> u64 {
        self.host.cache.clock.now()
    }

    fn end_of(&self, lifetime: Lifetime) -> u64 {
        match lifetime {
            Lifetime::Millis(span) => self.now().saturating_add(span).min(NEVER),
            Lifetime::Forever => NEVER,
        }
    }

    fn left_until(&self, deadline: u64) -> Lifetime {
        if deadline == NEVER { Lifetime::Forever } else { Lifetime::Millis(deadline - self.now()) }
    }

    /// The deadline of an entry that is used now.
    fn deadline_within(&self, limit: u64) -> u64 {
        limit.min(self.end_of(self.host.cache.config().idle_ttl))
    }

    fn live(&self, key: u32) -> Option<&Stored> {
        self.entries.get(&key).filter(|stored| stored.deadline > self.now())
    }

    fn live_keys(&self) -> BTreeSet<u32> {
        self.entries.keys().copied().filter(|&key| self.live(key).is_some()).collect()
    }

    /// Removes what the cache says it removed. A live entry needs the approval of `may_leave`.
    fn follow_notices(&mut self, may_leave: impl Fn(u32, Cause) -> bool) {
        let (now, mut has_evicted) = (self.now(), false);
        for Notice { cause, payload } in
            std::iter::from_fn(|| self.host.cache.take_notices()).flatten()
        {
            let key = key_number(payload.key());
            let gone = self.entries.remove(&key).expect("a notice of a stored key");
            assert_eq!(payload.value(), gone.value);
            assert_eq!(cause == Cause::Expired, gone.deadline <= now, "{key} left as {cause:?}");
            assert!(cause == Cause::Expired || may_leave(key, cause), "{key} left as {cause:?}");
            has_evicted |= cause == Cause::Evicted;
            self.evictions += u64::from(cause == Cause::Evicted);
        }
        let has_expired = || self.entries.values().any(|stored| stored.deadline <= now);
        assert!(!has_evicted || !has_expired(), "expired entries leave before live ones");
    }

    /// As `follow_notices`, where exactly `keys` must be gone.
    fn follow_deletion(&mut self, keys: &BTreeSet<u32>) {
        self.follow_notices(|key, cause| cause == Cause::Deleted && keys.contains(&key));
        assert!(keys.iter().all(|key| !self.entries.contains_key(key)));
        self.loads.held.retain(|key, _| !keys.contains(key));
    }

    fn get(&mut self, key: u32) {
        // SAFETY: the model has one thread.
        let found = self.host.get_as(unsafe { Reader::on_lane(0) }, key);
        assert_eq!(found.as_ref(), self.live(key).map(|stored| &stored.value));
        self.reads[usize::from(found.is_some())] += 1;
        if let Some(deadline) = self.live(key).map(|stored| self.deadline_within(stored.limit)) {
            self.entries.get_mut(&key).unwrap().deadline = deadline;
        }
        self.follow_notices(|_, _| false);
    }

    fn peek(&self, key: u32) {
        let found = self.host.with_key(key, |it| self.host.cache.peek(Reader::GUEST, it, value_of));
        assert_eq!(found.as_ref(), self.live(key).map(|stored| &stored.value));
        let left = self.live(key).map(|stored| self.left_until(stored.deadline));
        assert_eq!(self.host.time_to_live(key), left);
    }

    fn walk(&self) {
        let mut unseen = self.live_keys();
        for Listed { payload, tags, ttl, age, .. } in self.host.walk(|| ()) {
            let key = key_number(payload.key());
            assert!(unseen.remove(&key), "{key} is listed twice, or is not live");
            let stored = &self.entries[&key];
            let tags: Vec<u8> = tags.iter().flat_map(Tags::iter).map(|tag| tag[0]).collect();
            assert_eq!((payload.value(), &tags), (&stored.value[..], &stored.tags));
            assert_eq!((ttl, age), (self.left_until(stored.limit), self.now() - stored.written));
        }
        assert!(unseen.is_empty(), "a walk missed {unseen:?}");
    }

    fn top(&self, count: usize) {
        let top = self.host.cache.top(count);
        let keys: BTreeSet<_> = top.iter().map(|it| key_number(it.payload.key())).collect();
        let live = self.live_keys();
        assert!(keys.is_subset(&live) && keys.len() == top.len());
        assert_eq!(keys.len(), count.min(live.len()));
    }

    fn advance(&mut self) -> Result<()> {
        let spans = [1, 1, 2, 9, 10, 299, 20_000, 1 << 20, (1 << 32) - 1, 1 << 40];
        let span = *self.input.choose(&spans)?;
        // An entry's write time is exact only for the clock's first 139 years.
        if self.now() + span < (1 << 42) - (1 << 32) {
            self.host.cache.clock.advance(span);
        }
        Ok(())
    }

    fn run_of_keys(&mut self) -> Result<()> {
        let first = self.input.int_in_range(0..=7)? * 256;
        let count = self.input.choose(&[20, 20, 200, 1200])?.to_owned().min(self.run_keys_left);
        self.run_keys_left -= count;
        let (kind, write) = (self.input.int_in_range(0..=3)?, self.describe_write()?);
        for key in first..first + count {
            match kind {
                0 => self.take(key),
                1 => self.get(key),
                _ => self.write(key, &write, writes::When::Always),
            }
        }
        Ok(())
    }
}
