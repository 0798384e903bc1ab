//! The calls that change how values are held, and find those to change.

use std::collections::BTreeSet;

use arbitrary::Result;
use roost_core::*;

use super::Model;
use crate::support::{self, Blob, key_bytes, key_number};

impl Model<'_> {
    /// The cache does not read values, so any bytes stand for another form of one.
    pub fn reshape(&mut self, key: u32) -> Result<()> {
        let Some(old) = self.host.payload_of(key) else { return Ok(()) };
        let len = *self.input.choose(&[0, 1, 4, 7, 8, 30, 101, 700, 15_000])?;
        let value = vec![self.input.arbitrary()?; len];
        let new = support::payload(&key_bytes(key), &value);
        let is_overtaken = self.input.ratio(1, 4)?;
        if is_overtaken {
            self.any_write(key)?;
        }
        // A copied payload is known by its bytes, and a shared one by its block.
        let is_held = self.entries.get(&key).is_some_and(|stored| stored.value == old.value());
        let may_be_another = is_overtaken && old.shared().is_some();

        let cache = &self.host.cache;
        let (used, free) = (cache.used().bytes, cache.free_bytes());
        let (before, after) = (old.footprint(), new.footprint());
        let has_room = after <= before.saturating_add(free);
        if cache.reshape(&old, new) {
            assert!(is_held && has_room);
            assert_eq!(cache.used().bytes, used - before + after);
            self.entries.get_mut(&key).unwrap().value = value;
        } else {
            assert!(!is_held || !has_room || may_be_another);
            assert_eq!(cache.used().bytes, used);
        }
        assert!(cache.take_notices().is_none(), "nothing leaves");
        self.peek(key);
        Ok(())
    }

    pub fn scan(&mut self) -> Result<()> {
        let anywhere = self.input.int_in_range(0..=9 << 32)?;
        let start = *self.input.choose(&[0, self.tour_cursor, self.tour_cursor, anywhere])?;
        let left_after = self.input.int_in_range(0..=7)?;
        let (mut scan, mut seen) = (self.host.cache.scan(start), BTreeSet::new());
        for count in 0.. {
            assert!(count < 10_000, "a scan ends");
            let Some(batch) = scan.next_batch(|value, _| Blob::is_templated(value)) else { break };
            for payload in batch {
                let key = key_number(payload.key());
                assert_eq!(payload.value(), self.entries[&key].value);
                seen.insert(key);
            }
            if count <= left_after {
                self.tour_cursor = scan.cursor();
            }
        }
        let mut expected = self.live_keys();
        expected.retain(|key| Blob::is_templated(&self.entries[key].value));
        assert_eq!(seen, expected);
        Ok(())
    }

    pub fn compact(&self) {
        let used = self.host.cache.used();
        self.host.cache.compact();
        assert_eq!(self.host.cache.used(), used);
        self.walk();
    }

    pub fn check_templated(&self) {
        let templated = self.entries.values().filter(|it| Blob::is_templated(&it.value));
        assert_eq!(self.host.cache.stats().templated, templated.count() as u64);
    }
}
