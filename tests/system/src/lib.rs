//! Tests of Holdback as its users meet it: the public API, real threads and real files.

#![cfg(test)]

mod bad_input;
mod caching;
mod commands;
mod dead_letters;
mod derived;
mod field;
mod identity;
mod linearizability;
mod merges;
mod offline;
mod operations;
mod pacing;
mod policies;
mod queues;
mod rig;
mod sessions;
mod space;
mod stats;
mod tardis;
mod tickets;
mod volume;
