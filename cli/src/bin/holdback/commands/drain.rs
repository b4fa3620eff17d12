//! `holdback drain`.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Result, bail};
use holdback::{Cache, Closed, offline};
use holdback_cli::flags::{EngineFlags, units};
use holdback_cli::{display, progress};

use crate::settings::ConfigFlag;

const REDRAW: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Drain {
    /// How long to keep delivering pending writes
    #[arg(long, value_name = "TIME", default_value = "1min", value_parser = units::duration)]
    drain_timeout: Duration,
    /// Also deliver the writes that no consistency point follows
    #[arg(long, conflicts_with = "consistency_points")]
    past_last_point: bool,
    #[command(flatten)]
    _config: ConfigFlag,
    #[command(flatten)]
    engine: EngineFlags,
}

impl Drain {
    pub fn run(mut self) -> Result<()> {
        if self.past_last_point {
            self.engine.consistency_points = Some(false);
        }
        let journal = self.engine.journal();
        let cache = self.engine.open_existing()?;
        let pending = cache.stats().pending_writes;
        tracing::info!("draining {}", display::count(pending, "pending write"));
        let closed = close_from(pending, &cache, self.drain_timeout)?;
        drop(cache);
        let Some(mut left) = leftovers(&closed) else {
            return display::print("every write is in the store");
        };
        let has_points = || offline::inspect(&journal).is_ok_and(|now| now.consistency_points);
        if closed.pending_writes > 0 && has_points() {
            left.push("to go past the last consistency point too: --past-last-point".into());
        }
        bail!("{}", left.join("\n"))
    }
}

/// [`Cache::close`], with a progress bar on a terminal.
pub fn close(cache: &Cache, timeout: Duration) -> holdback::Result<Closed> {
    close_from(cache.stats().pending_writes, cache, timeout)
}

fn close_from(total: u64, cache: &Cache, timeout: Duration) -> holdback::Result<Closed> {
    let bar = progress::bar("draining", "{human_pos} of {human_len} writes{msg}", total);
    let (closing, closed) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        // At a limit on threads, the bar stands still.
        let _ = std::thread::Builder::new().spawn_scoped(scope, move || {
            while !bar.is_hidden() && closed.recv_timeout(REDRAW) == Err(RecvTimeoutError::Timeout)
            {
                let stats = cache.stats();
                bar.set_position(total.saturating_sub(stats.pending_writes));
                bar.set_message(match (stats.failure, stats.drain_time) {
                    (Some(_), _) => ", and the store is failing".into(),
                    (_, Some(time)) => format!(", {} left", display::duration(time)),
                    _ => String::new(),
                });
            }
        });
        let _closing = closing;
        cache.close(timeout)
    })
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
