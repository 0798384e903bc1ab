//! What must hold of snapshot files. The seeded tests and the fuzzer both drive it, with bytes.

use arbitrary::{Arbitrary, Result, Unstructured};
use roost_core::snapshot::{Error, FrameReader, FrameWriter};

pub fn write(frames: &[Vec<u8>]) -> Vec<u8> {
    let mut writer = FrameWriter::new(Vec::new()).unwrap();
    frames.iter().for_each(|frame| writer.write(frame).unwrap());
    writer.finish().unwrap()
}

pub fn read(file: &[u8]) -> Result<Vec<Vec<u8>>, Error> {
    let mut reader = FrameReader::new(file)?;
    std::iter::from_fn(|| reader.read().transpose()).collect()
}

/// Whatever the reader accepts must be just what the writer makes of its frames.
fn check_any_file(file: &[u8]) {
    if let Ok(frames) = read(file) {
        assert_eq!(write(&frames), file);
    }
}

/// Reads `input` as a file, and then as frames to write and damage to do to them.
pub fn run(input: &[u8]) -> Result<()> {
    check_any_file(input);
    let mut input = Unstructured::new(input);
    let damages: [(u8, u16, u16); 2] = input.arbitrary()?;
    let mut frames = Vec::<Vec<u8>>::arbitrary_take_rest(input)?;
    let mut file = write(&frames);
    frames.retain(|frame| !frame.is_empty());
    assert_eq!(read(&file).unwrap(), frames);

    for (kind, from, to) in damages {
        let [from, to] = [from, to].map(|at| usize::from(at) % (file.len() + 1));
        let range = from.min(to)..from.max(to);
        match kind % 4 {
            0 => _ = file.drain(range),
            1 => _ = file.splice(to..to, file[range].to_vec()),
            2 => file[range].fill(kind),
            _ => file.iter_mut().skip(from).take(1).for_each(|byte| *byte ^= kind),
        }
        if let Ok(read) = read(&file) {
            assert_eq!(read, frames, "damage went unnoticed");
        }
    }
    Ok(())
}
