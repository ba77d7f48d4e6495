#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| kv_protocol_fuzz::check_login(input));
