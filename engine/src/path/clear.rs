//! Deletes every key, with one record that is appended under the locks of all shards.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::engine::Engine;
use crate::index::{Holder, Placed};
use crate::log::Appended;
use crate::record::{Body, Dependency, Header, Kind, QueueId};
use crate::runtime::Wait;
use crate::{JournalError, Result, Sequence, StoreMode};

enum Tried {
    Appended(Result<Sequence, JournalError>),
    /// This holder's leases cannot be voided. Its signal had been raised so often.
    Leased(u64, Arc<Holder>),
}

impl Engine {
    pub async fn clear(&self, wait: Wait) -> Result<()> {
        self.await_queued(wait).await?;
        let engine = self.shared();
        let clear = async move { Placed::from(engine.clear_now(wait).await) };
        self.finish(wait.caller, clear).await
    }

    async fn clear_now(&self, wait: Wait) -> Result<()> {
        let mut room = None;
        let sequence = loop {
            let seen = self.board.changed.count();
            match self.append_clear(wait).await? {
                Ok(sequence) => break sequence,
                Err(cause) => self.await_room(cause, seen, &mut room, wait).await?,
            }
        };
        drop(room);
        self.await_durable(sequence, wait).await?;
        if self.options.policy.is_synchronous() && self.board.mode() == StoreMode::Normal {
            let queue = QueueId::DEFAULT;
            // If the store fails it, the journal has acknowledged it, as with any other write.
            let _ = (self
                .board
                .hurry_while_healthy(Dependency { queue, sequence }, wait))
            .await;
        }
        Ok(())
    }

    /// Holds new sessions off while it waits for leases: synchronous writes overlap without a gap.
    async fn append_clear(&self, wait: Wait) -> Result<Result<Sequence, JournalError>> {
        let mut is_waiting = false;
        let appended = loop {
            match self.try_clear() {
                Err(error) => break Err(error),
                Ok(Tried::Appended(appended)) => break Ok(appended),
                _ if self.runtime.is_over(wait) => {
                    break Err(self.board.cut_short("sessions to commit"));
                }
                Ok(Tried::Leased(seen, holder)) => {
                    let is_new = !std::mem::replace(&mut is_waiting, true);
                    self.waiting_clears.fetch_add(is_new.into(), Relaxed);
                    self.await_holder(&holder, seen, wait).await;
                }
            }
        };
        if is_waiting {
            self.waiting_clears.fetch_sub(1, Relaxed);
            self.cleared.raise_unlocked();
        }
        appended
    }

    /// Lets the clears go first that wait for leases to end.
    pub(super) async fn yield_to_clears(&self, wait: Wait) {
        let is_free = || (self.waiting_clears.load(Relaxed) == 0).then_some(());
        if is_free().is_none() {
            self.runtime.until(&self.cleared, wait, is_free).await;
        }
    }

    /// Locks every shard and voids every lease, unless one is safe from that.
    fn try_clear(&self) -> Result<Tried> {
        let mut shards: Vec<_> = self.index.lock_each().collect();
        self.board.check_writable()?;
        let now = self.runtime.now();
        if let Some(holder) = shards.iter().find_map(|shard| shard.leases.void_all(now)) {
            return Ok(Tried::Leased(holder.changed.count(), holder));
        }
        let (mut body, time) = (Body::default(), self.runtime.unix_time());
        body.clear();
        let header = Header {
            kind: Kind::Session,
            queue: QueueId::DEFAULT,
            time,
        };
        let show = |appended: Appended| {
            shards[0].count_record(QueueId::DEFAULT);
            for shard in &mut shards {
                match appended.is_durable {
                    true => shard.publish_clear(appended.place),
                    false => shard.stage(None, appended.place, time),
                }
            }
            appended.place.sequence
        };
        let appended = self.append(header.queue, &[&header.encode(), &body.bytes]);
        Ok(Tried::Appended(appended.map(show)))
    }
}
