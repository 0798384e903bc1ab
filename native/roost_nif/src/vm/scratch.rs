//! The buffers that a thread reuses, so that packing and unpacking seldom allocate.

use roost_codec::Sharing;
use rustler::sys::ErlNifTerm;

#[derive(Default)]
pub(super) struct Scratch {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    pub stack: Vec<ErlNifTerm>,
    pub children: Vec<ErlNifTerm>,
    /// Unpacking has a stack of its own, because it keeps the vector at full length.
    pub built: Vec<ErlNifTerm>,
    pub sharing: Option<Box<Sharing>>,
}
