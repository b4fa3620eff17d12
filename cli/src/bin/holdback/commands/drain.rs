//! `holdback drain`.

use std::time::Duration;

use anyhow::{Result, bail};
use holdback::Closed;
use holdback_cli::display;
use holdback_cli::flags::{EngineFlags, units};

#[derive(clap::Args)]
pub struct Drain {
    /// How long to keep delivering pending writes
    #[arg(long, value_name = "TIME", default_value = "1min", value_parser = units::duration)]
    pub drain_timeout: Duration,
    #[command(flatten)]
    pub engine: EngineFlags,
}

impl Drain {
    pub fn run(self) -> Result<()> {
        let cache = self.engine.open_existing()?;
        let pending = display::count(cache.stats().pending_writes, "pending write");
        tracing::info!("draining {pending}");
        match leftovers(&cache.close(self.drain_timeout)?) {
            Some(left) => bail!("{}", left.join("\n")),
            None => display::print("every write is in the store"),
        }
    }
}

/// What did not reach the store, why, and what to do about it.
pub fn leftovers(closed: &Closed) -> Option<Vec<String>> {
    let mut left = Vec::new();
    if closed.pending_writes > 0 {
        let writes = display::count(closed.pending_writes, "write");
        left.push(format!("{writes} still pending, and safe in the journal"));
        left.extend(closed.cause.iter().map(display::escaped));
        left.push("to go on: holdback drain, with the same journal and store".into());
    }
    if closed.dead_letters > 0 {
        let letters = display::count(closed.dead_letters, "dead letter");
        left.push(format!("{letters} in the journal, rejected by the store"));
        left.push("to see why: holdback dead-letters list".into());
    }
    (!left.is_empty()).then_some(left)
}
