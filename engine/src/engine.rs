//! The parts of an open cache, which its handles and its threads share.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use holdback_journal::Journal;
use holdback_journal::sync::{Mutex, RwLockWriteGuard};

use crate::checkpoint::{Board, Checkpointer};
use crate::index::{Cell, Shard, Shards};
use crate::options::Options;
use crate::record::QueueId;
use crate::remote::Link;
use crate::runtime::{Moment, Pool, Runtime};
use crate::stats::Stopwatch;
use crate::{Error, JournalError, Queue, Result, Sequence};

/// Locks are taken in this order: the checkpointer, an edit of the journal, shards by index, and
/// then any one other.
pub(crate) struct Engine {
    pub path: Arc<Path>,
    pub options: Arc<Options>,
    pub runtime: Runtime,
    pub journal: Journal,
    pub shards: Shards,
    pub link: Link,
    pub board: Board,
    pub checkpointer: Mutex<Checkpointer>,
    pub pools: Pools,
    /// Where writes go that name no queue.
    pub default_queues: Vec<QueueId>,
    /// What parked writes hold.
    pub parked_bytes: AtomicUsize,
    /// The clears that wait for leases to end. Meanwhile no session takes its first.
    pub waiting_clears: AtomicUsize,
    pub tokens: AtomicU64,
    pub commits: Stopwatch,
}

/// Apart, so that slow work of one kind leaves threads for the others.
pub(crate) struct Pools {
    /// The checkpointer, and the journal's syncers.
    pub loops: Pool,
    /// The checkpointer's store calls.
    pub jobs: Pool,
    pub loads: Pool,
    pub writes: Pool,
}

impl Pools {
    pub fn new(runtime: &Runtime) -> Self {
        let pool = |name, most| Pool::new(name, if runtime.has_threads() { most } else { 0 });
        Self {
            loops: pool("holdback", 3),
            jobs: pool("holdback-store", 64),
            loads: pool("holdback-load", 32),
            writes: pool("holdback-write", 32),
        }
    }
}

pub(crate) type Locked<'a> = RwLockWriteGuard<'a, Shard>;

impl Engine {
    /// Locks a shard, and publishes what has become durable in it.
    #[inline]
    pub fn lock<'a>(&self, cell: &'a Cell) -> Locked<'a> {
        let mut shard = cell.shard.write();
        shard.publish_durable(|| self.journal.durable());
        shard
    }

    #[inline]
    pub fn lock_key(&self, key: &[u8]) -> Locked<'_> {
        self.lock(self.shards.of(key))
    }

    /// The sessions that were pending at the start, or have been journaled since.
    pub fn records(&self) -> u64 {
        self.shards
            .iter()
            .map(|cell| cell.shard.read())
            .map(|shard| shard.records + shard.recovered)
            .sum()
    }

    pub fn invalidate_all(&self) {
        self.shards
            .iter()
            .for_each(|cell| self.lock(cell).invalidate_all());
    }

    /// When a call that starts now must stop waiting.
    pub fn deadline(&self) -> Moment {
        self.runtime.after(self.options.timeout)
    }

    /// A number that this cache gives out once. Later ones are higher.
    pub fn token(&self) -> u64 {
        self.tokens.fetch_add(1, Relaxed)
    }

    /// Returns once every record up to `sequence` is durable.
    #[inline]
    pub fn wait_durable(&self, sequence: Sequence) -> Result<()> {
        self.journal
            .wait(sequence)
            .map_err(|cause| self.journal_error(cause))
    }

    pub fn journal_error(&self, cause: JournalError) -> Error {
        Error::journal(&self.path, cause)
    }

    /// The queue for a record that starts with `key`.
    #[inline]
    pub fn queue_for(&self, key: &[u8], chosen: Option<Queue>) -> Result<QueueId> {
        match (chosen, &self.default_queues[..]) {
            (None, [only]) => Ok(*only),
            (None, partitions) => {
                // FNV-1a: a key keeps its partition from one opening to the next.
                let hash = key.iter().fold(0x811c_9dc5, |hash: u32, byte| {
                    (hash ^ u32::from(*byte)).wrapping_mul(0x0100_0193)
                });
                Ok(partitions[(hash ^ hash >> 16) as usize % partitions.len()])
            }
            (Some(queue), _) if queue.journal == self.link.journal => Ok(queue.id),
            (Some(_), _) => Err(Error::Invalid("the queue belongs to another cache".into())),
        }
    }
}
