//! How a caller gets to the store: only once that is known to be ours, and not to be down.

use super::engine::Engine;
use crate::remote::Slot;
use crate::runtime::Moment;
use crate::{Error, Result, Value};

impl Engine {
    /// Loads keys for a reader.
    pub fn load(&self, keys: &[&[u8]], deadline: Moment) -> Result<Vec<Option<Value>>> {
        self.await_store(deadline)?;
        let started = self.runtime.now();
        if started > deadline {
            return Err(Error::timed_out("a load"));
        }
        self.remote.check_hold_off(started)?;
        let loaded = self.remote.load_many(keys);
        self.remote
            .note_read(loaded.as_ref().err(), started, self.runtime.now());
        loaded.map_err(Error::Store)
    }

    /// Whether the store is known to be ours, with no call of unknown outcome that a read could miss.
    pub fn is_store_ready(&self) -> bool {
        self.board.is_claimed() && !self.remote.slots.has_doubts()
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
