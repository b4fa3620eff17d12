//! The `tpcc` program.

use std::fs::File;
use std::io::Write;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::Parser;
use holdback_benches::database::Database;
use holdback_benches::drive::{close, run_for};
use holdback_benches::tpcc::{self, Scale, Terminal};
use holdback_cli::display::print;
use holdback_cli::flags::{EngineFlags, units};

const MEMORY_PER_WAREHOUSE: u64 = 256 << 20;

/// An order-entry application derived from TPC-C. Its figures are not TPC results.
#[derive(Parser)]
enum Command {
    /// Create and fill the tables
    Load {
        #[command(flatten)]
        scale: Scale,
        #[command(flatten)]
        engine: EngineFlags,
    },
    /// Run transactions for a while; --memory defaults to 256M a warehouse
    Run(Run),
    /// Check the consistency conditions in the database alone
    Check(EngineFlags),
}

#[derive(clap::Args)]
struct Run {
    /// For how long
    #[arg(long, default_value = "10", value_parser = units::positive_duration)]
    seconds: Duration,
    /// How many terminals enter them [default: two a warehouse]
    #[arg(long)]
    threads: Option<NonZeroUsize>,
    /// Use the database alone; drain the journal first
    #[arg(long)]
    direct: bool,
    /// Start with an empty cache
    #[arg(long)]
    cold: bool,
    /// Append the warehouse, district and number of each acknowledged order to this file
    #[arg(long, value_name = "FILE")]
    receipts: Option<PathBuf>,
    #[command(flatten)]
    engine: EngineFlags,
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Load { scale, engine } => {
            tpcc::load(&mut Database::connect(&engine)?, scale)?;
            print("loaded")
        }
        Command::Run(run) => run.run(),
        Command::Check(engine) => {
            tpcc::check(&mut Database::connect(&engine)?)?;
            print("the database is consistent")
        }
    }
}

impl Run {
    fn run(mut self) -> Result<()> {
        let mut database = Database::connect(&self.engine)?;
        let warehouses = Scale::of(&mut database)?.warehouses as usize;
        (self.engine.memory).get_or_insert(warehouses as u64 * MEMORY_PER_WAREHOUSE);
        let cache = (!self.direct).then(|| self.engine.open()).transpose()?;
        if let Some(cache) = cache.as_ref().filter(|_| !self.cold) {
            tpcc::warm(cache, &mut database)?;
        }
        let append = |path| File::options().create(true).append(true).open(path);
        let receipts = self.receipts.map(append).transpose()?;
        let threads = self.threads.map_or(2 * warehouses, NonZeroUsize::get);
        let mut terminals = Terminal::open_all(&self.engine, cache.as_ref(), threads)?;

        let tally = run_for(self.seconds, &mut terminals, |terminal| {
            if let (Some([w, d, o]), Some(mut file)) = (terminal.step()?, receipts.as_ref()) {
                file.write_all(format!("{w} {d} {o}\n").as_bytes())?;
            }
            Ok(())
        })?;
        let orders: u64 = terminals.iter().map(|terminal| terminal.orders).sum();
        let rate = tally.rate();
        print(format_args!(
            "{rate:.0} transactions a second, {orders} new orders"
        ))?;
        if let Some(cache) = cache {
            let rate = tally.with_drain(&cache)?.rate();
            print(format_args!("{rate:.0} a second with the last drain"))?;
            close(&cache)?;
        }
        Ok(())
    }
}
