//! Threads that start when there is work and no idle one to take it.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Instant;

use holdback_journal::sync::{Condvar, Mutex};

type Task = Box<dyn FnOnce() + Send>;

pub(crate) struct Pool {
    name: &'static str,
    /// With none, tasks wait for [`Pool::take`].
    max_threads: usize,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    tasks: VecDeque<Task>,
    threads: Vec<JoinHandle<()>>,
    running: usize,
    busy: usize,
    is_stopped: bool,
}

impl Pool {
    pub fn new(name: &'static str, max_threads: usize) -> Self {
        Self {
            name,
            max_threads,
            shared: Arc::default(),
        }
    }

    /// Starts threads ahead of need, so that no later task depends on being able to start one.
    pub fn start(&self, threads: usize) -> io::Result<()> {
        (0..threads.min(self.max_threads))
            .try_for_each(|_| self.spawn(&mut self.shared.state.lock()))
    }

    /// Runs `task` in the background. Once the pool has stopped, it runs on the caller's thread.
    pub fn run(&self, task: impl FnOnce() + Send + 'static) {
        let mut state = self.shared.state.lock();
        if state.is_stopped {
            drop(state);
            return task();
        }
        state.tasks.push_back(Box::new(task));
        if state.busy + state.tasks.len() > state.running
            && state.running < self.max_threads
            && let Err(error) = self.spawn(&mut state)
        {
            tracing::warn!(%error, "cannot start another thread, so work waits for a busy one");
        }
        drop(state);
        self.shared.changed.notify_one();
    }

    /// Takes the waiting task at `index`, counted around, for the caller to run.
    #[cfg(feature = "simulation")]
    pub fn take(&self, index: usize) -> Option<Task> {
        let tasks = &mut self.shared.state.lock().tasks;
        tasks.remove(index.checked_rem(tasks.len())?)
    }

    fn spawn(&self, state: &mut State) -> io::Result<()> {
        let shared = Arc::clone(&self.shared);
        state.threads.push(
            std::thread::Builder::new()
                .name(self.name.into())
                .spawn(move || shared.work())?,
        );
        state.running += 1;
        Ok(())
    }

    /// Lets the threads finish the tasks and end. One that a store call holds past `deadline` is
    /// left to end by itself.
    pub fn stop(&self, deadline: Instant) {
        let mut state = self.shared.state.lock();
        state.is_stopped = true;
        self.shared.changed.notify_all();
        let mut threads = std::mem::take(&mut state.threads);
        let this = std::thread::current().id();
        let is_inside = threads
            .extract_if(.., |thread| thread.thread().id() == this)
            .count();
        while !threads.is_empty() && state.running > is_inside {
            if Instant::now() >= deadline {
                return tracing::warn!(
                    "a store call is still running, and its thread ends when it returns"
                );
            }
            self.shared.changed.wait_for(
                &mut state,
                deadline.saturating_duration_since(Instant::now()),
            );
        }
        let abandoned = (self.max_threads == 0).then(|| std::mem::take(&mut state.tasks));
        drop(state);
        drop(abandoned);
        threads.into_iter().for_each(|thread| drop(thread.join()));
    }
}

impl Shared {
    fn work(&self) {
        let mut state = self.state.lock();
        loop {
            if let Some(task) = state.tasks.pop_front() {
                state.busy += 1;
                drop(state);
                // A task ends by calling wakers, which are the user's code.
                let _ = crate::error::catch_panic(task);
                state = self.state.lock();
                state.busy -= 1;
            } else if state.is_stopped {
                state.running -= 1;
                self.changed.notify_all();
                return;
            } else {
                self.changed.wait(&mut state);
            }
        }
    }
}
