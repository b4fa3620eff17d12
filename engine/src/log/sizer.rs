//! How much to give the store at a time. It is pure, and its unit is the owner's: rows, or bytes.
//!
//! Space comes back only when a batch ends, so a batch should take about half a second. It may take
//! longer where a call has a high fixed cost, and must take less where calls time out.

use std::time::Duration;

use crate::options::Options;
use crate::runtime::NEVER;

const TARGET: Duration = Duration::from_millis(500);
/// How long a batch may take that gains by it.
const DEEPEST: Duration = Duration::from_secs(4);
/// A quicker failure is no timeout.
const SHORTEST_TIMEOUT: Duration = Duration::from_millis(20);
/// No batch counts as stalled sooner.
const STALL: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub(crate) struct Sizer {
    size: usize,
    least: usize,
    /// The size and the patience from before the last batch, if that failed.
    before_failure: Option<(usize, Duration)>,
    /// A batch takes at most a quarter of `max_lag`.
    ceiling: Duration,
    /// What the last call took that seemed to time out.
    timeout: Duration,
    /// Half of that at first. It creeps up again.
    patience: Duration,
    /// What a call takes however little it carries.
    fixed: Duration,
    /// What recent batches took, weighted towards the slow ones.
    latency: Duration,
}

/// How many units fit in `time`, if so many `took` so long.
fn fit(units: usize, took: Duration, time: Duration) -> usize {
    (units as f64 * time.div_duration_f64(took.max(Duration::from_micros(1)))) as usize
}

impl Sizer {
    pub fn new(least: usize, first: usize, options: &Options) -> Self {
        Self {
            size: first,
            least,
            before_failure: None,
            ceiling: options.max_lag.map_or(NEVER, |lag| lag / 4),
            timeout: Duration::ZERO,
            patience: NEVER,
            fixed: Duration::ZERO,
            latency: Duration::ZERO,
        }
    }

    fn time(&self, wanted: Duration) -> Duration {
        (wanted.min(self.ceiling).max(4 * self.fixed)).min(self.patience)
    }

    /// The units for the next batch.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The units for a batch that coalesces better the further it goes.
    pub fn deepest(&self) -> usize {
        fit(self.size, self.time(TARGET), self.time(DEEPEST)).max(self.size)
    }

    pub fn latency(&self) -> Duration {
        self.latency
    }

    /// After how long a call with so many units counts as hung.
    pub fn stall(&self, units: usize) -> Duration {
        let expected = self
            .time(TARGET)
            .mul_f64((units as f64 / self.size as f64).max(1.0));
        STALL.max(4 * expected.max(self.latency))
    }

    /// Learns from a call that carried nothing.
    pub fn note_empty(&mut self, took: Duration) {
        self.fixed = took;
    }

    pub fn note_success(&mut self, units: usize, took: Duration) {
        let units = units.max(1);
        self.before_failure = None;
        let is_least = self.size == self.least && units == self.least;
        self.fixed = if is_least { took } else { self.fixed.min(took) };
        self.latency = took.max(self.latency * 7 / 8);
        if took >= self.patience / 2 {
            self.patience += self.patience / 128;
        }
        let fitting = fit(units, took, self.time(TARGET));
        if fitting < units {
            self.shrink(units, fitting);
        } else {
            self.size = self.size.max(fitting.min(units.saturating_mul(8)));
        }
    }

    /// Learns from a batch that failed, but not for its data.
    pub fn note_failure(&mut self, units: usize, took: Duration) {
        self.before_failure = Some((self.size, self.patience));
        // A timeout cuts every call off at about the same time.
        if took >= SHORTEST_TIMEOUT && took < self.timeout * 3 / 4 {
            (self.timeout, self.patience) = (Duration::ZERO, NEVER);
            return self.shrink(units, units.min(self.size) / 2);
        }
        if took < SHORTEST_TIMEOUT.max(self.latency * 7 / 8) {
            return self.shrink(units, units.min(self.size) / 2);
        }
        (self.timeout, self.patience) = (took, took / 2);
        // It had not got through, so even this many may be too many.
        self.limit(fit(units, took, self.time(TARGET)).min(self.size / 2));
    }

    /// Notes that the store is down, so that the size was not to blame for the last failure.
    pub fn note_outage(&mut self) {
        if let Some(before) = self.before_failure.take() {
            (self.size, self.patience) = before;
        }
    }

    /// A batch far below the size says little about it.
    fn shrink(&mut self, units: usize, to: usize) {
        self.size = match 2 * units >= self.size {
            true => to.max(self.least),
            false => (self.size / 2).max(self.least),
        };
    }

    pub fn limit(&mut self, units: usize) {
        self.size = self.size.min(units).max(self.least);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends batches to a store with these costs in milliseconds, and gives the share of its time that
    /// was wasted, and the last size.
    fn drive(fixed: u64, per_row: f64, timeout: u64, fails: impl Fn(u32) -> bool) -> (f64, usize) {
        let mut sizer = Sizer::new(1, 256, &Options::default());
        let (mut wasted, mut total) = (Duration::ZERO, Duration::ZERO);
        let timeout = Duration::from_millis(timeout);
        for batch in 0..400 {
            let rows = sizer.size();
            let needs = Duration::from_secs_f64((fixed as f64 + per_row * rows as f64) / 1e3);
            total += needs.min(timeout);
            if needs > timeout || fails(batch) {
                wasted += needs.min(timeout);
                sizer.note_failure(rows, needs.min(timeout));
            } else {
                sizer.note_success(rows, needs);
            }
        }
        (wasted.div_duration_f64(total), sizer.size())
    }

    #[test]
    fn the_size_settles_at_half_a_second() {
        assert!((15..=17).contains(&drive(1, 30.0, 2000, |_| false).1));
        assert!((45_000..=50_000).contains(&drive(1, 0.01, 2000, |_| false).1));
    }

    #[test]
    fn an_outage_takes_back_only_the_last_failure_and_no_failure_raises_the_size() {
        let mut sizer = Sizer::new(1, 256, &Options::default());
        (0..3).for_each(|_| sizer.note_failure(1000, Duration::ZERO));
        assert_eq!(sizer.size(), 32);
        (0..2).for_each(|_| sizer.note_outage());
        assert_eq!(sizer.size(), 64);
    }

    #[test]
    fn a_short_timeout_wastes_little() {
        for timeout in [60, 100, 400, 2000] {
            let (wasted, _) = drive(1, 30.0, timeout, |_| false);
            assert!(wasted < 0.1, "{wasted} at {timeout} ms");
        }
    }

    #[test]
    fn neither_a_slow_commit_nor_random_failures_make_batches_small() {
        assert!(drive(1000, 0.1, 30_000, |_| false).1 > 20_000);
        assert!(drive(1, 0.1, 30_000, |batch| batch % 7 == 3).1 > 1000);
    }
}
