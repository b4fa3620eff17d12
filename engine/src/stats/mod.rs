//! A cache's figures.

mod calls;
mod histogram;
mod meter;
mod reports;

use std::time::Duration;

pub(crate) use calls::Calls;
pub use histogram::Histogram;
pub(crate) use histogram::Stopwatch;
pub(crate) use meter::Meter;
pub use reports::{About, Closed, Discarded};

use crate::{Medium, Policy, StoreMode};

/// A cache's figures. Counts start at 0 when it is opened. They are not all of the same instant.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// How the journal is written. This is never [`Medium::Auto`].
    pub medium: Medium,
    /// The policy.
    pub policy: Policy,
    /// How the store has been answering.
    pub store_mode: StoreMode,
    /// Why checkpointing is failing, if it is.
    pub failure: Option<String>,
    /// Why the last load has failed, until a call to the store succeeds. A volume has none.
    pub load_failure: Option<String>,
    /// Whether checkpointing is paused.
    pub paused: bool,
    /// Whether a dead letter has halted a queue.
    pub halted: bool,
    /// Whether the journal has failed, and refuses writes until it is reopened.
    pub journal_failed: bool,
    /// Why it has.
    pub journal_failure: Option<String>,
    /// Whether that is because its file has been moved, deleted or replaced. A restart would then not find
    /// the pending writes.
    pub journal_displaced: bool,
    /// Whether writes find no room in the journal, or a backlog older than the maximum lag.
    pub journal_full: bool,
    /// Whether the cache refuses every call: it is closed, or `failure` says what has stopped it.
    pub stopped: bool,

    /// The limit on `cached_bytes`.
    pub memory_bytes: u64,
    /// What the cached entries take, their overhead included.
    pub cached_bytes: u64,
    /// The cached values and absences.
    pub cached_entries: u64,
    /// The reads that DRAM answered.
    pub hits: u64,
    /// The reads that it did not.
    pub misses: u64,
    /// The keys loaded from the store.
    pub loads: u64,
    /// The entries that made room for others.
    pub evictions: u64,
    /// The figures of flash, if it has been given any. Its hits are among the `misses`.
    pub flash: Option<holdback_flash::FlashStats>,

    /// The writes and sessions accepted.
    pub writes: u64,
    /// Those that are in the journal and not yet in the store.
    pub pending_writes: u64,
    /// The keys that they touch. After a batch that left some, this may be too high by about a
    /// thousand for each core and queue.
    pub pending_keys: u64,
    /// About how long the oldest has been pending.
    pub oldest_pending: Option<Duration>,
    /// The writes a second that have reached the store, over about the last five seconds.
    pub drain_rate: f64,
    /// About how long the pending writes would take to reach the store, at its recent speed. `None`
    /// while they cannot, or before it has shown any.
    pub drain_time: Option<Duration>,
    /// The backlog of each queue. The first is the default one.
    pub queues: Vec<QueueStats>,
    /// How long a write that came now would be held, to keep writers at the store's speed.
    pub pacing: Duration,
    /// The time from the start or the [arrival](crate::Write::arrived) of a write, or from the start of a
    /// session's commit, until its caller had the answer.
    /// Under a write-back policy on pmem, one in 64 is timed.
    pub commit_latency: Histogram,
    /// The dead letters.
    pub dead_letters: u64,

    /// The journal's size.
    pub journal_bytes: u64,
    /// The part of it that holds records.
    pub journal_used_bytes: u64,
    /// When it would be full, if its use went on rising as in the last ten seconds.
    pub time_until_full: Option<Duration>,
    /// The sync groups made durable on an SSD.
    pub syncs: u64,
    /// The passes of compaction.
    pub compactions: u64,
    /// The batches that the store has committed.
    pub checkpoints: u64,
    /// The changes in them, before coalescing.
    pub checkpointed_changes: u64,
    /// Those in the latest batch.
    pub batch_changes: u64,
    /// The store calls that have failed.
    pub store_failures: u64,
    /// How long the store has taken over each batch or synchronous write.
    pub batch_latency: Histogram,
    /// The same for each load, of one key or several.
    pub load_latency: Histogram,
    /// For how long the oldest of the calls to the store has been under way.
    pub longest_store_call: Duration,

    /// The delivered records that could be sent again. They lie in the journal's free space. Those of
    /// earlier openings are kept too, but not counted.
    pub retained_bytes: u64,
    /// How far back they reach: a store that loses the commits of this long is healed.
    pub retained_time: Duration,
    /// Whether the store has gone back, and is being healed. What it lacks counts as pending.
    pub healing: bool,
    /// How often it has been.
    pub healings: u64,
    /// The writes and sessions that were sent again for that.
    pub healed_writes: u64,

    /// The calls to delete expired rows.
    pub sweeps: u64,
    /// The rows that they have deleted.
    pub swept_rows: u64,
    /// Those calls that have failed.
    pub sweep_failures: u64,
}

impl Stats {
    /// A call to the store that lasts this long is logged as stuck.
    #[doc(hidden)]
    pub const STUCK_CALL: Duration = Duration::from_secs(5);

    /// The failure that an operator should read first.
    #[doc(hidden)]
    pub fn gravest_failure(&self) -> Option<&str> {
        let ranked = [&self.journal_failure, &self.failure, &self.load_failure];
        ranked.into_iter().find_map(Option::as_deref)
    }
}

/// The figures of one queue or partition.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct QueueStats {
    /// Empty for the default queue, and `#0` to `#7` for the partitions.
    pub name: String,
    /// Its share of [`Stats::pending_writes`].
    pub pending_writes: u64,
    /// Whether its last attempt on the store has failed.
    pub failing: bool,
}
