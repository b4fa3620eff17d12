//! Arbitrary bytes as memcached's binary protocol, which the first byte selects.

#![no_main]

#[path = "../../hosts/memcached/tests/stream/mod.rs"]
mod stream;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| stream::check_any_cuts(&[&[0x80], bytes].concat()));
