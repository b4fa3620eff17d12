//! The parts of the `holdback` command that other programs, such as benchmarks, share with it.

pub mod display;
pub mod flags;
pub mod progress;
pub mod workload;
