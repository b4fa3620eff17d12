//! The things to measure. Values have 1,000 bytes, and an option that is not named has its default.

mod append;
mod applications;
mod hit;
pub mod memory;
mod postgres;
mod put;
mod recovery;

use std::fmt;

use anyhow::Result;
use clap::ValueEnum;

use crate::bench::Bench;
use crate::report::Comparison;

#[derive(Clone, Copy, ValueEnum)]
pub enum Line {
    /// Journal appends on emulated pmem, with no cache or store
    Append,
    /// Durable puts on emulated pmem, 1 thread, 100,000 keys, checkpointed into the memory store
    PutPmem,
    /// Durable puts on the SSD, 1 thread, 100,000 keys, checkpointed into the memory store
    PutSsd,
    /// The same from 64 threads
    Writers,
    /// Syncs on the SSD for a session of ten keys, checkpointed into the memory store
    Session,
    /// Zipfian hits on 100,000 keys, 1 thread, over the memory store
    Hit,
    /// Peak memory for 400,000 new keys and a budget of 64 MiB, checkpointed into SQLite
    Memory,
    /// Opening a journal of pending puts while the memory store is down
    Recovery,
    /// Draining 100,000 new rows from emulated pmem into PostgreSQL
    Drain,
    /// YCSB-A on 100,000 records, 2 threads, emulated pmem over PostgreSQL, last drain included
    Ycsb,
    /// Puts on a hot set of a fifth of a 64 MiB journal, emulated pmem over PostgreSQL
    Outage,
    /// The application derived from TPC-C, 2 warehouses, 4 threads, emulated pmem over PostgreSQL
    Tpcc,
    /// The social network at 90% reads, 2 threads, emulated pmem over PostgreSQL, last drain included
    Social,
}

impl Line {
    pub fn measure(self, bench: &Bench) -> Result<Vec<Comparison>> {
        let measure = match self {
            Self::Append => append::measure,
            Self::PutPmem => put::on_pmem,
            Self::PutSsd => put::on_ssd,
            Self::Writers => put::from_many_writers,
            Self::Session => put::in_sessions,
            Self::Hit => hit::measure,
            Self::Memory => memory::measure,
            Self::Recovery => recovery::measure,
            Self::Drain => postgres::drain,
            Self::Ycsb => postgres::ycsb,
            Self::Outage => postgres::outage,
            Self::Tpcc => applications::tpcc,
            Self::Social => applications::social,
        };
        measure(bench)
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let value = self.to_possible_value().ok_or(fmt::Error)?;
        write!(
            f,
            "{}: {}",
            value.get_name(),
            value.get_help().ok_or(fmt::Error)?
        )
    }
}
