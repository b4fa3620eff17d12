//! Closes a cache, and stops its threads.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::engine::Engine;
use crate::runtime::Moment;
use crate::{Closed, Error, Result};

/// How long stopping waits for a store call that is under way.
const GRACE: Duration = Duration::from_secs(1);

impl Engine {
    pub fn close(self: &Arc<Self>, deadline: Moment) -> Result<Closed> {
        self.board.check_readable()?;
        self.board.refuse_writes();
        // A write that has seen the cache open holds its shard's lock, or a slot, until it is placed.
        self.shards.iter().for_each(|cell| drop(self.lock(cell)));
        let slots = &self.link.slots;
        let is_quiet = self
            .runtime
            .wait_for(&slots.returned, deadline, || {
                slots.are_all_returned().then_some(())
            })
            .is_some();
        self.board.request(|requests| requests.is_paused = false);

        let _ = self.drain(deadline);
        let stats = self.stats();
        let cause = self.board.obstacle().filter(|_| stats.pending_writes > 0);
        let closed = Closed {
            pending_writes: stats.pending_writes,
            dead_letters: stats.dead_letters,
            cause,
        };
        if closed.is_drained() && is_quiet && self.is_store_ready() {
            self.mark_drained();
        }
        self.stop().map(|()| closed)
    }

    /// Tells the store that a new journal may take this one's place. If that fails, nothing is lost:
    /// a new journal then needs to be told to take over.
    fn mark_drained(&self) {
        let failures = self.board.want_store();
        self.board.request(|requests| requests.wants_drained = true);
        let has_ended = || {
            self.board.status.lock().is_marked_drained
                || self.board.failure_since(failures).is_some()
        };
        self.runtime
            .wait_for(&self.board.changed, self.runtime.after(2 * GRACE), || {
                has_ended().then_some(())
            });
    }

    /// Ends every thread, and gives up the journal's lock. Nothing more is sent to the store.
    pub fn stop(self: &Arc<Self>) -> Result<()> {
        self.board.refuse_all(Error::Closed);
        self.invalidate_all();
        self.shards.iter().for_each(|cell| cell.released.raise());
        let deadline = Instant::now() + GRACE;
        // Its lock is held for a whole step, and no step begins after the refusal.
        drop(self.checkpointer.lock());
        self.pools.jobs.stop(deadline);
        self.link.unfenced.shut();
        let closed = self.journal.finish();
        // A batch that is still on its way could land on a newer one of the next opening.
        let engine = Arc::clone(self);
        self.link
            .unfenced
            .when_idle(move || engine.journal.unlock());
        [&self.pools.loads, &self.pools.writes]
            .into_iter()
            .for_each(|pool| pool.stop(deadline));
        self.pools.loops.stop(Instant::now() + GRACE);
        self.board.end_subscriptions();
        closed.map_err(|cause| self.journal_error(cause))
    }
}
