//! Arbitrary bytes as a document and its JSON edits.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| holdback::simulation::json(bytes));
