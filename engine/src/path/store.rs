//! How a caller gets to the store: only once that is known to be ours, and not to be down.

use super::engine::Engine;
use crate::remote::Slot;
use crate::runtime::Moment;
use crate::{Error, Result, Value};

impl Engine {
    /// Loads keys for a reader. If the store turns out to have gone back, it waits for the healing.
    pub fn load(&self, keys: &[&[u8]], deadline: Moment) -> Result<Vec<Option<Value>>> {
        loop {
            self.await_store(deadline)?;
            let started = self.runtime.now();
            if started > deadline {
                return Err(Error::timed_out("a load"));
            }
            self.remote.check_hold_off(started)?;
            let doubts = self.remote.expected.doubts();
            let loaded = self.remote.load_many(keys);
            let has_doubted = loaded.is_err() && self.remote.expected.doubts() > doubts;
            let failure = loaded.as_ref().err().filter(|_| !has_doubted);
            self.remote.note_read(failure, started, self.runtime.now());
            if !has_doubted {
                return loaded.map_err(Error::Store);
            }
            self.board.nudged.raise();
        }
    }

    /// Whether the store is known to be ours and whole, with no call of unknown outcome that a read
    /// could miss.
    pub fn is_store_ready(&self) -> bool {
        // In this order: doubts pass from the queues' marks to the slots.
        self.board.is_claimed()
            && !self.remote.expected.is_doubted()
            && !self.remote.slots.has_doubts()
    }

    /// Waits until [`Engine::is_store_ready`], or until the next attempt to get there has failed.
    pub fn await_store(&self, deadline: Moment) -> Result<()> {
        self.board.check_readable()?;
        if self.is_store_ready() {
            return Ok(());
        }
        self.remote.check_hold_off(self.runtime.now())?;
        let failures = self.board.want_store();
        let outcome = self.runtime.wait_for(&self.board.changed, deadline, || {
            let refusal = self
                .board
                .check_readable()
                .err()
                .or_else(|| self.board.failure_since(failures));
            if self.is_store_ready() {
                Some(self.board.check_readable())
            } else {
                refusal.map(Err)
            }
        });
        outcome.unwrap_or_else(|| Err(self.board.timed_out("the store")))
    }

    /// Gives `None` if the write should go to the journal.
    pub fn take_slot(&self, deadline: Moment) -> Option<Slot<'_>> {
        let slots = &self.remote.slots;
        let take = || {
            if !self.is_store_ready() || self.board.mode() == crate::StoreMode::Failed {
                return Some(None);
            }
            slots.take(self.board.checkpointed(), || self.runtime.random())
        };
        self.runtime
            .wait_for(&slots.returned, deadline, take)
            .flatten()
    }
}
