//! Changing the form in which a value is held, and nothing that a caller can see but its size.

use crate::{Bounds, Cache, Payload, Quota, Shared};

impl<S: Shared> Cache<S> {
    /// The bytes that a write could take without evicting.
    pub fn free_bytes(&self) -> u64 {
        self.largest_entry().saturating_sub(self.used().bytes)
    }

    /// Puts `new` in the place of `old`, which has the same key and value, if an entry still holds
    /// that. It evicts nothing, and does not count as a use of the key. Returns whether it did.
    pub fn reshape(&self, old: &Payload<S>, new: Payload<S>) -> bool {
        let key = self.key(old.key());
        let room = |payload: &Payload<S>| Bounds { entries: 0, bytes: payload.footprint() };
        let growth = Bounds { entries: 0, bytes: new.footprint().saturating_sub(old.footprint()) };
        let swapped = self.change_shard(key.shard, &mut Quota::brief(), |shard, reserved, _| {
            let found = shard.find(key).filter(|(_, entry)| old.is_held_by(entry.parts().1));
            let Some((place, _)) = found.filter(|_| reserved.secure(growth)) else {
                return Err(new);
            };
            reserved.gain(room(old));
            reserved.spend(room(&new));
            Ok(shard.reshape(place, new))
        });
        swapped.is_ok()
    }
}
