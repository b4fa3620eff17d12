//! Kinds of fault that other write-back caches and logs have had.

mod drain;
mod embedding;
mod failover;
mod order;
mod outages;
mod recovery;
mod restarts;
mod surroundings;
