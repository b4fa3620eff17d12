//! Runs a block volume on a simulated medium, clock and backing.
//!
//! A crash is audited twice. Without the host's journal, the image must be one that a power cut could
//! have left, or under `journaled` the end of a group. With it, no flushed write may be lost.

mod backing;
mod history;
mod model;
mod world;

use std::ops::Range;
use std::sync::Arc;

use holdback::{Medium, Policy};

use crate::{Counts, Ledger};

/// Plays the history of each seed.
///
/// # Errors
/// The first broken promise, and its seed.
pub fn explore(medium: Medium, policy: Policy, seeds: Range<u64>) -> Result<Counts, String> {
    let ledger = Arc::new(Ledger::default());
    for seed in seeds {
        ledger.guard(|| history::play(medium, policy, seed, &ledger));
        if let Some(message) = ledger.violation.lock().take() {
            return Err(format!("{message}: {policy} on {medium}, seed {seed}"));
        }
    }
    Ok(std::mem::take(&mut ledger.counts.lock()))
}
