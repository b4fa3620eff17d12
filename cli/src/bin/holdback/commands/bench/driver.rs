//! Issues operations from several threads, each waiting for one before the next, and times them.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hdrhistogram::Histogram;
use holdback::{Cache, Stats};
use holdback_cli::workload::{Kind, Operation, RecordKey};

/// How often a thread looks at the number of cached entries.
const OPERATIONS_PER_LOOK: u64 = 16_384;
const WRITE_BYTES_PER_POINT: usize = 64 << 10;
const MAX_LATENCY_NANOS: u64 = 3_600_000_000_000;

pub struct Driver<'a> {
    pub cache: &'a Cache,
    pub value: &'a [u8],
    pub threads: u16,
    pub duration: Option<Duration>,
    pub declares_points: bool,
    pub stop: &'a AtomicBool,
}

/// What a run measured.
pub struct Run {
    pub elapsed: Duration,
    pub tally: Tally,
    pub before: Stats,
    pub after: Stats,
}

pub struct Tally {
    /// In nanoseconds.
    pub reads: Histogram<u64>,
    /// In nanoseconds. A read-modify-write counts here, as a whole.
    pub writes: Histogram<u64>,
    /// The most entries that the cache was seen to hold.
    pub peak_entries: u64,
}

impl Tally {
    fn new() -> Result<Self> {
        let latencies = || Histogram::new_with_max(MAX_LATENCY_NANOS, 3);
        Ok(Self {
            reads: latencies()?,
            writes: latencies()?,
            peak_entries: 0,
        })
    }
}

impl Driver<'_> {
    /// Runs `operations(thread)` on each thread, until they end or the time is up.
    pub fn run<I>(&self, operations: impl Fn(u16) -> I) -> Result<Run>
    where
        I: Iterator<Item = Operation> + Send,
    {
        let before = self.cache.stats();
        let started = Instant::now();
        let deadline = self.duration.map(|duration| started + duration);
        let tallies: Vec<_> = std::thread::scope(|scope| {
            let spawn = |operations| {
                scope.spawn(move || {
                    let tally = self.issue(operations, deadline);
                    tally.inspect_err(|_| self.stop.store(true, Relaxed))
                })
            };
            let threads: Vec<_> = (0..self.threads).map(operations).map(spawn).collect();
            threads.into_iter().map(|thread| thread.join()).collect()
        });
        let (elapsed, after) = (started.elapsed(), self.cache.stats());

        let mut tally = Tally::new()?;
        tally.peak_entries = after.cached_entries;
        for joined in tallies {
            let part = joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            tally.reads.add(part.reads)?;
            tally.writes.add(part.writes)?;
            tally.peak_entries = tally.peak_entries.max(part.peak_entries);
        }
        Ok(Run {
            elapsed,
            tally,
            before,
            after,
        })
    }

    fn issue(
        &self,
        operations: impl Iterator<Item = Operation>,
        deadline: Option<Instant>,
    ) -> Result<Tally> {
        let mut tally = Tally::new()?;
        let writes_per_point = WRITE_BYTES_PER_POINT.div_ceil(self.value.len().max(64)) as u64;
        for (Operation { kind, record }, issued) in operations.zip(1u64..) {
            let key = RecordKey::new(record);
            let started = Instant::now();
            if kind != Kind::Write {
                let found = self.cache.get(key)?.is_some();
                ensure!(found, "record {record} has gone from the store");
            }
            if kind != Kind::Read {
                self.cache.put(key, self.value)?;
            }
            let ended = Instant::now();

            let nanos = (ended - started).as_nanos() as u64;
            if kind == Kind::Read {
                tally.reads.saturating_record(nanos);
            } else {
                tally.writes.saturating_record(nanos);
                if self.declares_points && tally.writes.len().is_multiple_of(writes_per_point) {
                    self.cache.consistency_point()?;
                }
            }
            if issued.is_multiple_of(OPERATIONS_PER_LOOK) {
                tally.peak_entries = tally.peak_entries.max(self.cache.stats().cached_entries);
            }
            if self.stop.load(Relaxed) || deadline.is_some_and(|deadline| ended >= deadline) {
                break;
            }
        }
        Ok(tally)
    }
}
