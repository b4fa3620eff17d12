//! When the pending writes were appended, in a few samples however many there are.

use std::collections::VecDeque;
use std::time::Duration;

use crate::Sequence;
use crate::runtime::{Moment, NEVER};

#[derive(Debug, Default)]
pub(super) struct Ages {
    /// Oldest first: a sequence, and when the first write after the sample before was appended. Times
    /// count from [`NEVER`] before the runtime began, as recovered writes are older than that.
    samples: VecDeque<(Sequence, Duration)>,
    delivered: Sequence,
}

impl Ages {
    /// Notes the writes up to `through` that it has not seen, which are `age` old.
    pub fn note(&mut self, through: Sequence, age: Duration, now: Moment) {
        let time = (NEVER + now).saturating_sub(age);
        let oldest = self.samples.front().map_or(time, |(_, oldest)| *oldest);
        // The longer the backlog, the coarser the samples.
        let grain = Duration::from_millis(10) + time.saturating_sub(oldest) / 64;
        match self.samples.back_mut() {
            _ if through <= self.delivered => {}
            Some((last, since)) if through <= *last || time < *since + grain => {
                *last = through.max(*last)
            }
            _ => self.samples.push_back((through, time)),
        }
    }

    pub fn deliver(&mut self, through: Sequence) {
        self.delivered = self.delivered.max(through);
        let done = self.samples.partition_point(|(last, _)| *last <= through);
        self.samples.drain(..done);
    }

    pub fn oldest(&self, now: Moment) -> Option<Duration> {
        let (_, since) = self.samples.front()?;
        Some((NEVER + now).saturating_sub(*since))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_age_is_never_too_low_and_an_hour_takes_few_samples() {
        let (mut ages, millis) = (Ages::default(), Duration::from_millis);
        for write in 1..=3_600_000 {
            ages.note(Sequence(write), Duration::ZERO, millis(write));
        }
        assert!(ages.samples.len() < 1000);
        ages.deliver(Sequence(600_000));
        let age = ages.oldest(millis(3_600_000)).unwrap();
        assert!((millis(2_999_999)..millis(3_020_000)).contains(&age));

        ages.deliver(Sequence(3_600_001));
        ages.note(Sequence(3_600_001), Duration::ZERO, millis(3_600_001));
        assert_eq!(ages.oldest(millis(3_600_002)), None);
    }
}
