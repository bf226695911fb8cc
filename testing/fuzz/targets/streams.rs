#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| mbcf_fuzz::streams(input));
