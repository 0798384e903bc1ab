//! Intents: puts that have been called and will be made later, when a transaction has ended.
//!
//! Such a put keeps its place in the order of calls. A write or a removal that is called after it
//! *overtakes* it, and then it is never made.

use std::collections::BTreeMap;

use crate::{Payload, Shared};

/// The host's name for the transaction of an intent. Ids start above 0.
pub type Transaction = u64;

/// The hash of a key, the transaction that will put it, and the bytes of the key.
type IntentKey = (u32, Transaction, Box<[u8]>);

pub(crate) struct Intent<S> {
    pub key: Payload<S>,
    /// Grows with each intent of the shard.
    pub order: u64,
    pub made_at: u64,
    /// The deadline of its value, which has been running since the call.
    pub limit: u64,
    pub tags: Vec<u64>,
    pub is_overtaken: bool,
}

pub(crate) struct Intents<S> {
    pub open: BTreeMap<IntentKey, Intent<S>>,
    pub latest: u64,
}

impl<S: Shared> Intents<S> {
    pub fn new() -> Intents<S> {
        Intents { open: BTreeMap::new(), latest: 0 }
    }

    /// Overtakes the intents of a key that came before the one numbered `order`.
    #[inline(always)]
    pub fn overtake(&mut self, hash: u32, key: &[u8], order: u64) {
        if !self.open.is_empty() {
            self.overtake_open(hash, key, order);
        }
    }

    #[cold]
    fn overtake_open(&mut self, hash: u32, key: &[u8], order: u64) {
        let same_hash = self.open.range_mut((hash, 0, Box::default())..);
        for ((_, _, bytes), intent) in same_hash.take_while(|(at, _)| at.0 == hash) {
            intent.is_overtaken |= **bytes == *key && intent.order < order;
        }
    }

    pub fn overtake_if(&mut self, test: impl Fn(&Intent<S>) -> bool) {
        self.open.values_mut().for_each(|intent| intent.is_overtaken |= test(intent));
    }
}
