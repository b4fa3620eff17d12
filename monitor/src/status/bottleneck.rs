//! One sentence on what limits a cache or a volume now.

use std::time::Duration;

use holdback::{Histogram, Policy, Stats};
use serde::{Deserialize, Serialize};

use super::Window;
use crate::display::{duration, number};

/// A shorter wait is lost among the others of a write.
const NOTABLE_PACING: Duration = Duration::from_millis(1);
/// Callers who together wait for less than this share of one thread's time are not held up.
const NOTABLE_SHARE: f64 = 0.25;

/// How much it hurts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Tone {
    /// Callers get all that the machine gives.
    #[default]
    Good,
    /// Callers are slowed, or will be.
    Warn,
    /// Callers wait or fail.
    Bad,
}

pub(super) fn find(window: &Window<'_>) -> (Tone, String) {
    let stats = window.now;
    if stats.stopped || stats.journal_failed {
        return (Tone::Bad, "It refuses every write.".into());
    }
    let filling = stats.time_until_full.map_or(String::new(), |time| {
        format!(", and the journal will be full in about {}", duration(time))
    });
    let rate = number(stats.drain_rate.round() as u64);
    let limit = match is_store_idle(window) {
        true => format!(
            "drain sends only {rate} writes a second to a mostly idle store, as under max-rate"
        ),
        false => format!("store takes only {rate} writes a second"),
    };
    match obstacle(stats) {
        Some((_, why)) if stats.journal_full => (
            Tone::Bad,
            format!("Writes find no room in the journal, because {why}."),
        ),
        Some((tone, why)) => (
            tone,
            format!("{}{}{filling}.", why[..1].to_uppercase(), &why[1..]),
        ),
        None if stats.journal_full => (
            Tone::Bad,
            format!("Writes find no room in the journal, because the {limit}."),
        ),
        None if stats.pacing >= NOTABLE_PACING => (
            Tone::Warn,
            format!(
                "The {limit}, so each write is held for about {} to match.",
                duration(stats.pacing)
            ),
        ),
        None if !filling.is_empty() && is_falling_behind(window) => (
            Tone::Warn,
            format!("Writes come faster than they leave: the {limit}{filling}."),
        ),
        None => (Tone::Good, busiest(window)),
    }
}

/// What keeps the store from its work.
fn obstacle(stats: &Stats) -> Option<(Tone, String)> {
    let (tone, why) = if stats.longest_store_call >= Stats::STUCK_CALL {
        let time = duration(stats.longest_store_call);
        return Some((
            Tone::Bad,
            format!("a call to the store has not returned for {time}"),
        ));
    } else if stats.failure.is_some() {
        (Tone::Bad, "the store is failing")
    } else if stats.load_failure.is_some() {
        (Tone::Bad, "the store cannot be read, so misses fail")
    } else if stats.healing {
        (Tone::Bad, "the store has gone back and is being healed")
    } else if stats.halted {
        (Tone::Bad, "a dead letter has halted a queue")
    } else if stats.paused {
        (Tone::Warn, "checkpointing is paused")
    } else {
        return None;
    };
    Some((tone, why.into()))
}

/// Whether batches have ended, and together taken little of the window.
fn is_store_idle(
    Window {
        before,
        now,
        length,
    }: &Window<'_>,
) -> bool {
    let busy = (now.batch_latency.sum()).saturating_sub(before.batch_latency.sum());
    now.checkpoints > before.checkpoints
        && busy + now.longest_store_call < length.mul_f64(NOTABLE_SHARE)
}

/// A backlog also grows while its first batch is not yet due.
fn is_falling_behind(Window { before, now, .. }: &Window<'_>) -> bool {
    now.checkpoints > before.checkpoints
        && now.pending_writes > before.pending_writes
        && now.drain_time > Some(Duration::from_secs(2))
}

/// The mean of the calls in the window.
fn mean(before: &Histogram, now: &Histogram) -> Duration {
    let calls = now.count().saturating_sub(before.count()).max(1);
    now.sum().saturating_sub(before.sum()).div_f64(calls as f64)
}

/// Where callers have spent most of their time, if that is much.
fn busiest(
    Window {
        before,
        now,
        length,
    }: &Window<'_>,
) -> String {
    let write = mean(&before.commit_latency, &now.commit_latency);
    let writing = write.mul_f64(now.writes.saturating_sub(before.writes) as f64);
    let loading = (now.load_latency.sum()).saturating_sub(before.load_latency.sum());
    if writing.max(loading) <= length.mul_f64(NOTABLE_SHARE) {
        return "Nothing holds it up.".into();
    } else if writing >= loading {
        let place = if matches!(now.policy, Policy::WriteThrough | Policy::WriteAround) {
            "store"
        } else {
            "journal"
        };
        return format!(
            "Callers wait mostly for the {place}: a write takes about {}.",
            duration(write)
        );
    }
    let (hits, misses) = (
        now.hits.saturating_sub(before.hits),
        now.misses.saturating_sub(before.misses),
    );
    format!(
        "Callers wait mostly for the store: {:.0}% of reads miss, and a load takes about {}.",
        100.0 * misses as f64 / (hits + misses).max(1) as f64,
        duration(mean(&before.load_latency, &now.load_latency))
    )
}
