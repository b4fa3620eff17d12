//! The command as an operator meets it: what it prints, its exit codes, and the files it leaves.

mod bench;
mod dead_letters;
#[path = "../fixture/mod.rs"]
mod fixture;
mod offline;
mod refusals;
mod serve_and_drain;
mod sessions;
mod steps;
