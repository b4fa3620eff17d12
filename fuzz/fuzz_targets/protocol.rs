//! Arbitrary bytes as memcached's text protocol.

#![no_main]

#[path = "../../hosts/memcached/tests/stream/mod.rs"]
mod stream;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| stream::check_any_cuts(bytes));
