//! How fast writes have lately been reaching the store.

use std::time::Duration;

use crate::runtime::Moment;

/// What lies further back than this counts for less than a third.
const MEMORY: Duration = Duration::from_secs(5);

/// Sums that fade with time.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Meter {
    writes: f64,
    busy_seconds: f64,
    at: Moment,
}

fn fade(age: Duration) -> f64 {
    (-age.div_duration_f64(MEMORY)).exp()
}

impl Meter {
    /// Counts a batch that has just ended. One that only moved a mark says nothing about the speed.
    pub fn note(&mut self, writes: u64, took: Duration, now: Moment) {
        if writes == 0 {
            return;
        }
        let fade = fade(now.saturating_sub(self.at));
        *self = Self {
            writes: self.writes * fade + writes as f64,
            busy_seconds: self.busy_seconds * fade + took.as_secs_f64(),
            at: now,
        };
    }

    /// Writes a second.
    pub fn rate(&self, now: Moment) -> f64 {
        let seconds = MEMORY.as_secs_f64() * (1.0 - fade(now));
        self.writes * fade(now.saturating_sub(self.at)) / seconds.max(1e-3)
    }

    /// Writes a second while the store had work, or 0 before it has shown any.
    pub fn speed(&self, now: Moment) -> f64 {
        // Batches that overlap are together faster than each.
        (self.writes / self.busy_seconds.max(1e-6)).max(self.rate(now))
    }

    /// How long a backlog would take, at that speed or else at `max_rate`.
    pub fn time_for(&self, writes: u64, max_rate: Option<u64>, now: Moment) -> Option<Duration> {
        let speed = self.speed(now);
        let speed = max_rate.map_or(speed, |rate| speed.min(rate as f64));
        Duration::try_from_secs_f64(writes as f64 / speed).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_fades_in_a_lull_and_the_speed_does_not() {
        let mut meter = Meter::default();
        assert_eq!(meter.time_for(1, None, Duration::from_secs(1)), None);
        for tenth in 1..=20 {
            meter.note(
                100,
                Duration::from_millis(10),
                Duration::from_millis(100 * tenth),
            );
        }
        let (now, later) = (Duration::from_secs(2), Duration::from_secs(60));
        assert!((950.0..1050.0).contains(&meter.rate(now)));
        assert!(meter.rate(later) < 1.0);
        let seconds = |cap| {
            meter
                .time_for(50_000, cap, later)
                .unwrap()
                .as_secs_f64()
                .round()
        };
        assert_eq!((seconds(None), seconds(Some(1000))), (5.0, 50.0));
    }
}
