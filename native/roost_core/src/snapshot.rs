//! The frames of a snapshot file. `docs/snapshots.md` describes the format.
//!
//! A file is a header, frames of opaque bytes, and an empty frame. Each checksum covers all the
//! bytes before it but the checksums, so frames can't be dropped, repeated or reordered unnoticed.

use std::io::{self, Read, Write};

use crc32fast::Hasher;

const MAGIC: [u8; 8] = *b"ROOST\r\n\x1a";
pub const VERSION: u32 = 2;

#[derive(Debug)]
pub enum Error {
    NotASnapshot,
    UnsupportedVersion(u32),
    Truncated,
    Corrupt,
    Io(io::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Error {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Error::Truncated,
            _ => Error::Io(error),
        }
    }
}

pub struct FrameWriter<W> {
    output: W,
    checksum: Hasher,
}

impl<W: Write> FrameWriter<W> {
    pub fn new(output: W) -> io::Result<FrameWriter<W>> {
        let mut writer = FrameWriter { output, checksum: Hasher::new() };
        writer.write_checked(&[&MAGIC[..], &VERSION.to_be_bytes()].concat())?;
        Ok(writer)
    }

    fn write_checked(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.checksum.update(bytes);
        self.output.write_all(bytes)?;
        self.output.write_all(&self.checksum.clone().finalize().to_be_bytes())
    }

    /// Writes a frame, unless it is empty.
    pub fn write(&mut self, frame: &[u8]) -> io::Result<()> {
        if !frame.is_empty() {
            self.write_checked(&(frame.len() as u64).to_be_bytes())?;
            self.write_checked(frame)?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.write_checked(&0u64.to_be_bytes())?;
        self.output.flush()?;
        Ok(self.output)
    }
}

pub struct FrameReader<R> {
    input: R,
    checksum: Hasher,
}

impl<R: Read> FrameReader<R> {
    pub fn new(input: R) -> Result<FrameReader<R>, Error> {
        let mut reader = FrameReader { input, checksum: Hasher::new() };
        let mut magic = Vec::new();
        reader.input.by_ref().take(MAGIC.len() as u64).read_to_end(&mut magic)?;
        if !MAGIC.starts_with(&magic) {
            return Err(Error::NotASnapshot);
        }
        reader.checksum.update(&magic);
        let version = u32::from_be_bytes(reader.read_array()?);
        if !(1..=VERSION).contains(&version) {
            return Err(Error::UnsupportedVersion(version));
        }
        reader.check()?;
        Ok(reader)
    }

    fn read_array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        let mut bytes = [0; N];
        self.input.read_exact(&mut bytes)?;
        self.checksum.update(&bytes);
        Ok(bytes)
    }

    fn check(&mut self) -> Result<(), Error> {
        let mut stored = [0; 4];
        self.input.read_exact(&mut stored)?;
        let matches = u32::from_be_bytes(stored) == self.checksum.clone().finalize();
        if matches { Ok(()) } else { Err(Error::Corrupt) }
    }

    /// The next frame, or `None` at the proper end of the file.
    pub fn read(&mut self) -> Result<Option<Vec<u8>>, Error> {
        let len = u64::from_be_bytes(self.read_array()?);
        self.check()?;
        // Memory is taken as bytes arrive, not on the word of the length.
        let mut frame = Vec::new();
        self.input.by_ref().take(len.max(1)).read_to_end(&mut frame)?;
        match (len, frame.len() as u64) {
            (0, 0) => return Ok(None),
            (0, _) => return Err(Error::Corrupt),
            (len, read) if read < len => return Err(Error::Truncated),
            _ => {}
        }
        self.checksum.update(&frame);
        self.check()?;
        Ok(Some(frame))
    }
}
