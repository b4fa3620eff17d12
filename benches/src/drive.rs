//! Keeps threads busy for a while, and counts what they get done.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use holdback::Cache;

/// How long a store may take to catch up with a full journal.
pub const DRAIN_TIMEOUT: Duration = Duration::from_secs(600);

/// What a run got done.
#[derive(Clone, Copy, Debug)]
pub struct Tally {
    /// The steps of all workers.
    pub steps: u64,
    /// From the first step's start to the last one's end.
    pub elapsed: Duration,
}

impl Tally {
    /// Steps a second.
    pub fn rate(self) -> f64 {
        self.steps as f64 / self.elapsed.as_secs_f64()
    }

    /// Waits until the store has every write, and adds the wait to the run. A rate that includes it
    /// owes nothing to a growing backlog.
    pub fn with_drain(self, cache: &Cache) -> Result<Self> {
        let started = Instant::now();
        cache.checkpoint(DRAIN_TIMEOUT)?;
        let elapsed = self.elapsed + started.elapsed();
        Ok(Self { elapsed, ..self })
    }
}

/// Repeats `step` on a thread for each worker, for `duration` or until one fails.
pub fn run_for<W: Send>(
    duration: Duration,
    workers: &mut [W],
    step: impl Fn(&mut W) -> Result<()> + Sync,
) -> Result<Tally> {
    let (is_over, started) = (AtomicBool::new(false), Instant::now());
    let (failed, failure) = mpsc::channel();
    let work = |worker: &mut W| {
        let mut steps = 0;
        while !is_over.load(Relaxed) {
            step(worker).inspect_err(|_| failed.send(()).unwrap_or_default())?;
            steps += 1;
        }
        anyhow::Ok(steps)
    };
    let steps = thread::scope(|scope| {
        let threads = workers
            .iter_mut()
            .map(|worker| scope.spawn(|| work(worker)));
        let threads: Vec<_> = threads.collect();
        let _ = failure.recv_timeout(duration);
        is_over.store(true, Relaxed);
        let ended = threads.into_iter().map(|thread| thread.join());
        let ended =
            ended.map(|ended| ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        ended.sum::<Result<u64>>()
    })?;
    let elapsed = started.elapsed();
    Ok(Tally { steps, elapsed })
}

/// Closes `cache`, and fails unless the store then has every write.
pub fn close(cache: &Cache) -> Result<()> {
    cache.checkpoint(DRAIN_TIMEOUT)?;
    let closed = cache.close(DRAIN_TIMEOUT)?;
    ensure!(closed.is_drained(), "writes were left behind: {closed:?}");
    Ok(())
}
