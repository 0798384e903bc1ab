#![no_main]

#[path = "../../roost_core/tests/frames/mod.rs"]
mod frames;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = frames::run(input);
});
