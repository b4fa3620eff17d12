//! `holdback dead-letters`. It asks the server if one is running, and opens the journal otherwise.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use holdback::{Cache, Sequence};
use holdback_cli::display;
use holdback_cli::flags::{EngineFlags, units};
use serde::{Deserialize, Serialize};

use super::drain;
use crate::control::{Client, ControlFlags, Request, Sequences};
use crate::status::Letter;

#[derive(clap::Subcommand)]
pub enum DeadLetters {
    /// Print each one's sequence, state, key and reason
    List(Holder),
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
            return outcome.report();
        }
        let cache = self.holder.engine.open_existing()?;
        Discards::make(&cache, &sequences)?.report()?;
        if let Some(left) = drain::leftovers(&drain::close(&cache, self.drain_timeout)?) {
            tracing::warn!("{}", left.join("; "));
        }
        Ok(())
    }
}

/// What a `discard` has done. It cannot be undone, so a failure halfway must not hide the first half.
#[derive(Default, Serialize, Deserialize)]
pub struct Discards {
    /// Each letter, with the later writes that may have read it.
    done: Vec<(u64, Vec<u64>)>,
    failure: Option<String>,
}

impl Discards {
    pub fn make(cache: &Cache, sequences: &Sequences) -> Result<Self> {
        let mut discards = Self::default();
        for sequence in choose(cache, sequences)? {
            match cache.discard(sequence) {
                Ok(discarded) => {
                    let readers = discarded.readers.iter().map(|reader| reader.0);
                    discards.done.push((sequence.0, readers.collect()));
                }
                Err(error) => {
                    discards.failure = Some(format!("cannot discard {sequence}: {error}"));
                    break;
                }
            }
        }
        Ok(discards)
    }

    fn report(self) -> Result<()> {
        for (sequence, readers) in self.done {
            display::print(format_args!("discarded {sequence}"))?;
            if !readers.is_empty() {
                let readers = Vec::from_iter(readers.iter().map(u64::to_string)).join(" ");
                display::print(format_args!(
                    "  later writes that may have read it: {readers}"
                ))?;
            }
        }
        self.failure.map_or(Ok(()), |failure| bail!(failure))
    }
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

pub fn order_retries(cache: &Cache, chosen: &[Sequence]) -> holdback::Result<()> {
    chosen
        .iter()
        .try_for_each(|&sequence| match cache.retry_dead_letter(sequence) {
            // It waited behind an earlier one, and has followed that to the store.
            Err(holdback::Error::NoSuchLetter(_)) => Ok(()),
            ordered => ordered,
        })
}

/// Checks the whole choice, so that a typo changes nothing. The oldest comes first.
pub fn choose(cache: &Cache, sequences: &Sequences) -> Result<Vec<Sequence>> {
    let letters = cache.dead_letters();
    let mut chosen: Vec<_> = letters.iter().map(|letter| letter.sequence).collect();
    if let Some(sequences) = sequences {
        for &sequence in sequences {
            ensure!(
                chosen.binary_search(&Sequence(sequence)).is_ok(),
                "there is no dead letter {sequence}\nto see them: holdback dead-letters list"
            );
        }
        chosen.retain(|sequence| sequences.contains(&sequence.0));
    }
    Ok(chosen)
}
