//! The calls that cover every write before them, submitted ones too.

use super::engine::Engine;
use crate::index::{Awaits, Placed};
use crate::record::{Header, Kind, QueueId};
use crate::runtime::Wait;
use crate::{Result, Sequence};

impl Engine {
    /// Waits until the writes that have been submitted so far have their place, or have failed.
    pub async fn await_queued(&self, wait: Wait) -> Result<()> {
        let (queued, Some(newest)) = (&self.queued, self.queued.newest()) else {
            return Ok(());
        };
        let has_ended = || match queued.has_ended_through(newest) {
            true => Some(Ok(())),
            false => self.board.check_readable().err().map(Err),
        };
        let ended = self.runtime.until(&queued.advanced, wait, has_ended).await;
        ended.unwrap_or_else(|| Err(self.board.timed_out("submitted writes")))
    }

    /// The same, while the writes that have their place are on their way to the store.
    pub async fn drain_and_await_queued(&self, wait: Wait) -> Result<()> {
        if self.queued.newest().is_some() {
            let horizon = self.board.horizon();
            (self.board).request(|requests| requests.wanted = requests.wanted.max(horizon));
        }
        self.await_queued(wait).await
    }

    pub async fn sync(&self, wait: Wait) -> Result<()> {
        let placed = self.await_queued(wait).await;
        let last = Awaits::durable(Some(self.log.last()));
        last.end(&self.log, wait.caller).await.and(placed)?;
        self.queued.take_unheard()
    }

    pub async fn checkpoint(&self, wait: Wait) -> Result<()> {
        self.drain_and_await_queued(wait).await?;
        self.board.checkpoint(wait).await?;
        self.queued.take_unheard()
    }

    pub async fn consistency_point(&self, wait: Wait) -> Result<()> {
        self.await_queued(wait).await?;
        self.queued.take_unheard()?;
        let engine = self.shared();
        let point = async move { Placed::from(engine.append_point(wait).await) };
        self.finish(wait.caller, point).await
    }

    async fn append_point(&self, wait: Wait) -> Result<()> {
        let mut room = None;
        let sequence: Sequence = loop {
            self.board.check_writable()?;
            let (seen, last) = (self.board.changed.count(), self.log.last());
            if !self.options.consistency_points || self.board.last_point() == last {
                break last;
            }
            let header = Header {
                kind: Kind::Point,
                queue: QueueId::DEFAULT,
                time: self.runtime.unix_time(),
            };
            match (self.log).append_point(&header.encode(), self.board.awaits_point()) {
                Ok(sequence) => break sequence,
                Err(cause) => self.await_room(cause, seen, &mut room, wait).await?,
            }
        };
        drop(room);
        self.await_durable(sequence, wait).await?;
        // Only now: if the sync had failed, the part before the point that is durable would be no point.
        self.board.note_point(sequence);
        Ok(())
    }
}
