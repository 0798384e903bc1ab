//! The buffers that a thread reuses, so that packing and unpacking seldom allocate.

use roost_codec::Sharing;
use rustler::sys::ErlNifTerm;

#[derive(Default)]
pub(super) struct Scratch {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    pub stack: Vec<ErlNifTerm>,
    pub children: Vec<ErlNifTerm>,
    /// Apart from `stack`, since unpacking keeps it at full length.
    pub built: Vec<ErlNifTerm>,
    pub sharing: Option<Box<Sharing>>,
}
