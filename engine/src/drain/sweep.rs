//! When to delete expired rows, and how many. None goes that a pending merge may have been made against.

use std::time::Duration;

use crate::Sequence;
use crate::log::Sizer;
use crate::options::Options;
use crate::runtime::{Moment, NEVER};

/// A merge's commit time is read before it is appended, and clocks get set back.
const MARGIN: Duration = Duration::from_secs(60);
const FIRST_ROWS: usize = 1000;
const MOST_ROWS: usize = 1 << 18;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Off,
    Unscheduled,
    Due(Moment),
    /// A call for so many rows is under way.
    Sweeping(usize),
}

/// The clocks, and how far the journal and the store have come.
#[derive(Clone, Copy)]
pub(super) struct Now {
    pub moment: Moment,
    pub unix_time: Duration,
    pub last: Sequence,
    pub checkpointed: Sequence,
}

pub(super) struct Sweeps {
    state: State,
    interval: Duration,
    sizer: Sizer,
    /// While sweeps are behind, the rows that batches have written since the last began.
    written: Option<usize>,
    /// A Unix time before which no pending write was committed.
    drained_until: Duration,
    /// A sequence that the store has yet to reach, and a Unix time before every write after it.
    milestone: (Sequence, Duration),
}

impl Sweeps {
    pub fn new(options: &Options) -> Self {
        Self {
            state: (options.sweep_interval).map_or(State::Off, |_| State::Unscheduled),
            interval: options.sweep_interval.unwrap_or(NEVER).min(NEVER),
            sizer: Sizer::new(1, FIRST_ROWS, options),
            written: None,
            drained_until: Duration::ZERO,
            milestone: Default::default(),
        }
    }

    pub fn due_at(&self) -> Option<Moment> {
        match self.state {
            State::Due(moment) => Some(moment),
            _ => None,
        }
    }

    pub fn is_behind(&self) -> bool {
        self.written.is_some()
    }

    pub fn note_batch(&mut self, rows: usize) {
        self.written = self.written.map(|written| written + rows);
    }

    /// Begins a sweep if one is due, and gives the Unix time and the rows that it goes up to.
    pub fn begin(
        &mut self,
        now: Now,
        oldest_letter: impl FnOnce() -> Option<Duration>,
    ) -> Option<(u64, usize)> {
        let is_due = self.due_at().is_some_and(|due_at| due_at <= now.moment);
        if !is_due && self.state != State::Unscheduled {
            return None;
        }
        // It goes by sequences, since a write may be far older than the step that first sees it.
        if now.checkpointed >= self.milestone.0 {
            let (_, passed) = std::mem::replace(&mut self.milestone, (now.last, now.unix_time));
            self.drained_until = if now.checkpointed >= now.last {
                now.unix_time
            } else {
                passed
            };
        }
        if !is_due {
            self.state = State::Due(now.moment + self.interval);
            return None;
        }
        let before =
            (self.drained_until.min(now.unix_time)).min(oldest_letter().unwrap_or(Duration::MAX));
        // Where sweeps and batches take turns, a sweep must outweigh the batches since the last.
        let share = 2 * self.written.as_mut().map_or(0, std::mem::take);
        let rows = self.sizer.size().max(share).min(MOST_ROWS);
        self.state = State::Sweeping(rows);
        Some((before.saturating_sub(MARGIN).as_secs(), rows))
    }

    /// Ends a sweep, which has deleted so many rows or failed.
    pub fn finish(&mut self, swept: Option<usize>, took: Duration, now: Moment) {
        let State::Sweeping(rows) = self.state else {
            unreachable!("only a sweep that has begun can end");
        };
        match swept {
            Some(swept) => self.sizer.note_success(swept, took),
            None => self.sizer.note_failure(rows, took),
        }
        let has_more = swept.is_some_and(|swept| swept >= rows);
        self.written = has_more.then(|| self.written.unwrap_or(0));
        self.state = State::Due(if has_more { now } else { now + self.interval });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn now(seconds: u64, last: u64, checkpointed: u64) -> Now {
        Now {
            moment: Duration::from_secs(seconds),
            unix_time: Duration::from_secs(1000 + seconds),
            last: Sequence(last),
            checkpointed: Sequence(checkpointed),
        }
    }

    #[test]
    fn sweeps_stay_behind_pending_writes_and_outpace_batches() {
        let mut sweeps = Sweeps::new(&Options::default());
        assert_eq!(sweeps.begin(now(0, 0, 0), || None), None);
        assert_eq!(sweeps.begin(now(100, 9, 5), || None), Some((940, 1000)));
        sweeps.finish(
            Some(1000),
            Duration::from_millis(500),
            Duration::from_secs(101),
        );
        sweeps.note_batch(20_000);
        assert_eq!(sweeps.begin(now(101, 12, 9), || None), Some((1040, 40_000)));
        sweeps.finish(Some(7), Duration::ZERO, Duration::from_secs(102));
        assert_eq!(sweeps.due_at(), Some(Duration::from_secs(162)));
    }
}
