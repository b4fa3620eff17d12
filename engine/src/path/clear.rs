//! Deletes every key, with one record that is appended under the locks of all shards.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::engine::Engine;
use crate::index::Locked;
use crate::log::Appended;
use crate::record::{Body, Dependency, Header, Kind, QueueId};
use crate::runtime::Moment;
use crate::{Error, JournalError, Result, Sequence};

const CLEAR_RECHECK: Duration = Duration::from_millis(1);

impl Engine {
    pub fn clear(&self) -> Result<()> {
        let deadline = self.deadline();
        let sequence = self.retry_when_full(deadline, || self.journal_clear(deadline))?;
        self.log.wait(sequence)?;
        if self.options.policy.is_synchronous() && self.board.mode() == crate::StoreMode::Normal {
            // If the store fails it, the journal has acknowledged it, as with any other write.
            let _ = self.board.hurry_while_healthy(
                Dependency {
                    queue: QueueId::DEFAULT,
                    sequence,
                },
                deadline,
            );
        }
        Ok(())
    }

    /// Locks every shard and voids every lease, unless one is safe from that.
    fn lock_unleased(&self) -> Result<Option<Vec<Locked<'_>>>> {
        let shards: Vec<_> = self.index.lock_each().collect();
        self.board.check_writable()?;
        let now = self.runtime.now();
        let is_free = shards
            .iter()
            .all(|shard| shard.leases.void_all(now).is_none());
        Ok(is_free.then_some(shards))
    }

    /// Holds new sessions off while it waits: synchronous writes overlap without a gap.
    fn await_unleased(&self, deadline: Moment) -> Result<Vec<Locked<'_>>> {
        if let Some(shards) = self.lock_unleased()? {
            return Ok(shards);
        }
        self.waiting_clears.fetch_add(1, Relaxed);
        let shards = loop {
            let now = self.runtime.now();
            if now >= deadline {
                break Err(Error::timed_out("sessions to commit"));
            }
            self.runtime.sleep_until(now + CLEAR_RECHECK);
            if let Some(shards) = self.lock_unleased().transpose() {
                break shards;
            }
        };
        self.waiting_clears.fetch_sub(1, Relaxed);
        shards
    }

    /// Lets the clears go first that wait for leases to end.
    pub(super) fn yield_to_clears(&self, deadline: Moment) {
        while self.waiting_clears.load(Relaxed) > 0 && self.runtime.now() < deadline {
            self.runtime.sleep_until(self.runtime.after(CLEAR_RECHECK));
        }
    }

    fn journal_clear(&self, deadline: Moment) -> Result<Result<Sequence, JournalError>> {
        let mut shards = self.await_unleased(deadline)?;
        let (mut body, time) = (Body::default(), self.runtime.unix_time());
        body.clear();
        let header = Header {
            kind: Kind::Session,
            queue: QueueId::DEFAULT,
            time,
        };
        Ok(self
            .append(header.queue, &[&header.encode(), &body.bytes])
            .map(
                |Appended {
                     place, is_durable, ..
                 }| {
                    shards[0].records += 1;
                    for shard in &mut shards {
                        if is_durable {
                            shard.publish_clear(place);
                        } else {
                            shard.stage(None, place, time);
                        }
                    }
                    place.sequence
                },
            ))
    }
}
