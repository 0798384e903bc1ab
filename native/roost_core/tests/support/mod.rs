//! A small host for the core: keys and tags are numbers, values are bytes.

#![allow(dead_code, reason = "each test program uses a part")]

use std::sync::Arc;

use roost_core::*;

pub const POLICIES: [PolicyKind; 4] = [
    PolicyKind::Adaptive,
    PolicyKind::Lru,
    PolicyKind::Lfu,
    PolicyKind::TwoTier { frequent: 0, recent: 0 },
];

#[derive(Clone)]
pub struct Blob(Arc<(Vec<u8>, Vec<u8>)>);

impl Shared for Blob {
    fn key(&self) -> &[u8] {
        &self.0.0
    }

    fn value(&self) -> &[u8] {
        &self.0.1
    }

    fn footprint(&self) -> u64 {
        (self.key().len() + self.value().len()) as u64
    }

    fn is_templated(value: &[u8]) -> bool {
        value.last().is_some_and(|byte| byte % 2 == 1)
    }
}

/// Two tiers are sized to the bound, and the adaptive policy has `shards` however small it is.
pub fn config(policy: PolicyKind, bounds: Bounds, shards: usize) -> Config {
    let frequent = bounds.entries / 2;
    let policy = match policy {
        PolicyKind::TwoTier { .. } => {
            PolicyKind::TwoTier { frequent, recent: bounds.entries - frequent }
        }
        other => other,
    };
    Config { policy, shards: Some(shards), seed: Some(1), ..Config::new(bounds) }
}

/// From 4 to 36 bytes, since keys of different lengths are compared in different ways.
pub fn key_bytes(key: u32) -> Vec<u8> {
    let mut bytes = vec![b'k'; [0, 0, 0, 3, 8, 20, 32][key as usize % 7]];
    bytes.splice(bytes.len() / 2..bytes.len() / 2, key.to_le_bytes());
    bytes
}

pub fn key_number(bytes: &[u8]) -> u32 {
    u32::from_le_bytes(*bytes[(bytes.len() - 4) / 2..].first_chunk().unwrap())
}

pub fn payload(key: &[u8], value: &[u8]) -> Payload<Blob> {
    match value.len() {
        0..=100 => Payload::copied(key, value),
        _ => Payload::Shared(Blob(Arc::new((key.to_vec(), value.to_vec())))),
    }
}

pub fn tags(tags: &[u8]) -> Option<Tags<Blob>> {
    let mut bytes = Vec::new();
    tags.iter().for_each(|&tag| Tags::<Blob>::append(&mut bytes, &[tag]));
    (!tags.is_empty()).then(|| Tags(payload(&[], &bytes)))
}

pub fn new_entry(key: u32, value: &[u8]) -> NewEntry<Blob> {
    NewEntry::new(payload(&key_bytes(key), value))
}

pub fn value_of(entry: &Entry<Blob>) -> Vec<u8> {
    entry.parts().1.to_vec()
}

/// A cache with a frozen clock.
pub struct Host {
    pub cache: Cache<Blob>,
}

impl Host {
    pub fn new(config: Config) -> Host {
        let cache = Cache::new(config);
        cache.clock.advance(0);
        Host { cache }
    }

    pub fn with_key<R>(&self, key: u32, work: impl FnOnce(Key) -> R) -> R {
        work(self.cache.key(&key_bytes(key)))
    }

    pub fn write(
        &self,
        key: u32,
        new_entry: NewEntry<Blob>,
        condition: Condition<Blob>,
    ) -> Outcome {
        self.with_key(key, |key| self.cache.put(key, new_entry, condition, &mut Quota::long()))
            .unwrap()
    }

    pub fn put(&self, key: u32, value: &[u8]) -> Outcome {
        self.write(key, new_entry(key, value), Condition::Always)
    }

    pub fn put_for(&self, key: u32, value: &[u8], millis: u64) -> Outcome {
        let ttl = Some(Lifetime::Millis(millis));
        self.write(key, NewEntry { ttl, ..new_entry(key, value) }, Condition::Always)
    }

    pub fn get_as(&self, reader: Reader, key: u32) -> Option<Vec<u8>> {
        self.with_key(key, |key| {
            let found = self.cache.get(reader, key, value_of);
            if found == Err(Miss::Expired) {
                self.cache.remove_expired(key, &mut Quota::long());
            }
            found.ok()
        })
    }

    pub fn get(&self, key: u32) -> Option<Vec<u8>> {
        self.get_as(Reader::GUEST, key)
    }

    pub fn take(&self, key: u32) -> Option<Vec<u8>> {
        self.with_key(key, |key| self.cache.take(key, &mut Quota::long(), value_of))
    }

    pub fn time_to_live(&self, key: u32) -> Option<Lifetime> {
        self.with_key(key, |key| self.cache.time_to_live(Reader::GUEST, key))
    }

    pub fn purge(&self) -> u64 {
        let mut count = 0;
        self.cache.purge(self.cache.clock.now(), &mut count, &mut Quota::long()).unwrap();
        count
    }

    /// Leases a key without a timeout, where every owner is alive.
    pub fn acquire(&self, key: u32, owner: Owner) -> Acquired {
        let terms = LoadTerms { owner, timeout: Lifetime::Forever, tags: None };
        let kept = payload(&key_bytes(key), &[]);
        self.with_key(key, |key| self.cache.acquire(key, kept, terms, |_| true))
    }

    pub fn commit(&self, key: u32, ticket: Ticket, new_entry: NewEntry<Blob>) -> Committed {
        self.with_key(key, |key| self.cache.commit(key, ticket, new_entry, &mut Quota::long()))
            .unwrap()
    }

    pub fn payload_of(&self, key: u32) -> Option<Payload<Blob>> {
        self.with_key(key, |key| self.cache.peek(Reader::GUEST, key, Entry::to_payload))
    }

    /// Every live entry. `between` runs after each batch.
    pub fn walk(&self, mut between: impl FnMut()) -> Vec<Listed<Blob>> {
        let (mut all, mut cursor) = (Vec::new(), Some(0));
        while let Some(at) = cursor {
            let (batch, next) = self.cache.list(at);
            all.extend(batch);
            cursor = next;
            between();
        }
        all
    }

    pub fn assert_within(&self, bounds: Bounds) {
        let used = self.cache.used();
        assert!(used.entries <= bounds.entries && used.bytes <= bounds.bytes, "{used:?} is over");
    }
}
