//! Arbitrary bytes as memcached's text protocol, with its meta commands and its login.

#![no_main]

#[path = "../../hosts/memcached/tests/stream/mod.rs"]
mod stream;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if bytes.first() != Some(&0x80) {
        stream::check_any_cuts(bytes);
    }
});
