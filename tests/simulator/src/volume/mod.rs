//! Runs a block volume on a simulated medium, clock and backing.
//!
//! A crash is audited twice. Without the host's journal, the image must be one that a power cut could
//! have left, or under `journaled` the end of a group. With it, no flushed write may be lost.
//! Rot must be reported or harmless, and a backing that works at all must drain the backlog.

mod backing;
mod history;
mod model;
pub mod timed;
mod world;

use std::sync::Arc;

use holdback::{Medium, Policy};

use crate::{Counts, Ledger, Violation};

/// Plays the history of each seed.
///
/// # Errors
/// The first broken promise.
pub fn explore(
    medium: Medium,
    policy: Policy,
    seeds: impl IntoIterator<Item = u64>,
) -> Result<Counts, Violation> {
    play(medium, policy, seeds, Ledger::default())
}

/// Plays one history, and prints each step.
///
/// # Errors
/// The first broken promise.
pub fn replay(medium: Medium, policy: Policy, seed: u64) -> Result<Counts, Violation> {
    let ledger = Ledger {
        is_traced: true,
        ..Ledger::default()
    };
    play(medium, policy, [seed], ledger)
}

fn play(
    medium: Medium,
    policy: Policy,
    seeds: impl IntoIterator<Item = u64>,
    ledger: Ledger,
) -> Result<Counts, Violation> {
    let ledger = Arc::new(ledger);
    for seed in seeds {
        ledger.guard(|| history::play(medium, policy, seed, &ledger));
        if let Some(message) = ledger.violation.lock().take() {
            let replay = format!("replay {medium} {seed} {policy}");
            return Err(Violation { message, replay });
        }
    }
    Ok(std::mem::take(&mut ledger.counts.lock()))
}
