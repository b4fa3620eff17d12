//! Counts durations in fixed buckets, from any thread and without a lock.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::runtime::{Moment, Runtime};

/// 1, 2 and 5 times each power of ten from 100 ns to 10 s.
const BOUNDS: usize = 27;

/// Reading the clock twice would add a fifth to a write on pmem.
const PMEM_WRITES_PER_SAMPLE: u32 = 64;

const BOUND_NANOS: [u64; BOUNDS] = {
    let (mut bounds, mut bucket) = ([0; BOUNDS], 0);
    while bucket < BOUNDS {
        bounds[bucket] = [100, 200, 500][bucket % 3] * 10_u64.pow(bucket as u32 / 3);
        bucket += 1;
    }
    bounds
};

fn bound(bucket: usize) -> Duration {
    (BOUND_NANOS.get(bucket).copied()).map_or(Duration::MAX, Duration::from_nanos)
}

/// How long calls took, in buckets that end at 1, 2 and 5 times the powers of ten.
#[derive(Clone, Debug, Default)]
pub struct Histogram {
    counts: [u64; BOUNDS + 1],
    sum: Duration,
}

impl Histogram {
    /// The calls that were timed.
    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// The time that they took together.
    pub fn sum(&self) -> Duration {
        self.sum
    }

    /// Each bucket's upper bound, and the calls that took up to that and longer than the bound
    /// before. The last bound is [`Duration::MAX`].
    pub fn buckets(&self) -> impl ExactSizeIterator<Item = (Duration, u64)> + use<> {
        let counts = self.counts.into_iter().enumerate();
        counts.map(|(bucket, count)| (bound(bucket), count))
    }

    /// Estimates the time within which this share of the calls ended, if there were any.
    pub fn quantile(&self, share: f64) -> Option<Duration> {
        let (mut rank, mut low) = (share.clamp(0.0, 1.0) * self.count() as f64, Duration::ZERO);
        for (high, count) in self.buckets() {
            if count > 0 && rank <= count as f64 {
                let width = high.min(bound(BOUNDS - 1)) - low;
                return Some(low + width.mul_f64(rank / count as f64));
            }
            (rank, low) = (rank - count as f64, high);
        }
        None
    }
}

/// Fills a [`Histogram`].
pub(crate) struct Stopwatch {
    is_sampling: bool,
    counts: [AtomicU64; BOUNDS + 1],
    sum_nanos: AtomicU64,
}

impl Stopwatch {
    pub fn new(is_sampling: bool) -> Self {
        Self {
            is_sampling,
            counts: Default::default(),
            sum_nanos: AtomicU64::new(0),
        }
    }

    /// Gives `None` for a call that is not to be timed.
    #[inline]
    pub fn start(&self, runtime: &Runtime) -> Option<Moment> {
        thread_local!(static CALLS: Cell<u32> = const { Cell::new(0) });
        let is_sample = || {
            let calls = CALLS.replace(CALLS.get().wrapping_add(1));
            calls.is_multiple_of(PMEM_WRITES_PER_SAMPLE)
        };
        (!self.is_sampling || is_sample()).then(|| runtime.now())
    }

    #[inline]
    pub fn stop(&self, runtime: &Runtime, started: Option<Moment>) {
        if let Some(started) = started {
            self.record(runtime.now().saturating_sub(started));
        }
    }

    fn record(&self, took: Duration) {
        let nanos = took.as_nanos() as u64;
        self.counts[BOUND_NANOS.partition_point(|bound| *bound < nanos)].fetch_add(1, Relaxed);
        self.sum_nanos.fetch_add(nanos, Relaxed);
    }

    pub fn histogram(&self) -> Histogram {
        Histogram {
            counts: self.counts.each_ref().map(|count| count.load(Relaxed)),
            sum: Duration::from_nanos(self.sum_nanos.load(Relaxed)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quantile_lies_in_the_bucket_of_its_call() {
        let stopwatch = Stopwatch::new(false);
        assert_eq!(stopwatch.histogram().quantile(0.5), None);
        (0..98).for_each(|_| stopwatch.record(Duration::from_micros(150)));
        stopwatch.record(Duration::from_millis(5));
        stopwatch.record(Duration::from_secs(3600));

        let histogram = stopwatch.histogram();
        let micros = |share| histogram.quantile(share).unwrap().as_micros();
        assert_eq!(histogram.count(), 100);
        assert_eq!(histogram.sum(), Duration::from_micros(3_600_019_700));
        assert!((100..=200).contains(&micros(0.0)) && (100..=200).contains(&micros(0.5)));
        assert!((2000..=5000).contains(&micros(0.99)));
        assert_eq!(micros(1.0), 50_000_000);
        assert_eq!(histogram.buckets().last(), Some((Duration::MAX, 1)));
    }
}
