//! `holdback dead-letters`. It asks the server if one is running, and opens the journal otherwise.

use std::time::Duration;

use anyhow::{Result, bail};
use holdback::Cache;
use holdback_cli::display::{self, escaped, print};
use holdback_cli::flags::{EngineFlags, units};
use holdback_monitor::control::letters::{self, Discards, Letter, Whole, choose, order_retries};
use holdback_monitor::control::text::Text;
use holdback_monitor::control::{Client, Request, Sequences};

use super::drain;
use crate::control::ControlFlags;

#[derive(clap::Subcommand)]
pub enum DeadLetters {
    /// Print each one's sequence, state, key and reason
    List(Holder),
    /// Print what dead letters would do: their values, statements and parameters
    Show(Show),
    /// Send dead letters to the store again
    Retry(Choice),
    /// Drop dead letters for good: these acknowledged writes are lost. Names the later writes that may have read them
    Discard(Choice),
}

/// The server or the journal that has them.
#[derive(clap::Args)]
pub struct Holder {
    #[command(flatten)]
    control: ControlFlags,
    #[command(flatten)]
    engine: EngineFlags,
}

#[derive(clap::Args)]
pub struct Show {
    /// The dead letters, as `list` numbers them [default: all]
    #[arg(value_name = "SEQUENCE")]
    sequences: Vec<u64>,
    /// Export them, as a JSON object on each line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    holder: Holder,
}

#[derive(clap::Args)]
pub struct Choice {
    /// The dead letters, as `list` numbers them
    #[arg(value_name = "SEQUENCE", required_unless_present = "all")]
    sequences: Vec<u64>,
    /// Every dead letter
    #[arg(long, conflicts_with = "sequences")]
    all: bool,
    /// How long to keep delivering pending writes
    #[arg(long, value_name = "TIME", default_value = "1min", value_parser = units::duration)]
    drain_timeout: Duration,
    #[command(flatten)]
    holder: Holder,
}

impl DeadLetters {
    pub fn run(self) -> Result<()> {
        match self {
            Self::List(holder) => holder.list(),
            Self::Show(show) => show.run(),
            Self::Retry(choice) => choice.retry(),
            Self::Discard(choice) => choice.discard(),
        }
    }
}

impl Holder {
    fn server(&self) -> Result<Option<Client>> {
        Client::connect(&self.control.path(&self.engine))
    }

    fn list(self) -> Result<()> {
        let letters: Vec<Letter> = match self.server()? {
            Some(server) => server.ask(&Request::DeadLetters)?,
            None => {
                let cache = self.engine.open_existing()?;
                let letters = cache.dead_letters();
                cache.close(Duration::ZERO)?;
                letters.into_iter().map(Letter::from).collect()
            }
        };
        if letters.is_empty() {
            tracing::info!("there are no dead letters");
        }
        for letter in letters {
            let state = if letter.halts_queue {
                "halting"
            } else {
                "set-aside"
            };
            let key = letter.key.map_or("-".into(), |key| format!("\"{key}\""));
            let (sequence, reason) = (letter.sequence, letter.reason);
            display::print(format_args!("{sequence}\t{state}\t{key}\t{reason}"))?;
        }
        Ok(())
    }
}

impl Show {
    fn run(self) -> Result<()> {
        let sequences = Some(self.sequences).filter(|chosen| !chosen.is_empty());
        let show = |letter: &Whole| match self.json {
            true => print(serde_json::to_string(letter)?),
            false => print_whole(letter),
        };
        if let Some(server) = self.holder.server()? {
            let show_all = |page: Vec<Whole>| page.iter().try_for_each(show).map(|()| true);
            return server.list(&Request::Show(sequences), show_all);
        }
        let cache = self.holder.engine.open_existing()?;
        cache.pause();
        letters::read(&cache, &sequences)?.try_for_each(|letter| show(&letter?))
    }
}

fn print_whole(letter: &Whole) -> Result<()> {
    let committed = std::time::UNIX_EPOCH + Duration::from_secs(letter.committed_unix_seconds);
    print(format_args!(
        "dead letter {}, written {} to the queue {}{}\n  reason: {}",
        letter.sequence,
        humantime::format_rfc3339_seconds(committed),
        escaped(&letter.queue),
        if letter.halts_queue {
            ", which it halts"
        } else {
            ""
        },
        escaped(&letter.reason)
    ))?;
    for change in &letter.changes {
        let statement = change.statement.clone().map(Text::Plain);
        let texts = [&change.key, &change.value, &statement]
            .into_iter()
            .flatten();
        let mut words: Vec<_> = texts.map(Text::to_string).collect();
        words.extend(
            change
                .flags
                .filter(|flags| *flags != 0)
                .map(|it| format!("flags={it}")),
        );
        words.extend(change.expires_at.map(|at| format!("expires_at={at}")));
        words.extend(change.parameters.iter().flatten().map(escaped));
        print(format_args!(
            "  {} {}",
            escaped(&change.kind),
            words.join(" ")
        ))?;
    }
    Ok(())
}

impl Choice {
    fn retry(self) -> Result<()> {
        let (sequences, timeout) = ((!self.all).then_some(self.sequences), self.drain_timeout);
        let delivered = match self.holder.server()? {
            Some(server) => server.ask(&Request::Retry(sequences, timeout))?,
            None => retry_and_close(&self.holder.engine.open_existing()?, &sequences, timeout)?,
        };
        let letters = display::count(delivered, "dead letter");
        display::print(format_args!("delivered {letters}"))
    }

    fn discard(self) -> Result<()> {
        let sequences = (!self.all).then_some(self.sequences);
        if let Some(server) = self.holder.server()? {
            let outcome: Discards = server.ask(&Request::Discard(sequences))?;
            return report(outcome);
        }
        let cache = self.holder.engine.open_existing()?;
        report(Discards::make(&cache, &sequences)?)?;
        if let Some(left) = drain::leftovers(&drain::close(&cache, self.drain_timeout)?) {
            tracing::warn!("{}", left.join("; "));
        }
        Ok(())
    }
}

fn report(discards: Discards) -> Result<()> {
    for (sequence, readers) in discards.done {
        display::print(format_args!("discarded {sequence}"))?;
        if !readers.is_empty() {
            let readers = Vec::from_iter(readers.iter().map(u64::to_string)).join(" ");
            display::print(format_args!(
                "  later writes that may have read it: {readers}"
            ))?;
        }
    }
    discards.failure.map_or(Ok(()), |failure| bail!(failure))
}

fn retry_and_close(cache: &Cache, sequences: &Sequences, timeout: Duration) -> Result<u64> {
    let chosen = choose(cache, sequences)?;
    let others = cache.dead_letters().len().saturating_sub(chosen.len()) as u64;
    order_retries(cache, &chosen)?;
    let closed = drain::close(cache, timeout)?;
    if (closed.pending_writes > 0 || closed.dead_letters > others)
        && let Some(left) = drain::leftovers(&closed)
    {
        bail!("after the retry: {}", left.join("\n"));
    }
    Ok(chosen.len() as u64)
}
