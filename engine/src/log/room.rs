//! The journal's size: whether it is full, when it will be, and its growth.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use holdback_journal::Usage;

use super::Log;
use crate::runtime::Moment;
use crate::{Error, Result};

/// How often the surroundings are looked at.
const WATCH_PERIOD: Duration = Duration::from_millis(500);
const SAMPLES: usize = 24;
/// The use rises between batches and falls with each, so the least of so many samples counts.
const SAMPLES_IN_A_BATCH: usize = 4;

#[derive(Default)]
pub(super) struct Trend {
    /// The bytes in use at each look, oldest first.
    samples: VecDeque<(Moment, u64)>,
    /// Whether the log has told that the journal is full.
    is_told: bool,
}

impl Trend {
    fn time_until_full(&self, free_bytes: u64) -> Option<Duration> {
        let newer = self.samples.len().checked_sub(SAMPLES_IN_A_BATCH)?;
        let least = |first| {
            let used = self.samples.range(first..first + SAMPLES_IN_A_BATCH);
            used.map(|(_, bytes)| *bytes).min().unwrap_or(0)
        };
        let seconds = (self.samples[newer].0 - self.samples[0].0).as_secs_f64();
        let risen = least(newer)
            .checked_sub(least(0))
            .filter(|bytes| *bytes > 0)?;
        Duration::try_from_secs_f64(free_bytes as f64 / risen as f64 * seconds).ok()
    }
}

impl Log {
    /// Looks at what changes without a call, if that is due, and says when it next is.
    pub fn watch(&self, is_room_wanted: impl FnOnce() -> bool) -> Moment {
        let now = self.runtime.now();
        let last = self.trend.lock().samples.back().map(|(at, _)| *at);
        if let Some(due_at) = last.map(|it| it + WATCH_PERIOD).filter(|it| now < *it) {
            return due_at;
        }
        self.journal.check_in_place();
        self.runtime.observe_clock();
        self.calls.watch();

        let (usage, was_refused) = (self.usage(), self.was_refused.swap(false, Relaxed));
        let is_lagging = self.pace.is_lagging();
        let is_short =
            || is_lagging || usage.free_bytes < usage.size_bytes / 32 || is_room_wanted();
        let is_full = was_refused || (self.is_full() && is_short());
        let mut trend = self.trend.lock();
        if trend.samples.len() == SAMPLES {
            trend.samples.pop_front();
        }
        (trend.samples).push_back((now, usage.used_bytes + usage.shelf_bytes));
        let was_full = std::mem::replace(&mut trend.is_told, is_full);
        drop(trend);
        match (was_full, is_full) {
            (false, true) if is_lagging => tracing::warn!(
                "a pending write is older than the maximum lag, so writes wait or fail as at a full journal"
            ),
            (false, true) => tracing::warn!("the journal is full, so writes wait or fail"),
            (true, false) => tracing::info!("the journal takes writes again"),
            _ => {}
        }
        now + WATCH_PERIOD
    }

    /// Notes that a write has found no room.
    #[cold]
    pub fn note_full(&self) {
        self.was_refused.store(true, Relaxed);
    }

    /// Whether one has lately, and the next would too.
    pub fn is_full(&self) -> bool {
        self.was_refused.load(Relaxed) || self.trend.lock().is_told
    }

    pub fn time_until_full(&self, usage: &Usage) -> Option<Duration> {
        match self.is_full() {
            true => Some(Duration::ZERO),
            false => self.trend.lock().time_until_full(usage.free_bytes),
        }
    }

    /// Refuses a size that [`Log::grow`] cannot give.
    pub fn check_growth(&self, size_bytes: u64) -> Result<()> {
        let (path, old_bytes) = (self.path.display(), self.usage().size_bytes);
        let (most_bytes, instead) = (
            self.journal.most_bytes(),
            "stop it, and then: holdback resize",
        );
        if size_bytes < old_bytes {
            Err(Error::Invalid(format!(
                "the journal {path} has {old_bytes} bytes, and cannot shrink while it is in use\n  {instead}"
            )))
        } else if size_bytes > most_bytes {
            Err(Error::Invalid(format!(
                "the journal {path} can grow to {} MiB while it is in use\n  for more, {instead}",
                most_bytes >> 20
            )))
        } else {
            Ok(())
        }
    }

    /// The owner wakes those that wait for room.
    pub fn grow(&self, size_bytes: u64) -> Result<()> {
        self.check_growth(size_bytes)?;
        (self.journal.grow(size_bytes)).map_err(|cause| self.error(cause))?;
        self.pace.note_usage(&self.usage());
        tracing::info!("the journal now has {} MiB", size_bytes >> 20);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seconds_until_full(used: impl Fn(u64) -> u64) -> Option<u64> {
        let samples = (0..SAMPLES as u64).map(|at| (WATCH_PERIOD * at as u32, used(at)));
        let trend = Trend {
            samples: samples.collect(),
            is_told: false,
        };
        trend.time_until_full(6000).map(|time| time.as_secs())
    }

    #[test]
    fn only_a_backlog_that_outgrows_its_batches_fills_the_journal() {
        assert_eq!(seconds_until_full(|at| 50 * at), Some(60));
        assert_eq!(seconds_until_full(|at| 50 * (at % 3)), None);
        assert_eq!(seconds_until_full(|at| 5000 - at), None);
    }
}
