//! From a value and the `#write{}` record of `roost_internal.hrl` to an entry for the core.

use roost_core::{Keeps, Kind, Lifetime, NewEntry};
use rustler::Term;

use crate::atoms;
use crate::call::{Call, decode_lifetime};
use crate::instance::Instance;
use crate::vm::{Argument, Block, Fault, PackedKey, elements};

/// The most tags that a normal scheduler indexes for one entry.
const BRIEF_TAGS: usize = 256;

pub struct WriteOptions<'a> {
    /// `None` means the cache's default.
    ttl: Option<Lifetime>,
    /// A list that is yet to be packed.
    pub tags: Argument<'a>,
    keeps: Keeps,
    kind: Kind,
}

impl<'a> Call<'a> {
    /// The one reader of the record.
    #[inline(always)]
    pub fn write_options(&self, position: usize) -> Result<WriteOptions<'a>, Fault<'a>> {
        let [_record, ttl, tags, kind] = elements(self.arg(position)).ok_or(Fault::BadArgument)?;
        let keeps = Keeps { deadline: atoms::keep() == ttl, tags: atoms::keep() == tags };
        let has_ttl = !keeps.deadline && atoms::default() != ttl;
        let tags = if keeps.tags { Term::list_new_empty(self.env) } else { tags };
        Ok(WriteOptions {
            ttl: if has_ttl { Some(decode_lifetime(ttl)?) } else { None },
            tags: Argument { position, term: tags },
            keeps,
            kind: match () {
                () if atoms::put() == kind => Kind::Put,
                () if atoms::loaded() == kind => Kind::Loaded,
                () => Kind::Atomic,
            },
        })
    }

    /// The value that follows the key, with the write options after it if the call has them.
    #[inline(always)]
    pub fn new_entry<const HAS_OPTIONS: bool>(
        &mut self,
        instance: &Instance,
        key: &PackedKey<'a>,
    ) -> Result<NewEntry<Block>, Fault<'a>> {
        let mut entry = NewEntry::too_large();
        if HAS_OPTIONS {
            let options = self.write_options(3)?;
            let Ok(tags) = self.tags(options.tags)? else { return Ok(entry) };
            self.stay_if(tags.as_ref().is_none_or(|tags| tags.iter().nth(BRIEF_TAGS).is_none()))?;
            let WriteOptions { ttl, keeps, kind, .. } = options;
            entry = NewEntry { ttl, tags, keeps, kind, ..entry };
        }
        entry.payload = self.value_payload(instance, key)?;
        if let (Some(published), Some(payload)) = (&instance.published, &entry.payload)
            && published.is_in_the_way_of(payload, entry.tags.as_ref(), &instance.cache)
        {
            self.stay_if(false)?;
            published.give_room_back(&instance.cache);
        }
        Ok(entry)
    }
}
