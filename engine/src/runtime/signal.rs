//! Wakes the threads and the tasks that wait for something, or for their deadline.
//!
//! A waker is the user's code, and dropping one can drop its task. So none is called or dropped under a lock.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use holdback_journal::sync::{Condvar, Mutex};

use super::{Moment, NEVER};

/// A waiting task's deadline, and a number that no other has.
type Alarm = (Moment, u64);

/// Tells waiters that what they wait for may have come about.
#[derive(Default)]
pub(crate) struct Signal {
    state: Mutex<Listeners>,
    raised: Condvar,
}

#[derive(Default)]
struct Listeners {
    count: u64,
    tasks: Option<(Arc<Timers>, BTreeSet<Alarm>)>,
}

impl Signal {
    /// The caller may hold any lock: the timers' thread wakes the tasks.
    pub fn raise(&self) {
        if let Some((timers, alarms)) = self.raise_for_threads() {
            let mut state = timers.state.lock();
            let wakers = state.take_all(alarms);
            state.rung.extend(wakers);
            timers.changed.notify_one();
        }
    }

    /// Wakes the tasks itself, so the caller holds no lock.
    pub fn raise_unlocked(&self) {
        if let Some((timers, alarms)) = self.raise_for_threads() {
            let wakers = timers.state.lock().take_all(alarms);
            wake_all(wakers);
        }
    }

    fn raise_for_threads(&self) -> Option<(Arc<Timers>, BTreeSet<Alarm>)> {
        let mut state = self.state.lock();
        state.count += 1;
        let tasks = state.tasks.take();
        drop(state);
        self.raised.notify_all();
        tasks
    }

    pub fn count(&self) -> u64 {
        self.state.lock().count
    }

    /// Blocks for up to `time`, unless it has been raised more than `seen` times.
    pub(super) fn block(&self, seen: u64, time: Duration) {
        let mut state = self.state.lock();
        if state.count == seen {
            self.raised.wait_for(&mut state, time);
        }
    }
}

/// The tasks that wait on any signal of one cache.
#[derive(Default)]
pub(crate) struct Timers {
    state: Mutex<Alarms>,
    changed: Condvar,
}

#[derive(Default)]
struct Alarms {
    waiting: BTreeMap<Alarm, Waker>,
    /// Those whose signal was raised under a lock.
    rung: Vec<Waker>,
    count: u64,
    /// When the thread looks next, unless it is told to.
    looks_at: Moment,
    is_stopped: bool,
}

impl Alarms {
    fn take_all(&mut self, alarms: BTreeSet<Alarm>) -> Vec<Waker> {
        let take = |alarm| self.waiting.remove(&alarm);
        alarms.into_iter().filter_map(take).collect()
    }
}

impl Timers {
    /// Wakes the tasks whose time or signal has come.
    pub fn wake_due(&self, now: impl Fn() -> Moment) {
        let mut state = self.state.lock();
        if state.waiting.is_empty() && state.rung.is_empty() {
            return;
        }
        let now = now();
        let later = state.waiting.split_off(&(now, u64::MAX));
        let due = std::mem::replace(&mut state.waiting, later);
        let rung = std::mem::take(&mut state.rung);
        drop(state);
        wake_all(rung.into_iter().chain(due.into_values()));
    }

    /// The timers' thread, until [`Timers::stop`].
    pub fn run(&self, now: impl Fn() -> Moment) {
        loop {
            self.wake_due(&now);
            let (now, mut state) = (now(), self.state.lock());
            if state.is_stopped {
                return;
            }
            if state.rung.is_empty() {
                let next = state.waiting.keys().next();
                state.looks_at = next.map_or(now + NEVER, |(deadline, _)| *deadline);
                let time = state.looks_at.saturating_sub(now);
                self.changed.wait_for(&mut state, time);
            }
        }
    }

    /// Wakes every task, and lets none wait again.
    pub fn stop(&self) {
        self.state.lock().is_stopped = true;
        self.changed.notify_one();
        self.wake_due(|| Moment::MAX);
    }

    pub fn is_stopped(&self) -> bool {
        self.state.lock().is_stopped
    }

    fn add(&self, deadline: Moment, waker: &Waker) -> Option<Alarm> {
        let mut state = self.state.lock();
        if state.is_stopped {
            return None;
        }
        state.count += 1;
        let alarm = (deadline, state.count);
        state.waiting.insert(alarm, waker.clone());
        if deadline < state.looks_at {
            state.looks_at = deadline;
            self.changed.notify_one();
        }
        Some(alarm)
    }
}

/// A task's wait for a signal or a deadline.
pub(super) struct Listening<'a> {
    signal: &'a Signal,
    timers: &'a Arc<Timers>,
    seen: u64,
    deadline: Moment,
    alarm: Option<Alarm>,
}

impl<'a> Listening<'a> {
    pub fn new(signal: &'a Signal, timers: &'a Arc<Timers>, seen: u64, deadline: Moment) -> Self {
        Self {
            signal,
            timers,
            seen,
            deadline,
            alarm: None,
        }
    }

    /// Says whether the task must wait.
    fn begin(&mut self, waker: &Waker) -> bool {
        let mut state = self.signal.state.lock();
        if state.count == self.seen {
            self.alarm = self.timers.add(self.deadline, waker);
        }
        if let Some(alarm) = self.alarm {
            let none = || (Arc::clone(self.timers), BTreeSet::new());
            state.tasks.get_or_insert_with(none).1.insert(alarm);
        }
        self.alarm.is_some()
    }

    /// The same at a later poll, which may come from another task.
    fn renew(&self, alarm: Alarm, waker: &Waker) -> bool {
        let mut waker = waker.clone();
        let mut state = self.timers.state.lock();
        let known = state.waiting.get_mut(&alarm);
        known
            .map(|known| std::mem::swap(known, &mut waker))
            .is_some()
    }
}

impl Future for Listening<'_> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        let must_wait = match self.alarm {
            None => self.begin(context.waker()),
            Some(alarm) => self.renew(alarm, context.waker()),
        };
        if must_wait {
            Poll::Pending
        } else {
            Poll::Ready(())
        }
    }
}

impl Drop for Listening<'_> {
    fn drop(&mut self) {
        let Some(alarm) = self.alarm else { return };
        let mut state = self.signal.state.lock();
        (state.tasks).take_if(|(_, alarms)| alarms.remove(&alarm) && alarms.is_empty());
        drop(state);
        let waker = self.timers.state.lock().waiting.remove(&alarm);
        drop(waker);
    }
}

/// A waker's panic must not cost the others their wake-up, or stop the cache.
pub(crate) fn wake_all(wakers: impl IntoIterator<Item = Waker>) {
    for waker in wakers {
        let _ = crate::error::catch_panic(|| waker.wake());
    }
}
