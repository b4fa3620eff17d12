//! Slows writers to the speed of the store, so that they need never be stopped.
//!
//! *Pressure* rises from 0 at a half-full journal to 1 at a full one, and likewise towards `max_lag`. A
//! byte then costs `pressure / (1 - pressure)` times what it costs the store, so writers settle at the
//! store's speed about halfway, even if that speed is misjudged. Each write's acknowledgement waits its
//! [`Turn`] in one line, which moves at that cost. The append itself never waits.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Poll, Waker};
use std::time::Duration;

use holdback_journal::Usage;
use holdback_journal::sync::Mutex;

use super::FRAME_BYTES;
use super::ages::Ages;
use crate::options::Options;
use crate::runtime::{Moment, NEVER, Runtime, Signal, wake_all};
use crate::stats::Meter;
use crate::{Sequence, WhenFull};

/// A shorter wait is left to the writes that follow, as a sleep would overshoot it.
const SHORTEST_WAIT: Duration = Duration::from_millis(1);
const LONGEST_WAIT: Duration = Duration::from_secs(5);
const MOST_PRESSURE: f64 = 0.97;
/// In bytes a second, until the store has shown its own.
const ASSUMED_SPEED: f64 = 64e6;

/// A write's place in the line: the bytes that had been charged up to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Turn(NonZeroU64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Mode {
    /// Waiting would free nothing.
    #[default]
    Lifted,
    Draining,
    Stopped,
}

#[derive(Debug, Default)]
struct Line {
    mode: Mode,
    max_lag: Option<Duration>,
    longest_wait: Duration,
    fill_pressure: f64,
    drained: Meter,
    /// In bytes a second, what the owner expects of the backlog as a whole.
    backlog_speed: f64,
    ages: Ages,
    /// Counted only under `max_lag`.
    backlog_bytes: u64,
    /// Seconds a byte.
    cost: f64,
    charged_bytes: u64,
    /// How far the line had moved at `paid_at`.
    paid_bytes: f64,
    paid_at: Moment,
    wakers: BTreeMap<Turn, Waker>,
}

impl Line {
    /// Moves the line up to `now`, and sets the cost from there on.
    fn update(&mut self, now: Moment) {
        let charged = self.charged_bytes as f64;
        let elapsed = now.saturating_sub(self.paid_at).as_secs_f64();
        let paid = match self.cost > 0.0 {
            true => (self.paid_bytes + elapsed / self.cost).min(charged),
            false => charged,
        };
        let speed = self.drained.speed(now).max(self.backlog_speed);
        let speed = Some(speed).filter(|speed| *speed > 0.0);
        let speed = speed.unwrap_or(ASSUMED_SPEED);
        let lag_pressure = self.max_lag.map_or(0.0, |lag| {
            let age = self.ages.oldest(now).unwrap_or_default();
            let drain_share = self.backlog_bytes as f64 / speed / lag.as_secs_f64();
            (2.0 * drain_share - 0.5).max(2.0 * age.div_duration_f64(lag) - 1.0)
        });
        let pressure = (self.fill_pressure.max(lag_pressure)).clamp(0.0, MOST_PRESSURE);
        self.cost = match self.mode {
            Mode::Draining => pressure / (1.0 - pressure) / speed,
            Mode::Lifted | Mode::Stopped => 0.0,
        };
        // Writers that never wait for their turns must not run up a debt for those that do.
        let most_owed = self.longest_wait.as_secs_f64() / self.cost;
        self.paid_bytes = match self.cost > 0.0 {
            true => paid.max(charged - most_owed),
            false => charged,
        };
        self.paid_at = self.paid_at.max(now);
    }

    fn due(&self, turn: Turn) -> Moment {
        let owed = (turn.0.get() as f64 - self.paid_bytes).max(0.0);
        let seconds = (owed * self.cost).min(self.longest_wait.as_secs_f64());
        self.paid_at + Duration::from_secs_f64(seconds)
    }

    fn has_come(&self, turn: Turn, now: Moment) -> bool {
        self.due(turn) <= now + SHORTEST_WAIT
    }

    fn charge(&mut self, sequence: Sequence, bytes: u64, now: Moment) -> Option<Turn> {
        if self.max_lag.is_some() {
            self.ages.note(sequence, Duration::ZERO, now);
            self.backlog_bytes += bytes;
        }
        self.update(now);
        self.charged_bytes += bytes;
        let turn = Turn(NonZeroU64::new(self.charged_bytes)?);
        (!self.has_come(turn, now)).then_some(turn)
    }
}

pub(crate) struct Pace {
    runtime: Runtime,
    has_lag: bool,
    may_wait: bool,
    /// All that a write looks at while nobody is paced.
    is_slowing: AtomicBool,
    line: Mutex<Line>,
    changed: Signal,
}

impl Pace {
    pub(super) fn new(options: &Options, runtime: Runtime) -> Self {
        Self {
            runtime,
            has_lag: options.max_lag.is_some(),
            may_wait: options.when_full != WhenFull::Fail,
            is_slowing: AtomicBool::new(false),
            line: Mutex::new(Line {
                max_lag: options.max_lag,
                longest_wait: LONGEST_WAIT.min(options.timeout / 2),
                ..Line::default()
            }),
            changed: Signal::default(),
        }
    }

    /// Changes what the cost depends on, and tells those in the line.
    fn change(&self, change: impl FnOnce(&mut Line, Moment)) {
        let (now, mut line) = (self.runtime.now(), self.line.lock());
        let was_slowing = line.cost > 0.0;
        change(&mut line, now);
        line.update(now);
        self.is_slowing.store(line.cost > 0.0, Relaxed);
        let must_tell = was_slowing || !line.wakers.is_empty() || line.mode == Mode::Stopped;
        drop(line);
        if must_tell {
            self.changed.raise();
        }
    }

    /// Gives a write's turn, if it must wait for one, and says whether pacing has begun with it.
    #[inline]
    pub(super) fn charge(&self, sequence: Sequence, bytes: u64) -> (Option<Turn>, bool) {
        match self.has_lag || self.is_slowing() {
            true => self.join_line(sequence, bytes),
            false => (None, false),
        }
    }

    #[inline(never)]
    fn join_line(&self, sequence: Sequence, bytes: u64) -> (Option<Turn>, bool) {
        let (now, mut line) = (self.runtime.now(), self.line.lock());
        let turn = line.charge(sequence, bytes + FRAME_BYTES, now);
        let is_slowing = line.cost > 0.0;
        let was_slowing = self.is_slowing.swap(is_slowing, Relaxed);
        (turn, is_slowing && !was_slowing)
    }

    #[inline]
    pub fn is_slowing(&self) -> bool {
        self.is_slowing.load(Relaxed)
    }

    /// Whether a pending write is older than `max_lag`.
    #[inline]
    pub fn is_lagging(&self) -> bool {
        self.has_lag && {
            let (now, line) = (self.runtime.now(), self.line.lock());
            line.ages.oldest(now) > line.max_lag
        }
    }

    /// `max_lag` can be kept only once the store has shown its speed, so the first batch is urgent.
    pub(super) fn is_pressed(&self) -> bool {
        let now = self.runtime.now();
        self.is_slowing() || (self.has_lag && self.line.lock().drained.speed(now) == 0.0)
    }

    /// Says whether waiting frees space: not while the store is down, stalled, paused or halted.
    pub fn set_draining(&self, is_draining: bool) {
        let mode = match is_draining && self.may_wait {
            true => Mode::Draining,
            false => Mode::Lifted,
        };
        if self.line.lock().mode != mode {
            self.set_mode(mode);
        }
    }

    fn set_mode(&self, mode: Mode) {
        self.change(|line, _| {
            if line.mode != Mode::Stopped {
                line.mode = mode;
            }
        });
    }

    /// Lets every waiter go, and ends [`Pace::run_timer`].
    pub fn stop(&self) {
        self.set_mode(Mode::Stopped);
    }

    pub(super) fn note_usage(&self, usage: &Usage) {
        let (used, room) = (usage.used_bytes, usage.used_bytes + usage.free_bytes);
        // No wait frees the shelf, so it only narrows the range that the pressure rises over.
        let start = ((usage.size_bytes / 2).saturating_sub(usage.shelf_bytes)).max(room / 2);
        let pressure = used.saturating_sub(start) as f64 / room.saturating_sub(start).max(1) as f64;
        self.change(|line, _| line.fill_pressure = pressure);
    }

    /// Learns the store's speed from a batch that took it `took`: so many records, of so many bytes.
    pub fn note_batch(&self, records: u64, bytes: u64, took: Duration) {
        let bytes = bytes + records * FRAME_BYTES;
        self.change(|line, now| {
            line.drained.note(bytes, took, now);
            line.backlog_bytes = line.backlog_bytes.saturating_sub(bytes);
        });
    }

    /// Notes how long a backlog of so many bytes should take. Small, slow batches at its head would
    /// otherwise set the pace for the large writes behind them. It counts from the next batch on.
    pub fn note_backlog(&self, bytes: u64, time: Option<Duration>) {
        let seconds = time
            .filter(|time| !time.is_zero())
            .map(|it| it.as_secs_f64());
        self.line.lock().backlog_speed = seconds.map_or(0.0, |it| bytes as f64 / it);
    }

    pub(super) fn note_delivered(&self, through: Sequence) {
        self.change(|line, now| {
            line.ages.deliver(through);
            if line.ages.oldest(now).is_none() {
                line.backlog_bytes = 0;
            }
        });
    }

    /// Notes the age of the pending writes up to `through` that are newer than any noted before.
    /// Recovery calls it. Under `max_lag` each append does too; else the owner may, now and then.
    pub fn note_age(&self, through: Sequence, age: Duration) {
        let now = self.runtime.now();
        self.line.lock().ages.note(through, age, now);
    }

    /// How long the line is.
    pub fn wait_now(&self) -> Duration {
        let (now, line) = (self.runtime.now(), self.line.lock());
        let last = NonZeroU64::new(line.charged_bytes).map(Turn);
        last.map_or(Duration::ZERO, |last| line.due(last).saturating_sub(now))
    }

    /// About how long the oldest of the noted writes has been pending.
    pub fn oldest(&self) -> Option<Duration> {
        let now = self.runtime.now();
        self.line.lock().ages.oldest(now)
    }

    /// Blocks until `turn` has come. The caller holds no lock and no lease.
    pub fn wait(&self, turn: Turn) {
        loop {
            let (seen, now, line) = (self.changed.count(), self.runtime.now(), self.line.lock());
            if line.has_come(turn, now) {
                return;
            }
            let due = line.due(turn);
            drop(line);
            self.runtime.wait(&self.changed, seen, due);
        }
    }

    /// [`Pace::wait`] for tickets. [`Pace::run_timer`] calls the waker.
    pub fn poll(&self, turn: Turn, waker: &Waker) -> Poll<()> {
        let (now, mut line) = (self.runtime.now(), self.line.lock());
        if line.has_come(turn, now) {
            return Poll::Ready(());
        }
        let is_first = (line.wakers.keys().next()).is_none_or(|first| turn < *first);
        let replaced = line.wakers.insert(turn, waker.clone());
        drop((line, replaced));
        if is_first {
            self.changed.raise();
        }
        Poll::Pending
    }

    /// Wakes tickets as their turns come, until [`Pace::stop`].
    pub fn run_timer(&self) {
        loop {
            let (seen, now) = (self.changed.count(), self.runtime.now());
            let (mut line, mut woken) = (self.line.lock(), Vec::new());
            while (line.wakers.keys().next()).is_some_and(|turn| line.has_come(*turn, now)) {
                woken.extend(line.wakers.pop_first().map(|(_, waker)| waker));
            }
            let next = line.wakers.keys().next().map(|turn| line.due(*turn));
            let is_stopped = line.mode == Mode::Stopped;
            drop(line);
            wake_all(woken);
            if is_stopped {
                return;
            }
            (self.runtime).wait(&self.changed, seen, next.unwrap_or(now + NEVER));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Moment = Duration::from_secs(100);

    /// Over a store that takes a megabyte a second.
    fn line(fill_pressure: f64) -> Line {
        let mut line = Line {
            mode: Mode::Draining,
            longest_wait: LONGEST_WAIT,
            fill_pressure,
            ..Line::default()
        };
        line.drained.note(1_000_000, Duration::from_secs(1), NOW);
        line
    }

    fn wait_millis(line: &mut Line, bytes: u64) -> u64 {
        let turn = line.charge(Sequence(1), bytes, NOW);
        turn.map_or(0, |turn| {
            ((line.due(turn) - NOW).as_secs_f64() * 1e3).round() as u64
        })
    }

    #[test]
    fn a_write_waits_longer_as_the_journal_fills_and_halfway_as_long_as_the_store_takes() {
        let waits = [0.0, 0.2, 0.5, 0.8].map(|pressure| wait_millis(&mut line(pressure), 100_000));
        assert_eq!(waits, [0, 25, 100, 400]);
    }

    #[test]
    fn writers_share_one_line_of_bounded_length_which_a_lift_empties() {
        let mut line = line(0.5);
        assert_eq!(
            [(); 3].map(|()| wait_millis(&mut line, 10_000)),
            [10, 20, 30]
        );
        assert_eq!(wait_millis(&mut line, 1 << 30), 5000);
        let turn = line.charge(Sequence(1), 1000, NOW).unwrap();
        line.mode = Mode::Lifted;
        line.update(NOW);
        assert!(line.has_come(turn, NOW));
    }

    #[test]
    fn an_empty_batch_after_a_lull_leaves_the_pace_as_it_was() {
        let (mut line, later) = (line(0.5), NOW + Duration::from_secs(600));
        line.drained.note(0, Duration::from_millis(5), later);
        let turn = line.charge(Sequence(1), 100_000, later).unwrap();
        assert_eq!(
            ((line.due(turn) - later).as_secs_f64() * 1e3).round(),
            100.0
        );
    }

    #[test]
    fn under_a_maximum_lag_the_time_to_drain_sets_the_pace() {
        let mut line = line(0.0);
        line.max_lag = Some(Duration::from_secs(2));
        assert_eq!(wait_millis(&mut line, 490_000), 0);
        line.backlog_bytes = 990_000;
        assert_eq!(wait_millis(&mut line, 10_000), 10);
    }
}
