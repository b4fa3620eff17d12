//! Carries pending writes from the journal to the store.
//!
//! One thread, the [`Driver`], makes every decision. It never calls the store: it hands *jobs* to
//! workers, and looks at each again when it has ended. So it goes on sealing and compacting while a call
//! hangs, and a simulation can run it step by step. Callers take its lock to add a queue, and to have a
//! dead letter retried or discarded.
//!
//! | Pure | |
//! |---|---|
//! | `crew` | Each queue's progress, and the state of the queues that commit together |
//! | `plan`, `overwrites` | Which records form a batch |
//! | `search` | What follows a rejection |
//! | `coalesce` | The chunks that a store gets |
//! | `compact` | What compaction may drop |
//! | `heal` | Whether a store that has gone back can be given what it lacks, and in which steps |
//!
//! `delivery` and `sieve` run on workers. `shelf` keeps the letters, the index and the journal in step.

mod coalesce;
mod compact;
mod crew;
mod delivery;
mod driver;
mod heal;
mod job;
mod overwrites;
mod plan;
mod search;
mod shelf;
mod sieve;
mod sweep;

pub(crate) use coalesce::{Bases, lone_chunks};
pub(crate) use delivery::Parts;
pub(crate) use driver::Driver;
