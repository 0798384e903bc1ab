//! The calls of `roost_zero_copy.erl`, which names caches by id so that it keeps none alive.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use roost_core::Payload;

use super::*;
use crate::zero_copy::{self, BATCH_BYTES, BATCH_VALUES, MOST_BATCHES, Place, Published, Room};

const MOST_CANDIDATES: usize = 1 << 20;

/// Values to publish, the most read last.
struct Candidates {
    id: u64,
    epoch: u64,
    blocks: Vec<Block>,
    /// The batch that is being published, and its values.
    taken: Option<(Place, Vec<Block>)>,
}

fn publishing(id: u64) -> Option<Arc<Instance>> {
    LIVE.by_id(id).filter(|instance| instance.published.is_some() && !instance.cache.is_stopped())
}

fn published(instance: &Instance) -> &Published {
    instance.published.as_ref().expect("a cache with zero_copy")
}

/// The ids of the caches that were used or have ended since the last such call.
pub fn changed_caches<'a>(call: &mut Call<'a>) -> Reply<'a> {
    call.reply(Vec::from_iter(zero_copy::take_changed()))
}

/// For each of the given caches that runs: its id, whether it is in use, the bytes that have become
/// hot, and the keys of its batches. Batches first give way if the cache has filled.
pub fn zero_copy_caches<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let describe = |instance: Arc<Instance>| {
        let published = published(&instance);
        let is_used = instance.is_used.load(SeqCst);
        published.give_way(&instance.cache);
        let keys: Vec<_> = published.batches().map(Place::key).collect();
        (instance.id, is_used, published.wanted.load(Relaxed), keys)
    };
    let ids: Vec<u64> = call.decode(0)?;
    call.reply(ids.into_iter().filter_map(publishing).map(describe).collect::<Vec<_>>())
}

/// Looks at every entry. Returns the hot values that fit the room given, their bytes, for each
/// batch the bytes of the values that are still there and being read, and, if a hot value is too
/// large for a batch, the cache's name or id.
pub fn review_reads<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let (id, most, age) = (call.decode(0)?, call.decode::<u64>(1)?, call.decode(2)?);
    let Some(instance) = publishing(id) else { return call.reply(atoms::stopped()) };
    let (cache, published) = (&instance.cache, published(&instance));
    let (epoch, mut hot, mut useful) =
        (published.epoch.load(SeqCst), Vec::new(), [0; MOST_BATCHES]);
    let mut has_too_large = false;
    published.wanted.store(0, Relaxed);
    cache.for_each_block(|block| {
        let (mark, is_hot) = (block.mark(), block.mark().is_hot());
        match (published.place_of(mark), mark.reads(age)) {
            (Some(place), reads) => useful[place.slot()] += u64::from(reads > 0) * mark.bytes(),
            (None, _) if is_hot && mark.bytes() > BATCH_BYTES => has_too_large = true,
            (None, reads) if is_hot && most > 0 && hot.len() < MOST_CANDIDATES => {
                hot.push((reads, block.clone()))
            }
            _ => {}
        }
    });
    hot.sort_by_key(|&(reads, _)| Reverse(reads));

    let room = Room::of(cache).for_batches().min(most);
    let mut bytes = 0;
    let fits = |block: &Block| {
        bytes + block.mark().bytes() <= room && (bytes += block.mark().bytes(), true).1
    };
    let mut blocks: Vec<_> = hot.into_iter().map(|(_, block)| block).filter(fits).collect();
    blocks.reverse();
    let useful: Vec<_> = published.batches().map(|it| (it.key(), useful[it.slot()])).collect();
    let label = instance.name.map_or(id.encode(call.env), |name| name.encode(call.env));
    let too_large = Vec::from_iter(has_too_large.then_some(label));
    let candidates = Carrier::wrap(Candidates { id, epoch, blocks, taken: None });
    call.reply((candidates, bytes, useful, too_large))
}

/// Sets room aside for the next batch of candidates, and gives its key, its bytes and its values.
pub fn take_batch<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let batch = Carrier::with(call.arg(0), |it: &mut Candidates| {
        let instance =
            publishing(it.id).filter(|of| published(of).epoch.load(SeqCst) == it.epoch)?;
        let (place, mut bytes) = (published(&instance).new_batch()?, 0);
        let fits = |block: &&Block| {
            bytes + block.mark().bytes() <= BATCH_BYTES && (bytes += block.mark().bytes(), true).1
        };
        let count = it.blocks.iter().rev().take(BATCH_VALUES).take_while(fits).count();
        let all = published(&instance).bytes() + bytes;
        if count == 0 || !call.with_quota(&instance, |quota| instance.cache.set_aside(all, quota)) {
            return None;
        }
        let blocks = it.blocks.split_off(it.blocks.len() - count);
        let unpack = |block: &Block| call.unpack_value(call.env, &Payload::Shared(block.clone()));
        let values: Vec<_> = blocks.iter().map(unpack).collect();
        it.taken = Some((place, blocks));
        Some((place.key(), bytes, rustler::types::tuple::make_tuple(call.env, &values)))
    });
    batch.flatten().map_or(call.reply(atoms::done()), |batch| call.reply(batch))
}

/// The batch that was taken last has been stored, so readers may be sent to it.
pub fn open_batch<'a>(call: &mut Call<'a>) -> Reply<'a> {
    Carrier::with(call.arg(0), |it: &mut Candidates| {
        let (instance, (place, blocks)) = publishing(it.id).zip(it.taken.take())?;
        blocks.iter().enumerate().for_each(|(index, block)| block.mark().set(place.at(index)));
        published(&instance).open(place, blocks.iter().map(|it| it.mark().bytes()).sum(), it.epoch);
        Some(())
    });
    call.reply(atoms::ok())
}

/// Sends no more readers to a batch, of whichever cache.
pub fn withdraw_batch<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let key = call.decode(0)?;
    LIVE.all().for_each(|it| it.published.iter().for_each(|published| published.withdraw(key)));
    call.reply(atoms::ok())
}

/// Sends no more readers to any batch, and gives every cache its room back.
pub fn withdraw_batches<'a>(call: &mut Call<'a>) -> Reply<'a> {
    for instance in LIVE.all() {
        if let Some(published) = &instance.published {
            published.give_room_back(&instance.cache);
        }
    }
    call.reply(atoms::ok())
}
