//! Snapshot files. The Erlang side makes and reads the frames' contents.

use std::ffi::OsStr;
use std::fs::{self, File, TryLockError};
use std::io::{self, BufReader, BufWriter, ErrorKind, Read, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use roost_core::snapshot::{Error, FrameReader, FrameWriter};
use tempfile::NamedTempFile;

use super::*;

/// A file beside its target, which it replaces when finished and which is removed otherwise.
struct Unfinished {
    writer: FrameWriter<BufWriter<NamedTempFile>>,
    target: PathBuf,
}

const LONGEST_NOTE: u64 = 64;

type OpenSnapshot = FrameReader<BufReader<File>>;

fn path_of<'a>(call: &Call<'a>) -> Result<&'a Path, Fault<'a>> {
    Ok(Path::new(OsStr::from_bytes(call.decode::<Binary>(0)?.as_slice())))
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Refuses a path that exists but is not a regular file, because a device must not be replaced and
/// a pipe would block.
fn regular_file(path: &Path) -> io::Result<fs::Metadata> {
    match fs::metadata(path)? {
        metadata if metadata.is_file() => Ok(metadata),
        metadata if metadata.is_dir() => Err(ErrorKind::IsADirectory.into()),
        _ => Err(ErrorKind::InvalidInput.into()),
    }
}

/// The temporary file starts with `prefix`.
fn create(path: &Path, prefix: &str) -> io::Result<Unfinished> {
    let (target, former) = match regular_file(path) {
        Ok(former) => (path.canonicalize()?, Some(former)),
        Err(error) if error.kind() == ErrorKind::NotFound => (path.to_owned(), None),
        Err(error) => return Err(error),
    };
    let file =
        tempfile::Builder::new().prefix(prefix).suffix(".tmp").tempfile_in(folder_of(&target))?;
    if let Some(former) = former {
        file.as_file().set_permissions(former.permissions())?;
    }
    Ok(Unfinished { writer: FrameWriter::new(BufWriter::new(file))?, target })
}

fn finish(Unfinished { writer, target }: Unfinished) -> io::Result<()> {
    let file = writer.finish()?.into_inner()?;
    file.as_file().sync_all()?;
    file.persist(&target)?;
    // The snapshot is in place; not every file system can sync a folder.
    let _ = File::open(folder_of(&target)).and_then(|folder| folder.sync_all());
    Ok(())
}

/// Verifies the whole file before any entry is restored from it.
fn open(path: &Path) -> Result<OpenSnapshot, Error> {
    regular_file(path)?;
    let mut file = BufReader::new(File::open(path)?);
    let mut trial = FrameReader::new(&mut file)?;
    while trial.read()?.is_some() {}
    file.rewind()?;
    FrameReader::new(file)
}

fn explain(env: Env, error: Error) -> Term {
    let reason = match error {
        Error::NotASnapshot => atoms::not_a_snapshot(),
        Error::UnsupportedVersion(version) => {
            return env.error_tuple((atoms::unsupported_version(), version));
        }
        Error::Truncated => atoms::truncated(),
        Error::Corrupt => atoms::corrupt(),
        Error::Io(error) => match error.kind() {
            ErrorKind::NotFound => atoms::enoent(),
            ErrorKind::PermissionDenied => atoms::eacces(),
            ErrorKind::StorageFull => atoms::enospc(),
            ErrorKind::QuotaExceeded => atoms::edquot(),
            ErrorKind::FileTooLarge => atoms::efbig(),
            ErrorKind::IsADirectory => atoms::eisdir(),
            ErrorKind::NotADirectory => atoms::enotdir(),
            ErrorKind::ReadOnlyFilesystem => atoms::erofs(),
            ErrorKind::InvalidFilename => atoms::enametoolong(),
            ErrorKind::InvalidInput => atoms::einval(),
            _ => return env.error_tuple((atoms::eio(), error.to_string())),
        },
    };
    env.error_tuple(reason)
}

fn reply_with<'a>(call: &Call<'a>, result: Result<impl Encoder, impl Into<Error>>) -> Reply<'a> {
    result.map_or_else(|error| call.reply(explain(call.env, error.into())), |it| call.reply(it))
}

pub fn create_snapshot<'a>(call: &mut Call<'a>) -> Reply<'a> {
    reply_with(
        call,
        create(path_of(call)?, call.decode(1)?).map(|file| (atoms::ok(), Carrier::wrap(file))),
    )
}

pub fn write_frame<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let frame: Binary = call.decode(1)?;
    let written = Carrier::with(call.arg(0), |file: &mut Unfinished| file.writer.write(&frame));
    reply_with(call, written.ok_or(Fault::BadArgument)?.map(|()| atoms::ok()))
}

pub fn finish_snapshot<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let file = Carrier::take(call.arg(0)).ok_or(Fault::BadArgument)?;
    reply_with(call, finish(file).map(|()| atoms::ok()))
}

pub fn open_snapshot<'a>(call: &mut Call<'a>) -> Reply<'a> {
    reply_with(call, open(path_of(call)?).map(|file| (atoms::ok(), Carrier::wrap(file))))
}

pub fn read_frame<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let frame = Carrier::with(call.arg(0), OpenSnapshot::read).ok_or(Fault::BadArgument)?;
    let encode = |frame: Option<Vec<u8>>| match frame {
        Some(frame) => (atoms::ok(), encode_bytes(call.env, &frame)).encode(call.env),
        None => atoms::done().encode(call.env),
    };
    reply_with(call, frame.map(encode))
}

/// Holds a file's lock, which the system frees when the VM ends. Also gives the note in the file.
/// Where locks are mandatory, only this descriptor can read or write that.
pub fn lock_file<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let lock = |path| {
        let file = File::options().read(true).append(true).create(true).open(path)?;
        let mut note = Vec::new();
        match file.try_lock() {
            Ok(()) => (&file).take(LONGEST_NOTE).read_to_end(&mut note)?,
            Err(TryLockError::WouldBlock) => return Ok(call.env.error_tuple(atoms::locked())),
            Err(TryLockError::Error(error)) => return Err(error),
        };
        Ok((atoms::ok(), Carrier::wrap(file), encode_bytes(call.env, &note)).encode(call.env))
    };
    reply_with(call, lock(path_of(call)?))
}

/// Replaces the note in a locked file.
pub fn write_note<'a>(call: &mut Call<'a>) -> Reply<'a> {
    let note: Binary = call.decode(1)?;
    let write = |file: &mut File| file.set_len(0).and_then(|()| file.write_all(&note));
    let written = Carrier::with(call.arg(0), write).ok_or(Fault::BadArgument)?;
    reply_with(call, written.map(|()| atoms::ok()))
}

/// Closes any kind of file now, and removes one that is unfinished.
pub fn close_snapshot<'a>(call: &mut Call<'a>) -> Reply<'a> {
    Carrier::take::<()>(call.arg(0));
    call.reply(atoms::ok())
}
