//! Marks the library with a checksum of its source. `scripts/build_nif.escript` computes the same
//! one, and the two must change together.

use std::fs;
use std::path::Path;

const CRATES: [&str; 3] = ["roost_codec", "roost_core", "roost_nif"];

fn main() {
    let native = Path::new("..");
    let mut files = ["Cargo.lock", "Cargo.toml", "roost_nif/build.rs"].map(String::from).to_vec();
    for name in CRATES {
        println!("cargo::rerun-if-changed=../{name}/src");
        files.push(format!("{name}/Cargo.toml"));
        add_modules(native, &format!("{name}/src"), &mut files);
    }
    files.sort();

    let mut text = Vec::new();
    for file in files {
        println!("cargo::rerun-if-changed=../{file}");
        let mut content = fs::read(native.join(&file)).expect(&file);
        // A checkout may have either line ending.
        content.retain(|&byte| byte != b'\r');
        text.extend([file.as_bytes(), b"\0", &content, b"\0"].concat());
    }
    println!("cargo::rustc-env=ROOST_SOURCE_MARK=roost-source-{:08x}", crc32(&text));
}

/// Takes only what can be a module, which leaves out the backups and locks of editors.
fn add_modules(native: &Path, folder: &str, files: &mut Vec<String>) {
    let is_word = |name: &str| {
        !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
    };
    for entry in fs::read_dir(native.join(folder)).expect(folder) {
        let name = entry.expect(folder).file_name().to_string_lossy().into_owned();
        let path = format!("{folder}/{name}");
        if name.strip_suffix(".rs").is_some_and(is_word) {
            files.push(path);
        } else if is_word(&name) && native.join(&path).is_dir() {
            add_modules(native, &path, files);
        }
    }
}

/// The checksum that Erlang has without the crypto application.
fn crc32(bytes: &[u8]) -> u32 {
    const POLYNOMIAL: u32 = 0xedb8_8320;
    let shift = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * POLYNOMIAL);
    !bytes.iter().fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), shift))
}
