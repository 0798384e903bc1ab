//! The tags of the packed form. Each follows its item's bytes.

pub const INT32: u8 = 0;
pub const INT64: u8 = 1;
pub const FLOAT: u8 = 2;
pub const CONSTANT24: u8 = 3;
pub const CONSTANT64: u8 = 4;
pub const KEPT: u8 = 5;

// These follow a length.
pub const BINARY: u8 = 6;
pub const SERIAL: u8 = 7;
pub const TUPLE: u8 = 8;
pub const LIST: u8 = 9;
/// The length counts the tail.
pub const IMPROPER_LIST: u8 = 10;
pub const MAP: u8 = 11;
/// A small map whose keys are all short constants, as a struct's are. They stand before the
/// length, three bytes each, and only the values are children.
pub const RECORD: u8 = 12;
pub const MOST_RECORD_KEYS: usize = 32;

/// Ends a value that is only the holes of a template, after two bytes of its number.
pub const TEMPLATED: u8 = 13;

/// Parts that repeat are packed once, at the end, so that they are rebuilt first and stay at the
/// bottom of the stack. This plus its place there stands for one.
pub const SHARED: u8 = 16;
pub const MOST_SHARED: u8 = 56;
/// As [`SHARED`], in place of the tag of a binary that was packed before it was seen to repeat.
pub const SHARED_BINARY: u8 = SHARED + MOST_SHARED;

// Holes share no parts, so among them those tags are short forms of the usual leaves.
pub const INT16: u8 = 14;
/// A float that is a whole number of hundredths, as a price is, in three bytes.
pub const HUNDREDTHS: u8 = 15;
/// Each of these two is the first of a range, in which the tag also gives the length.
pub const SHORT_TUPLE: u8 = SHARED;
pub const SHORT_BINARY: u8 = SHORT_TUPLE + 40;

/// The handles that fit three bytes are those under this.
pub const SHORT_CONSTANTS: u64 = 1 << 24;

/// From here up, the tag is an integer from 0 to 127.
pub const TINY: u8 = 0x80;

/// In place of a one-byte length: four bytes of length come before.
pub const LONG: u8 = 0xff;

/// The most that packing adds to a binary.
pub const BINARY_OVERHEAD: usize = 6;

/// Integers this near the start are never tiny. A short key then has one shape whatever its
/// number, which keeps the processor's branch predictor right.
pub const FIXED_WIDTH_PREFIX: usize = 16;
