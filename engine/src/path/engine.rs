//! The parts of an open cache, which its handles and its threads share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use holdback_journal::sync::Mutex;

use super::help::Help;
use crate::drain::Driver;
use crate::error::catch_panic;
use crate::index::Index;
use crate::log::Log;
use crate::options::Options;
use crate::record::QueueId;
use crate::remote::Remote;
use crate::runtime::{Moment, Pool, Runtime};
use crate::stats::Stopwatch;
use crate::status::Board;
use crate::{Error, Queue, Result};

/// Locks are taken in this order: the driver, an edit of the journal, shards by index, and then any one
/// other.
pub(crate) struct Engine {
    pub options: Arc<Options>,
    pub runtime: Runtime,
    pub log: Arc<Log>,
    pub index: Index,
    pub remote: Arc<Remote>,
    pub board: Arc<Board>,
    pub driver: Mutex<Driver>,
    pub pools: Pools,
    /// Where writes go that name no queue.
    pub default_queues: Vec<QueueId>,
    /// What parked writes hold.
    pub parked_bytes: AtomicUsize,
    /// The clears that wait for leases to end. Meanwhile no session takes its first.
    pub waiting_clears: AtomicUsize,
    pub tokens: AtomicU64,
    pub help: Mutex<Help>,
    pub commits: Stopwatch,
}

/// Apart, so that slow work of one kind leaves threads for the others, and what needs no store never
/// waits for it.
pub(crate) struct Pools {
    /// The driver, the timer of paced tickets, and the journal's syncers.
    pub loops: Pool,
    /// The driver's store calls.
    pub jobs: Arc<Pool>,
    /// Reads that need the store, and those that the journal can answer.
    pub loads: Pool,
    pub reads: Pool,
    /// Parked writes, likewise.
    pub loading_writes: Pool,
    pub writes: Pool,
}

impl Pools {
    pub fn new(runtime: &Runtime) -> Self {
        let pool = |name, most| Pool::new(name, if runtime.has_threads() { most } else { 0 });
        Self {
            loops: pool("holdback", 4),
            jobs: Arc::new(pool("holdback-store", 64)),
            loads: pool("holdback-load", 32),
            reads: pool("holdback-read", 8),
            loading_writes: pool("holdback-write", 32),
            writes: pool("holdback-write", 32),
        }
    }

    pub fn of_callers(&self) -> [&Pool; 4] {
        [&self.loads, &self.reads, &self.loading_writes, &self.writes]
    }
}

impl Engine {
    /// Runs Holdback's own code. If that panics, as at a failed assertion, the cache stops.
    #[inline]
    pub fn guarded<T>(&self, call: impl FnOnce() -> Result<T>) -> Result<T> {
        catch_panic(call).unwrap_or_else(|panic| Err(self.halt(&panic)))
    }

    /// Fails every waiter and every later call, and gives their error.
    #[cold]
    fn halt(&self, panic: &str) -> Error {
        let stopped = Error::stopped(panic);
        self.board.refuse_all(stopped.clone());
        self.index.iter().for_each(|cell| cell.released.raise());
        stopped
    }

    /// When a call that starts now must stop waiting.
    pub fn deadline(&self) -> Moment {
        self.runtime.after(self.options.timeout)
    }

    /// A number that this cache gives out once. Later ones are higher.
    pub fn token(&self) -> u64 {
        self.tokens.fetch_add(1, Relaxed)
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
            (Some(queue), _) if queue.journal == self.remote.journal => Ok(queue.id),
            (Some(_), _) => Err(Error::Invalid("the queue belongs to another cache".into())),
        }
    }
}
