//! The `social` program.

use std::num::{NonZeroU32, NonZeroUsize};
use std::time::Duration;

use anyhow::Result;
use clap::Parser;
use holdback_benches::drive::{close, run_for};
use holdback_benches::social::{Mix, Network, Visitor};
use holdback_cli::display::print;
use holdback_cli::flags::{EngineFlags, units};

/// A social network on JSON documents, with the actions and mixes of the BG benchmark.
#[derive(Parser)]
enum Command {
    /// Write the members' documents
    Load {
        /// How many members there are
        #[arg(long, default_value = "10000")]
        members: NonZeroU32,
        /// How many friends each starts with
        #[arg(long, default_value_t = 100)]
        friends: u32,
        #[command(flatten)]
        engine: EngineFlags,
    },
    /// Take actions for a while, and then check the store
    Run {
        /// For how long
        #[arg(long, default_value = "10", value_parser = units::positive_duration)]
        seconds: Duration,
        /// The share of reads, in percent
        #[arg(long, default_value = "90")]
        reads: Mix,
        /// How many threads act
        #[arg(long, default_value = "2")]
        threads: NonZeroUsize,
        #[command(flatten)]
        engine: EngineFlags,
    },
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Load {
            members,
            friends,
            engine,
        } => {
            let cache = engine.open()?;
            Network::load(&cache, members, friends)?;
            close(&cache)?;
            print(format_args!("loaded {members} members"))
        }
        Command::Run {
            seconds,
            reads,
            threads,
            engine,
        } => {
            let cache = engine.open()?;
            let network = Network::open(&cache)?;
            network.warm()?;
            let mut visitors = Visitor::all(&network, reads, threads.get());
            let tally = run_for(seconds, &mut visitors, Visitor::step)?;
            let (rate, drained) = (tally.rate(), tally.with_drain(&cache)?.rate());
            network.check(&engine.open_store()?)?;
            close(&cache)?;
            print(format_args!(
                "{rate:.0} actions a second, {drained:.0} with the last drain; the store is consistent"
            ))
        }
    }
}
