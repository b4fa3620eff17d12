//! The figures of a running cache or volume, with its answers to "is it safe to stop?" and "why is it slow?".

mod bottleneck;
mod verdict;

use std::time::Duration;

use holdback::{About, FlashStats, Histogram, Stats};
use serde::{Deserialize, Serialize};

pub use bottleneck::Tone;
pub use verdict::Verdict;
pub(crate) use verdict::breakage;

use crate::control::pending::queue_name;
use crate::display;
use crate::subject::Host;

/// The figures at both ends of the last few seconds.
pub(crate) struct Window<'a> {
    pub before: &'a Stats,
    pub now: &'a Stats,
    pub length: Duration,
}

/// What `holdback status --json` prints. The names are those of [`Stats`].
/// A server of an earlier release lacks some.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub verdict: Verdict,
    pub headline: String,
    pub explanation: String,
    /// One sentence on what limits it now.
    pub bottleneck: String,
    pub bottleneck_tone: Tone,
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
    pub retained_bytes: u64,
    pub retained_seconds: f64,
    pub healing: bool,
    pub healings: u64,
    pub healed_writes: u64,
    pub sweeps: u64,
    pub swept_rows: u64,
    pub sweep_failures: u64,
    pub commit_latency_seconds: Latency,
    pub batch_latency_seconds: Latency,
    pub load_latency_seconds: Latency,
    pub longest_store_call_seconds: f64,
    pub batch_changes: u64,
    pub pacing_seconds: f64,
    pub journal_full: bool,
    pub time_until_full_seconds: Option<f64>,
    pub queues: Vec<Queue>,
    pub dropped_log_lines: u64,
    #[serde(flatten)]
    pub flash: Option<Flash>,
}

/// The names are those of [`FlashStats::named`].
#[derive(Serialize, Deserialize)]
pub struct Flash {
    pub flash_size_bytes: u64,
    pub flash_entries: u64,
    pub flash_hits: u64,
    pub flash_misses: u64,
    pub flash_admissions: u64,
    pub flash_refusals: u64,
    pub flash_admitted_bytes: u64,
    pub flash_written_bytes: u64,
    pub flash_errors: u64,
    pub flash_rebuilding: bool,
    pub flash_failed: bool,
    pub flash_failure: Option<String>,
}

impl From<&FlashStats> for Flash {
    fn from(stats: &FlashStats) -> Self {
        Self {
            flash_size_bytes: stats.size_bytes,
            flash_entries: stats.entries,
            flash_hits: stats.hits,
            flash_misses: stats.misses,
            flash_admissions: stats.admissions,
            flash_refusals: stats.refusals,
            flash_admitted_bytes: stats.admitted_bytes,
            flash_written_bytes: stats.written_bytes,
            flash_errors: stats.errors,
            flash_rebuilding: stats.rebuilding,
            flash_failed: stats.failure.is_some(),
            flash_failure: stats.failure.as_ref().map(display::one_line),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Queue {
    pub name: String,
    pub pending_writes: u64,
    pub failing: bool,
}

/// A summary of a [`Histogram`], in seconds. The percentiles are `None` until a call is timed.
#[derive(Default, Serialize, Deserialize)]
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

impl Status {
    pub(crate) fn new(about: &About, host: &Host, window: &Window<'_>) -> Self {
        let stats = window.now;
        let (verdict, headline, explanation) = verdict::judge(host, stats);
        let (bottleneck_tone, bottleneck) = bottleneck::find(window);
        let queues = stats.queues.iter().map(|queue| Queue {
            name: queue_name(&queue.name).into(),
            pending_writes: queue.pending_writes,
            failing: queue.failing,
        });
        Self {
            verdict,
            headline: headline.into(),
            explanation,
            bottleneck,
            bottleneck_tone,
            version: env!("CARGO_PKG_VERSION").into(),
            name: about.name.clone(),
            store: display::escaped(&about.store),
            medium: stats.medium.to_string(),
            policy: stats.policy.to_string(),
            store_mode: stats.store_mode.to_string(),
            failure: stats.gravest_failure().map(display::one_line),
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
            batch_latency_seconds: (&stats.batch_latency).into(),
            load_latency_seconds: (&stats.load_latency).into(),
            longest_store_call_seconds: stats.longest_store_call.as_secs_f64(),
            batch_changes: stats.batch_changes,
            pacing_seconds: stats.pacing.as_secs_f64(),
            journal_full: stats.journal_full,
            time_until_full_seconds: stats.time_until_full.map(|time| time.as_secs_f64()),
            queues: queues.collect(),
            dropped_log_lines: crate::log::dropped_lines(),
            flash: stats.flash.as_ref().map(Flash::from),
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
