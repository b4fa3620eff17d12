//! Arbitrary bytes as a record.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| holdback_simulator::inputs::record(bytes));
