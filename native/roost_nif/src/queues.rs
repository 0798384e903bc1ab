//! Queues of processes, in which the first has a key's lock or its turn. They are kept here, so
//! that no process's death can lose one. `roost_queue.erl` does the waiting.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use ahash::RandomState;
use parking_lot::{Mutex, MutexGuard};
use roost_core::Payload;
use rustler::{Encoder, Env, LocalPid, Term};

use crate::atoms;
use crate::vm::{Block, Constant};

const BUCKETS: usize = 64;

/// The most dead processes that one call removes, and the most that it searches.
const MOST_DEAD: usize = 256;
const MOST_SEARCHED: usize = 16_384;

/// A queue, and a number that grows along it. Both are small integers to the VM.
pub type Place = (u64, u64);

pub struct Member {
    pub process: Constant,
    /// Identifies the process for which this one is a proxy.
    pub tag: u64,
    /// Keeps alive the terms that the key's bytes refer to.
    pub _key: Payload<Block>,
}

#[repr(align(128))]
struct Bucket {
    members: BTreeMap<Place, Member>,
    latest: u64,
}

static QUEUES: [Mutex<Bucket>; BUCKETS] =
    [const { Mutex::new(Bucket { members: BTreeMap::new(), latest: 0 }) }; _];

/// Two keys share a queue only by a chance of one in 2^58, and then merely wait for each other.
pub fn queue_of(scope: (u64, bool), key: &[u8]) -> u64 {
    static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    HASHER.hash_one((scope, key)) >> 6
}

fn bucket(queue: u64) -> MutexGuard<'static, Bucket> {
    QUEUES[queue as usize % BUCKETS].lock()
}

impl Bucket {
    fn queue(&self, queue: u64) -> impl Iterator<Item = (&Place, &Member)> {
        self.members.range((queue, 0)..=(queue, u64::MAX))
    }

    fn before(&self, place: Place) -> Option<(Place, Constant)> {
        self.members.range((place.0, 0)..place).next_back().map(|(&at, it)| (at, it.process))
    }

    /// The process just ahead of a place, once those that have died there are removed.
    fn ahead_of(&mut self, env: Env, place: Place) -> Option<Constant> {
        for _ in 0..MOST_DEAD {
            match self.before(place)? {
                (_, process) if process.is_live_process(env) => return Some(process),
                (dead, _) => self.members.remove(&dead),
            };
        }
        self.before(place).map(|(_, process)| process)
    }
}

/// The process that is ahead, or `first`.
pub fn encode_ahead(env: Env, ahead: Option<Constant>) -> Term {
    ahead.map_or(atoms::first().encode(env), |process| process.encode(env))
}

/// The new place, and who is ahead of it. `None` if the process is the first of that queue already.
pub fn join(env: Env, queue: u64, member: Member) -> Option<(Place, Option<Constant>)> {
    let mut bucket = bucket(queue);
    let first = bucket.queue(queue).next().map(|(_, first)| first.process);
    if first == Some(member.process) {
        return None;
    }
    bucket.latest += 1;
    let place = (queue, bucket.latest);
    let ahead = first.and_then(|_| bucket.ahead_of(env, place));
    bucket.members.insert(place, member);
    Some((place, ahead))
}

pub fn look_ahead(env: Env, place: Place) -> Option<Constant> {
    bucket(place.0).ahead_of(env, place)
}

/// Tells the next in the queue who is ahead of it now. That is sent under the lock, so nothing
/// reaches a process after it has left.
pub fn leave(env: Env, place: Place) {
    let mut bucket = bucket(place.0);
    let left = bucket.members.remove(&place);
    let next = bucket.members.range(place..=(place.0, u64::MAX)).next();
    if let Some((&at, member)) = next
        && let Ok(pid) = member.process.encode(env).decode::<LocalPid>()
    {
        let ahead = bucket.before(at).map(|(_, process)| process);
        let _ = env.send(&pid, (atoms::queue(), at, encode_ahead(env, ahead)));
    }
    drop(bucket);
    drop(left);
}

/// The live process that has this tag, and whether it is the first.
pub fn find(env: Env, queue: u64, tag: u64) -> Option<(Constant, bool)> {
    let bucket = bucket(queue);
    let mut members = bucket.queue(queue).take(MOST_SEARCHED).map(|(_, it)| it).enumerate();
    let found = members.find(|(_, it)| it.tag == tag && it.process.is_live_process(env));
    found.map(|(index, member)| (member.process, index == 0))
}

/// Removes the dead processes that have no waiter behind them to notice their death.
pub fn collect(env: Env) {
    for bucket in &QUEUES {
        let mut from = Some((0, 0));
        while let Some(start) = from {
            let mut bucket = bucket.lock();
            let mut members = bucket.members.range(start..).map(|(&at, it)| (at, it.process));
            let some: Vec<_> = members.by_ref().take(MOST_DEAD).collect();
            from = members.next().map(|(at, _)| at);
            for (at, _) in some.into_iter().filter(|(_, it)| !it.is_live_process(env)) {
                bucket.members.remove(&at);
            }
        }
    }
}

/// For tests.
pub fn count() -> usize {
    QUEUES.iter().map(|bucket| bucket.lock().members.len()).sum()
}
