mod frames;

use frames::{read, write};
use roost_core::snapshot::{Error, FrameWriter, VERSION};

const HEADER_BYTES: usize = 16;

fn sample() -> Vec<u8> {
    write(&[b"first".to_vec(), vec![0; 300], b"last".to_vec()])
}

#[test]
fn random_frames_come_back_and_random_damage_is_noticed() {
    for seed in 0..5000 {
        let mut input = vec![0; 10 + seed as usize % 300];
        fastrand::Rng::with_seed(seed).fill(&mut input);
        frames::run(&input).unwrap();
    }
}

#[test]
fn a_file_cut_anywhere_is_truncated() {
    let file = sample();
    for len in 0..file.len() {
        assert!(matches!(read(&file[..len]), Err(Error::Truncated)), "cut at {len}");
    }
}

#[test]
fn any_flipped_bit_is_refused_for_the_right_reason() {
    for bit in 0..sample().len() * 8 {
        let mut file = sample();
        file[bit / 8] ^= 1 << (bit % 8);
        match (bit / 8, read(&file)) {
            (0..8, Err(Error::NotASnapshot)) | (12.., Err(Error::Corrupt)) => {}
            (8..12, Err(Error::UnsupportedVersion(version))) => assert_ne!(version, VERSION),
            (at, other) => panic!("{other:?} for a flip in byte {at}"),
        }
    }
}

#[test]
fn a_huge_length_with_a_right_checksum_takes_no_memory() {
    let (header, length) = (&sample()[..HEADER_BYTES], (u64::MAX / 2).to_be_bytes());
    let checksum = crc32fast::hash(&[&header[..12], &length].concat()).to_be_bytes();
    assert!(matches!(read(&[header, &length, &checksum].concat()), Err(Error::Truncated)));
}

#[test]
fn a_full_disk_is_reported_wherever_it_strikes() {
    let file = write(&[b"frame".to_vec()]);
    for room in 0..file.len() {
        let mut disk = vec![0; room];
        let saved = FrameWriter::new(&mut disk[..]).and_then(|mut writer| {
            writer.write(b"frame")?;
            writer.finish()
        });
        assert!(saved.is_err(), "with room for {room} bytes");
    }
}
