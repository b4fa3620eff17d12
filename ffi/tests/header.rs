//! Keeps `include/holdback.h` the same as the source says. `make header` rewrites it.

use std::path::Path;
use std::{env, fs};

fn folder() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn generated() -> String {
    let config = cbindgen::Config::from_file(folder().join("cbindgen.toml")).unwrap();
    let builder = cbindgen::Builder::new().with_config(config);
    let mut header = Vec::new();
    builder
        .with_src(folder().join("src/lib.rs"))
        .generate()
        .unwrap()
        .write(&mut header);
    String::from_utf8(header).unwrap()
}

#[test]
fn header_is_what_the_source_generates() {
    let path = folder().join("include/holdback.h");
    if env::var_os("HOLDBACK_WRITE_HEADER").is_some() {
        fs::write(&path, generated()).unwrap();
    }
    assert!(
        fs::read_to_string(path).unwrap() == generated(),
        "holdback.h has drifted from the source: run `make -C ffi header`"
    );
}

#[test]
fn every_function_states_its_ownership_and_threads() {
    let header = generated();
    let (_, functions) = header.split_once("extern \"C\" {").unwrap();
    let functions: Vec<_> = functions
        .split("\n\n")
        .filter(|text| text.ends_with(");"))
        .collect();
    assert!(functions.len() > 100);
    for function in functions {
        assert!(
            function.contains("Ownership: ") && function.contains("Threads: "),
            "{function}"
        );
    }
}

#[test]
fn every_error_has_a_name() {
    let source = fs::read_to_string(folder().join("src/status.rs")).unwrap();
    let (constants, names) = source.split_once("names! {").unwrap();
    let names: Vec<_> = names
        .split_once('}')
        .unwrap()
        .0
        .split_whitespace()
        .collect();
    let constants = constants
        .lines()
        .filter_map(|line| line.strip_prefix("pub const ")?.split_once(':'));
    assert_eq!(constants.map(|(name, _)| name).collect::<Vec<_>>(), names);
}
