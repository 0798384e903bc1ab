//! A key with its hash, computed once for a call.

#[derive(Clone, Copy)]
pub struct Key<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) hash: u32,
    pub(crate) shard: usize,
}

impl Key<'_> {
    /// Compares short keys by their two ends, which is quicker than a call to `memcmp`.
    #[inline(always)]
    pub(crate) fn matches(&self, other: &[u8]) -> bool {
        fn ends<const N: usize>(bytes: &[u8]) -> (Option<&[u8; N]>, Option<&[u8; N]>) {
            (bytes.first_chunk(), bytes.last_chunk())
        }
        self.bytes.len() == other.len()
            && match other.len() {
                4..=8 => ends::<4>(self.bytes) == ends::<4>(other),
                9..=16 => ends::<8>(self.bytes) == ends::<8>(other),
                17..=32 => ends::<16>(self.bytes) == ends::<16>(other),
                _ => self.bytes == other,
            }
    }
}
