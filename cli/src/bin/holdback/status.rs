//! A running server's figures, and its answer to "is it safe to stop?".

use std::sync::{Arc, OnceLock};
use std::time::{Duration, UNIX_EPOCH};

use holdback::{DeadLetter, Histogram, Medium, Stats};
use holdback_cli::display::{self, count};
use serde::{Deserialize, Serialize};

/// What a server knows of itself, besides the figures of its cache.
#[derive(Clone)]
pub struct Identity {
    pub name: String,
    /// The store's description, which holds no password.
    pub store: String,
    pub drain_timeout: Duration,
    /// Which of its threads has failed, and why.
    pub failure: Arc<OnceLock<String>>,
}

/// What `holdback status --json` prints. The names are those of [`Stats`].
#[derive(Serialize, Deserialize)]
pub struct Status {
    pub verdict: Verdict,
    pub headline: String,
    pub explanation: String,
    pub version: String,
    pub name: String,
    pub store: String,
    pub medium: String,
    pub policy: String,
    pub store_mode: String,
    pub failure: Option<String>,
    /// One of `running`, `retrying`, `healing`, `paused`, `halted` and `stopped`.
    pub checkpointing: String,
    pub paused: bool,
    pub halted: bool,
    pub journal_failed: bool,
    pub stopped: bool,
    pub pending_writes: u64,
    pub pending_keys: u64,
    pub oldest_pending_seconds: Option<f64>,
    pub drain_rate: f64,
    pub drain_time_seconds: Option<f64>,
    pub dead_letters: u64,
    pub journal_bytes: u64,
    pub journal_used_bytes: u64,
    pub memory_bytes: u64,
    pub cached_bytes: u64,
    pub cached_entries: u64,
    pub hits: u64,
    pub misses: u64,
    pub writes: u64,
    pub loads: u64,
    pub evictions: u64,
    pub syncs: u64,
    pub compactions: u64,
    pub checkpoints: u64,
    pub checkpointed_changes: u64,
    pub store_failures: u64,
    // A server of an earlier release lacks these.
    #[serde(default)]
    pub retained_bytes: u64,
    #[serde(default)]
    pub retained_seconds: f64,
    #[serde(default)]
    pub healing: bool,
    #[serde(default)]
    pub healings: u64,
    #[serde(default)]
    pub healed_writes: u64,
    #[serde(default)]
    pub sweeps: u64,
    #[serde(default)]
    pub swept_rows: u64,
    #[serde(default)]
    pub sweep_failures: u64,
    pub commit_latency_seconds: Latency,
}

/// A summary of a [`Histogram`], in seconds. The percentiles are `None` until a call is timed.
#[derive(Serialize, Deserialize)]
pub struct Latency {
    pub count: u64,
    pub sum: f64,
    pub p50: Option<f64>,
    pub p99: Option<f64>,
    pub p999: Option<f64>,
}

impl From<&Histogram> for Latency {
    fn from(histogram: &Histogram) -> Self {
        let quantile = |share| histogram.quantile(share).map(|time| time.as_secs_f64());
        Self {
            count: histogram.count(),
            sum: histogram.sum().as_secs_f64(),
            p50: quantile(0.5),
            p99: quantile(0.99),
            p999: quantile(0.999),
        }
    }
}

/// What a stop would leave behind. None of them loses a write.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    /// The store has every write.
    Drained,
    /// A stop should deliver what is pending.
    Draining,
    /// Some writes may stay in the journal alone.
    KeepJournal,
    /// It takes no more writes.
    Broken,
}

impl Status {
    pub fn new(identity: &Identity, stats: &Stats) -> Self {
        let (verdict, explanation) = judge(identity, stats);
        let headline = match verdict {
            Verdict::Drained | Verdict::Draining => "Safe to stop",
            Verdict::KeepJournal => "Safe to stop, but keep the journal",
            Verdict::Broken => "Restart it, and keep the journal",
        };
        Self {
            verdict,
            headline: headline.into(),
            explanation,
            version: env!("CARGO_PKG_VERSION").into(),
            name: identity.name.clone(),
            store: identity.store.clone(),
            medium: stats.medium.to_string(),
            policy: stats.policy.to_string(),
            store_mode: stats.store_mode.to_string(),
            failure: stats.failure.as_ref().map(display::escaped),
            checkpointing: checkpointing(stats).into(),
            paused: stats.paused,
            halted: stats.halted,
            journal_failed: stats.journal_failed,
            stopped: stats.stopped,
            pending_writes: stats.pending_writes,
            pending_keys: stats.pending_keys,
            oldest_pending_seconds: stats.oldest_pending.map(|age| age.as_secs_f64()),
            drain_rate: stats.drain_rate,
            drain_time_seconds: stats.drain_time.map(|time| time.as_secs_f64()),
            dead_letters: stats.dead_letters,
            journal_bytes: stats.journal_bytes,
            journal_used_bytes: stats.journal_used_bytes,
            memory_bytes: stats.memory_bytes,
            cached_bytes: stats.cached_bytes,
            cached_entries: stats.cached_entries,
            hits: stats.hits,
            misses: stats.misses,
            writes: stats.writes,
            loads: stats.loads,
            evictions: stats.evictions,
            syncs: stats.syncs,
            compactions: stats.compactions,
            checkpoints: stats.checkpoints,
            checkpointed_changes: stats.checkpointed_changes,
            store_failures: stats.store_failures,
            retained_bytes: stats.retained_bytes,
            retained_seconds: stats.retained_time.as_secs_f64(),
            healing: stats.healing,
            healings: stats.healings,
            healed_writes: stats.healed_writes,
            sweeps: stats.sweeps,
            swept_rows: stats.swept_rows,
            sweep_failures: stats.sweep_failures,
            commit_latency_seconds: (&stats.commit_latency).into(),
        }
    }
}

fn checkpointing(stats: &Stats) -> &'static str {
    let states = [
        (stats.stopped, "stopped"),
        (stats.halted, "halted"),
        (stats.paused, "paused"),
        (stats.failure.is_some(), "retrying"),
        (stats.healing, "healing"),
    ];
    let state = states.into_iter().find(|(applies, _)| *applies);
    state.map_or("running", |(_, word)| word)
}

/// Why the server takes no more writes, if it does not.
pub fn breakage(identity: &Identity, stats: &Stats) -> Option<String> {
    if let Some(failure) = identity.failure.get() {
        Some(format!("The server is stopping, since {failure}."))
    } else if stats.journal_failed {
        Some("The journal has failed, and refuses writes.".into())
    } else if stats.stopped {
        Some("The cache has stopped.".into())
    } else {
        None
    }
}

fn judge(identity: &Identity, stats: &Stats) -> (Verdict, String) {
    let drain_timeout = identity.drain_timeout;
    if let Some(breakage) = breakage(identity, stats) {
        let explanation = match (stats.stopped, stats.pending_writes) {
            (true, 0) => format!("{breakage} Its failure says why."),
            (true, writes) => format!(
                "{breakage} The journal has the only copy of {}.",
                count(writes, "pending write")
            ),
            (false, _) => format!("{breakage} Acknowledged writes are safe."),
        };
        return (Verdict::Broken, explanation);
    }
    let pending = count(stats.pending_writes, "pending write");
    let limit = display::duration(drain_timeout);
    let obstacle = match stats.drain_time {
        _ if stats.pending_writes == 0 => None,
        _ if stats.healing => Some("The store has gone back".into()),
        _ if stats.failure.is_some() => Some("The store is failing".into()),
        _ if stats.halted => Some("A dead letter has halted the queue".into()),
        _ if stats.paused => Some("Checkpointing is paused".into()),
        Some(time) if time > drain_timeout => Some(format!(
            "Draining takes about {} and a stop waits for {limit}",
            display::duration(time)
        )),
        _ => None,
    };

    let mut kept = Vec::new();
    kept.extend(
        obstacle.map(|why| format!("{why}, so the journal has the only copy of {pending}.")),
    );
    if stats.dead_letters > 0 {
        let letters = count(stats.dead_letters, "dead letter");
        kept.push(format!(
            "The journal holds {letters} that the store rejected."
        ));
    }
    if !kept.is_empty() {
        if stats.medium == Medium::Emulated {
            kept.push("It is on emulated pmem, which survives no power cut.".into());
        }
        return (Verdict::KeepJournal, kept.join(" "));
    }
    if stats.pending_writes == 0 {
        return (Verdict::Drained, "Every write is in the store.".into());
    }
    let time = match stats.drain_time {
        Some(time) if time.as_secs() == 0 => "in under a second".into(),
        Some(time) => format!("in about {}", display::duration(time)),
        None => format!("for up to {limit}"),
    };
    let explanation = format!("A stop first delivers {pending}, {time}.");
    (Verdict::Draining, explanation)
}

/// A dead letter as it is shown. The key and the reason are escaped.
#[derive(Serialize, Deserialize)]
pub struct Letter {
    pub sequence: u64,
    pub halts_queue: bool,
    pub key: Option<String>,
    pub reason: String,
    pub committed_unix_seconds: u64,
}

impl From<DeadLetter> for Letter {
    fn from(letter: DeadLetter) -> Self {
        let committed = letter.committed.duration_since(UNIX_EPOCH);
        Self {
            sequence: letter.sequence.0,
            halts_queue: letter.halts_queue,
            key: letter.key.map(|key| key.to_string()),
            reason: display::escaped(letter.reason),
            committed_unix_seconds: committed.unwrap_or_default().as_secs(),
        }
    }
}
