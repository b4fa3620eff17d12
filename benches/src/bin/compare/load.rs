//! Keeps threads busy for one turn, and takes their rate and latencies.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Barrier, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use hdrhistogram::Histogram;

use crate::contest::Turn;

/// Reading the clock twice takes about 50 ns, so of quick calls only one in this many is timed. It is
/// prime, so as not to fall in step with anything that a side does every so many calls.
const QUICK_STRIDE: u64 = 31;
/// Calls that take longer than this on average are all timed.
const QUICK_NS: u64 = 10_000;
const LONGEST_LATENCY_NS: u64 = 100_000_000_000;

/// Latencies in nanoseconds, to three digits.
#[derive(Clone)]
pub struct Latencies(Histogram<u64>);

impl Default for Latencies {
    fn default() -> Self {
        Self(Histogram::new_with_max(LONGEST_LATENCY_NS, 3).expect("the bounds are valid"))
    }
}

impl Latencies {
    #[inline]
    pub fn record(&mut self, latency: Duration) {
        self.record_for(1, latency);
    }

    /// Records a sample that stands for so many calls.
    #[inline]
    fn record_for(&mut self, calls: u64, latency: Duration) {
        self.0.saturating_record_n(latency.as_nanos() as u64, calls);
    }

    pub fn add(&mut self, other: &Self) {
        self.0.add(&other.0).expect("the bounds are the same");
    }

    pub fn longest(&self) -> Duration {
        Duration::from_nanos(self.0.max())
    }

    /// p50, p99 and p99.9, if anything was timed.
    pub fn percentiles(&self) -> Option<[u64; 3]> {
        let at = |quantile| self.0.value_at_quantile(quantile);
        (!self.0.is_empty()).then(|| [0.5, 0.99, 0.999].map(at))
    }
}

/// When a turn ends, and which of its steps are timed.
#[derive(Clone, Copy)]
pub struct Load {
    duration: Duration,
    steps: u64,
    stride: u64,
}

/// What a turn got done.
#[derive(Default)]
pub struct Done {
    pub steps: u64,
    /// From the first step's start to the last one's end.
    pub elapsed: Duration,
    pub latencies: Latencies,
}

impl Done {
    /// Runs `finish` on the turn's clock.
    pub fn followed_by(mut self, finish: impl FnOnce() -> Result<()>) -> Result<Self> {
        let started = Instant::now();
        finish()?;
        self.elapsed += started.elapsed();
        Ok(self)
    }

    /// A turn whose figure is its steps a second.
    pub fn rate(self) -> Turn {
        Turn::of(self.steps as f64 / self.elapsed.as_secs_f64()).with_latencies(self.latencies)
    }
}

impl Load {
    pub fn lasting(duration: Duration) -> Self {
        Self {
            duration,
            steps: u64::MAX,
            stride: 1,
        }
    }

    /// So many steps for each worker.
    pub fn of_steps(steps: u64) -> Self {
        Self::lasting(Duration::MAX).at_most(steps)
    }

    pub fn at_most(self, steps: u64) -> Self {
        Self { steps, ..self }
    }

    /// For steps that may take under a microsecond, where timing each would slow them.
    pub fn sampled(self) -> Self {
        let stride = QUICK_STRIDE;
        Self { stride, ..self }
    }

    /// Repeats `step` on a thread for each worker, until the turn ends or a step fails.
    pub fn run<W: Send>(
        self,
        workers: &mut [W],
        step: impl Fn(&mut W) -> Result<()> + Sync,
    ) -> Result<Done> {
        let (is_over, start) = (AtomicBool::new(false), Barrier::new(workers.len() + 1));
        let work = |worker: &mut W| {
            let (mut latencies, mut steps, mut stride) = (Latencies::default(), 0, 1);
            start.wait();
            let started = Instant::now();
            while steps < self.steps && (steps == 0 || !is_over.load(Relaxed)) {
                for _ in 1..stride {
                    step(worker)?;
                }
                let called = Instant::now();
                step(worker)?;
                let returned = Instant::now();
                latencies.record_for(stride, returned - called);
                steps += stride;
                let is_quick = ((returned - started).as_nanos() as u64) < steps * QUICK_NS;
                stride = if is_quick { self.stride } else { 1 }.min(self.steps - steps);
            }
            anyhow::Ok((steps, latencies, started, Instant::now()))
        };
        let ended = thread::scope(|scope| {
            let (running, all_ended) = mpsc::channel::<()>();
            let spawn = |worker| {
                let (running, work, is_over) = (running.clone(), &work, &is_over);
                scope.spawn(move || {
                    let _running = running;
                    work(worker).inspect_err(|_| is_over.store(true, Relaxed))
                })
            };
            let threads: Vec<_> = workers.iter_mut().map(spawn).collect();
            drop(running);
            start.wait();
            let _ = all_ended.recv_timeout(self.duration);
            is_over.store(true, Relaxed);
            threads.into_iter().map(join).collect::<Result<Vec<_>>>()
        })?;
        let (mut done, (.., first, _)) = (Done::default(), &ended[0]);
        let first = ended.iter().fold(*first, |first, one| first.min(one.2));
        for (steps, latencies, _, end) in &ended {
            done.steps += steps;
            done.latencies.add(latencies);
            done.elapsed = done.elapsed.max(*end - first);
        }
        Ok(done)
    }
}

fn join<T>(thread: thread::ScopedJoinHandle<'_, T>) -> T {
    (thread.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Runs `work`, and gives with its result what `sample` saw at each `interval` and at the end.
pub fn watched<T, S: Send>(
    interval: Duration,
    sample: impl Fn() -> S + Sync,
    work: impl FnOnce() -> Result<T>,
) -> Result<(T, Vec<S>)> {
    thread::scope(|scope| {
        let ((working, ended), sample) = (mpsc::channel::<()>(), &sample);
        let watcher = scope.spawn(move || {
            let mut samples = Vec::new();
            while ended.recv_timeout(interval) == Err(mpsc::RecvTimeoutError::Timeout) {
                samples.push(sample());
            }
            samples.push(sample());
            samples
        });
        let result = work();
        drop(working);
        Ok((result?, join(watcher)))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_step_is_counted_once_whether_or_not_it_is_timed() {
        let mut counts = [0, 0];
        let step = |count: &mut u64| {
            *count += 1;
            Ok(())
        };
        let done = Load::of_steps(100).sampled().run(&mut counts, step);
        let done = done.unwrap();
        assert_eq!((counts, done.steps), ([100, 100], 200));
        assert_eq!(done.latencies.0.len(), 200);
    }
}
