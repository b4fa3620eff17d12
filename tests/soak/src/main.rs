//! Loads real `holdback serve` processes over PostgreSQL for a long time, through kills, outages and
//! failovers.
//!
//! Each medium has two servers. One is killed again and again. The other lives through the whole
//! run, so that whatever it leaks adds up. A model checks every reply, and at the end every row.

mod client;
mod faults;
mod model;
mod node;
mod protocol;
mod report;
mod rows;
mod run;
mod usage;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;

/// Loads servers through kills and outages, and checks every answer.
#[derive(Parser)]
struct Arguments {
    /// The `holdback` program.
    holdback: PathBuf,
    /// How long to run. It goes on until every server has met every kind of trouble.
    #[arg(long, default_value = "30min", value_parser = humantime::parse_duration)]
    time: Duration,
    /// The most operations a second, over all servers.
    #[arg(long, default_value_t = 2000, value_parser = clap::value_parser!(u32).range(200..))]
    rate: u32,
    /// Decides the load and the faults, though not how they interleave [default: a random one].
    #[arg(long)]
    seed: Option<u64>,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let seed = arguments.seed.unwrap_or_else(|| fastrand::u64(..));
    println!("seed {seed}");

    let folder = tempfile::Builder::new()
        .prefix("holdback-soak-")
        .tempdir()?;
    run::soak(&arguments, seed, folder.path()).with_context(|| {
        let kept = folder.keep();
        format!("seed {seed} failed; journals and logs: {}", kept.display())
    })
}
