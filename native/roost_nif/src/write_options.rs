//! The one reader of the `#write{}` record of `roost_internal.hrl`.

use roost_core::Lifetime;

use crate::atoms;
use crate::call::decode_lifetime;
use crate::vm::{Argument, Call, Fault, elements};

pub struct WriteOptions<'a> {
    /// The cache's own if not given.
    pub ttl: Option<Lifetime>,
    /// A list that is yet to be packed.
    pub tags: Argument<'a>,
}

impl<'a> Call<'a> {
    #[inline(always)]
    pub fn write_options(&self, position: usize) -> Result<WriteOptions<'a>, Fault<'a>> {
        let [_record, ttl, tags] = elements(self.arg(position)).ok_or(Fault::BadArgument)?;
        Ok(WriteOptions {
            ttl: if atoms::default() == ttl { None } else { Some(decode_lifetime(ttl)?) },
            tags: Argument { position, term: tags },
        })
    }
}
