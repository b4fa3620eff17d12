//! Waiting for the backing to catch up, and stopping.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::engine::Engine;
use crate::runtime::Moment;
use crate::{Closed, Policy, Result};

/// How long stopping waits for a call to the backing that is under way.
const GRACE: Duration = Duration::from_secs(1);

impl Engine {
    pub fn checkpoint(&self, deadline: Moment) -> Result<()> {
        let has_points = self.options.consistency_points;
        let merged_through = self.merged_through();
        let mut target = match &self.index.read().pending {
            pending if has_points => pending.last_point(merged_through).unwrap_or_default(),
            pending => pending.newest,
        };
        let done = self.runtime.wait_for(&self.changed, deadline, || {
            if let Err(error) = self.check_running() {
                return Some(Err(error));
            }
            // Compaction may have dropped a write in favour of a later one, which is then needed too.
            if !has_points {
                target = target.max(self.merged_through());
            }
            let oldest = self.index.read().pending.oldest().map(|(oldest, _)| oldest);
            let is_done = oldest.is_none() || (oldest > Some(target) && self.marked() >= target);
            if !is_done && self.status.lock().wanted < target.max(oldest.unwrap_or_default()) {
                self.request(|status| status.wanted = target.max(oldest.unwrap_or_default()));
            }
            is_done.then_some(Ok(()))
        });
        done.unwrap_or_else(|| Err(self.timed_out("the checkpoint")))
    }

    pub fn close(&self, deadline: Moment) -> Result<Closed> {
        self.check_running()?;
        self.index.write().refuses_writes = true;
        self.request(|status| status.is_paused = false);
        self.changed.raise();
        let is_quiet = self.await_written_through(&(0..u64::MAX), deadline).is_ok();
        // What fails here shows in the count of pending writes, or when the journal is closed.
        if self.flushes_are_points {
            let _ = self.append_point();
        }
        let _ = self.checkpoint(deadline);

        let pending_writes = self.index.read().pending.records.len() as u64;
        let closed = Closed {
            pending_writes,
            dead_letters: 0,
            cause: self.obstacle().filter(|_| pending_writes > 0),
        };
        let is_journaled = self.options.policy == Policy::Journaled;
        if closed.is_drained() && is_quiet && is_journaled && self.link.trust().is_some() {
            // If this fails, nothing is lost: a new journal then needs to be told to take over.
            self.request(|status| status.wants_drained = true);
            let has_ended = || (!self.status.lock().wants_drained).then_some(());
            (self.runtime).wait_for(&self.changed, self.runtime.after(2 * GRACE), has_ended);
        }
        self.stop().map(|()| closed)
    }

    /// Ends the threads, and gives up the journal and the backing. Nothing more is sent.
    pub fn stop(&self) -> Result<()> {
        self.index.write().refuses_writes = true;
        if self.is_stopped.swap(true, SeqCst) {
            return Ok(());
        }
        self.request(|_| ());
        self.changed.raise();
        self.threads.stop(Instant::now() + GRACE);
        self.link.let_go();
        self.index.write().cached.clear();
        (self.journal.close()).map_err(|cause| self.journal_error(cause))
    }
}
