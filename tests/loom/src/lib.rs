//! Runs the journal and the engine, as they ship, through every interleaving that loom finds within a
//! bound on preemptions. `tests/loom/run` builds and runs these.

#![cfg(all(test, holdback_loom))]

mod cache;
mod journal;
mod medium;
mod model;
mod sessions;
mod tasks;
mod world;
