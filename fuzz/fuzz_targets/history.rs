//! Crash recovery against the model.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| holdback_simulator::inputs::history(bytes));
