//! `libholdback`: Holdback for C.
//!
//! `include/holdback.h` is generated from this crate, so the doc comments of what is exported are
//! written for C, and the modules are listed in the header's order. `cbindgen.toml` has the rules that a
//! C caller must keep, which the `SAFETY` comments rely on.
//!
//! The ABI only grows: a function, a constant or a struct's field never changes or goes, and a new
//! field goes at the end of a sized struct, with 0 for its default and no padding behind it.

#![allow(unsafe_code, reason = "C gives raw pointers")]
#![allow(non_camel_case_types, reason = "types have their C names")]

#[cfg(panic = "abort")]
compile_error!("libholdback turns panics into errors, so it needs panic = \"unwind\"");

mod arguments;
mod fork;

mod status;

mod error;
mod limits;
mod log;
mod value;

mod store;

mod builder;
mod choices;
mod monitor;
mod operator;

mod cache;

mod write;

mod derived;
mod session;
mod sized;
mod sql;

mod completions;
mod context;
mod control;
mod host;
mod letters;
mod offline;
mod stats;
mod volume;
