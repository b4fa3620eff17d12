//! Times the calls to a store or a backing, also those that have yet to return.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::{Stats, Stopwatch};
use crate::runtime::{Moment, Runtime};

pub(crate) struct Calls {
    runtime: Runtime,
    pub batches: Stopwatch,
    pub loads: Stopwatch,
    /// When each call that is under way began.
    began: Mutex<Vec<Moment>>,
    is_stuck: AtomicBool,
}

/// A call that is under way.
pub(crate) struct Call<'a> {
    calls: &'a Calls,
    began: Moment,
    stopwatch: Option<&'a Stopwatch>,
}

impl Calls {
    pub fn new(runtime: Runtime) -> Self {
        Self {
            runtime,
            batches: Stopwatch::new(false),
            loads: Stopwatch::new(false),
            began: Mutex::default(),
            is_stuck: AtomicBool::new(false),
        }
    }

    fn began(&self) -> MutexGuard<'_, Vec<Moment>> {
        self.began.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The call's time goes to `stopwatch`, which is one of these.
    pub fn begin<'a>(&'a self, stopwatch: Option<&'a Stopwatch>) -> Call<'a> {
        let began = self.runtime.now();
        self.began().push(began);
        Call {
            calls: self,
            began,
            stopwatch,
        }
    }

    /// For how long the oldest has been under way.
    pub fn longest(&self) -> Duration {
        let oldest = self.began().iter().min().copied();
        oldest.map_or(Duration::ZERO, |it| self.runtime.now().saturating_sub(it))
    }

    /// Logs a call that is stuck, once, and its end.
    pub fn watch(&self) {
        let longest = self.longest();
        let is_stuck = longest >= Stats::STUCK_CALL;
        match (self.is_stuck.swap(is_stuck, Relaxed), is_stuck) {
            (false, true) => tracing::warn!(
                "a call to the store has not returned after {} s",
                longest.as_secs()
            ),
            (true, false) => tracing::info!("no call to the store is stuck any more"),
            _ => {}
        }
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        let mut began = self.calls.began();
        if let Some(at) = began.iter().position(|it| *it == self.began) {
            began.swap_remove(at);
        }
        drop(began);
        if let Some(stopwatch) = self.stopwatch {
            stopwatch.stop(&self.calls.runtime, Some(self.began));
        }
    }
}
