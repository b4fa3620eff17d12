//! `holdback dead-letters`.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use holdback::{Cache, Sequence};
use holdback_cli::display;
use holdback_cli::flags::EngineFlags;

use super::drain::{self, Drain};

#[derive(clap::Subcommand)]
pub enum DeadLetters {
    /// Print each one's sequence, state, key and reason
    List(EngineFlags),
    /// Send dead letters to the store again
    Retry(Choice),
    /// Drop dead letters for good: these acknowledged writes are lost
    Discard(Choice),
}

#[derive(clap::Args)]
pub struct Choice {
    /// The dead letters, as `list` numbers them
    #[arg(value_name = "SEQUENCE", required_unless_present = "all")]
    sequences: Vec<u64>,
    /// Every dead letter
    #[arg(long, conflicts_with = "sequences")]
    all: bool,
    #[command(flatten)]
    drain: Drain,
}

impl DeadLetters {
    pub fn run(self) -> Result<()> {
        match self {
            Self::List(engine) => list(engine),
            Self::Retry(choice) => retry(choice),
            Self::Discard(choice) => discard(choice),
        }
    }
}

fn list(engine: EngineFlags) -> Result<()> {
    let cache = engine.open_existing()?;
    let letters = cache.dead_letters();
    cache.close(Duration::ZERO)?;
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
        let (sequence, reason) = (letter.sequence.0, display::escaped(letter.reason));
        display::print(format_args!("{sequence}\t{state}\t{key}\t{reason}"))?;
    }
    Ok(())
}

fn retry(choice: Choice) -> Result<()> {
    let timeout = choice.drain.drain_timeout;
    let (cache, chosen) = choice.open()?;
    let others = cache.dead_letters().len().saturating_sub(chosen.len()) as u64;
    for &sequence in &chosen {
        cache.retry_dead_letter(sequence)?;
    }
    let closed = cache.close(timeout)?;
    if (closed.pending_writes > 0 || closed.dead_letters > others)
        && let Some(left) = drain::leftovers(&closed)
    {
        bail!("after the retry: {}", left.join("\n"));
    }
    let letters = display::count(chosen.len() as u64, "dead letter");
    display::print(format_args!("delivered {letters}"))
}

fn discard(choice: Choice) -> Result<()> {
    let timeout = choice.drain.drain_timeout;
    let (cache, chosen) = choice.open()?;
    for sequence in chosen {
        cache.discard_dead_letter(sequence)?;
        display::print(format_args!("discarded {}", sequence.0))?;
    }
    if let Some(left) = drain::leftovers(&cache.close(timeout)?) {
        tracing::warn!("{}", left.join("; "));
    }
    Ok(())
}

impl Choice {
    /// Opens the cache and checks the whole choice, so that a typo changes nothing.
    fn open(self) -> Result<(Cache, Vec<Sequence>)> {
        let cache = self.drain.engine.open_existing()?;
        let letters = cache.dead_letters();
        let mut chosen: Vec<_> = letters.iter().map(|letter| letter.sequence).collect();
        for &sequence in &self.sequences {
            ensure!(
                chosen.contains(&Sequence(sequence)),
                "there is no dead letter {sequence}\nto see them: holdback dead-letters list"
            );
        }
        chosen.retain(|sequence| self.all || self.sequences.contains(&sequence.0));
        Ok((cache, chosen))
    }
}
