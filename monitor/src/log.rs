//! Keeps a log that blocks, such as a full pipe, from holding up the threads that have something to say.
//!
//! A line is written on a thread of its own. Whoever logs it waits for that, so that lines are in order
//! with all else and none is left at an exit, but only for a moment, and not while the log is stuck.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

const PATIENCE: Duration = Duration::from_millis(250);
const MOST_WAITING: usize = 1024;

static DROPPED: AtomicU64 = AtomicU64::new(0);

/// The lines of this process that found its log stuck, and too many before them.
pub fn dropped_lines() -> u64 {
    DROPPED.load(Relaxed)
}

/// What a relay's thread is given to write.
pub enum Entry<Line> {
    Line(Line),
    /// So many are missing here.
    Dropped(u64),
}

struct State<Line> {
    waiting: VecDeque<Entry<Line>>,
    sent: u64,
    written: u64,
    /// Set by a wait that has run out, until the thread has caught up.
    is_stuck: bool,
    is_ended: bool,
}

/// The standard library's locks, which need nothing of a parent's threads after a fork.
struct Shared<Line>(Mutex<State<Line>>, Condvar);

impl<Line> Shared<Line> {
    fn lock(&self) -> MutexGuard<'_, State<Line>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn run(&self, mut write: impl FnMut(Entry<Line>)) {
        loop {
            let is_idle = |state: &mut State<Line>| state.waiting.is_empty() && !state.is_ended;
            let state = self.1.wait_while(self.lock(), is_idle);
            let next = (state.unwrap_or_else(PoisonError::into_inner).waiting).pop_front();
            let Some(entry) = next else { return };
            write(entry);
            let mut state = self.lock();
            state.written += 1;
            state.is_stuck &= state.written < state.sent;
            self.1.notify_all();
        }
    }
}

/// Dropping it waits for the line that is being written, and drops the others.
pub struct Relay<Line> {
    shared: Arc<Shared<Line>>,
    thread: Option<JoinHandle<()>>,
}

impl<Line: Send + 'static> Relay<Line> {
    pub fn start(write: impl FnMut(Entry<Line>) + Send + 'static) -> io::Result<Self> {
        let state = State {
            waiting: VecDeque::new(),
            sent: 0,
            written: 0,
            is_stuck: false,
            is_ended: false,
        };
        let shared = Arc::new(Shared(Mutex::new(state), Condvar::new()));
        let (thread, own) = (thread::Builder::new(), Arc::clone(&shared));
        let thread = Some(
            thread
                .name("holdback-log".into())
                .spawn(move || own.run(write))?,
        );
        Ok(Self { shared, thread })
    }

    pub fn send(&self, line: Line) {
        let mut state = self.shared.lock();
        let is_full = state.waiting.len() >= MOST_WAITING;
        DROPPED.fetch_add(is_full.into(), Relaxed);
        let entry = match state.waiting.back_mut() {
            Some(Entry::Dropped(count)) if is_full => return *count += 1,
            _ if is_full => Entry::Dropped(1),
            _ => Entry::Line(line),
        };
        state.waiting.push_back(entry);
        state.sent += 1;
        self.shared.1.notify_all();
        let turn = state.sent;
        let is_unwritten = |state: &mut State<Line>| state.written < turn && !state.is_stuck;
        let waited = self
            .shared
            .1
            .wait_timeout_while(state, PATIENCE, is_unwritten);
        let (mut state, wait) = waited.unwrap_or_else(PoisonError::into_inner);
        state.is_stuck |= wait.timed_out();
    }
}

impl<Line> Drop for Relay<Line> {
    fn drop(&mut self) {
        let mut state = self.shared.lock();
        (state.waiting, state.is_ended) = (VecDeque::new(), true);
        self.shared.1.notify_all();
        drop(state);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn a_log_that_blocks_holds_nobody_up_and_tells_what_it_has_missed() {
        let (pipe, reader) = mpsc::sync_channel(0);
        let relay = Relay::start(move |entry| drop(pipe.send(entry))).unwrap();
        (0..2000).for_each(|line| relay.send(line));
        let mut lines = 0;
        while let Entry::Line(line) = reader.recv().unwrap() {
            assert_eq!(line, lines);
            lines += 1;
        }
        assert!(lines >= MOST_WAITING as u64);
        assert_eq!(lines + dropped_lines(), 2000);
    }
}
