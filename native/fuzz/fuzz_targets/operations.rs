#![no_main]

#[path = "../../roost_core/tests/model/mod.rs"]
mod model;
#[path = "../../roost_core/tests/support/mod.rs"]
mod support;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = model::run(input);
});
