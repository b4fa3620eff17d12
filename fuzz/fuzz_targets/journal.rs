//! Arbitrary bytes as a journal.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| holdback_simulator::inputs::journal(bytes));
