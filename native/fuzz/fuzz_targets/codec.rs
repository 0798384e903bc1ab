#![no_main]

#[path = "../../roost_codec/tests/model/mod.rs"]
mod model;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = model::run(input);
    let _ = model::template::run(input);
});
