//! How callers wait for writes to reach the store.

use super::{Board, Status};
use crate::record::{Dependency, QueueId, QueueSet};
use crate::runtime::{Moment, Wait};
use crate::{Error, Result, Sequence, StoreMode};

impl Status {
    /// The letter that keeps `queues` from being checkpointed through `sequence`.
    fn halt(&self, queues: QueueSet, sequence: Sequence) -> Option<Error> {
        let letters = self.letters.range(..=sequence).map(|(_, letter)| letter);
        let halting = letters
            .take_while(|_| self.is_halted)
            .find(|letter| letter.halts_queue && queues.contains(QueueId(letter.queue_id)));
        halting.map(|letter| Error::DeadLetter(Box::new(letter.clone())))
    }
}

impl Board {
    /// Waits until the store has all that it can be given now, and says how far that is.
    pub async fn drain(&self, wait: Wait) -> Result<Sequence> {
        self.check_readable()?;
        let through = self.horizon();
        self.await_checkpoint(self.queues(), through, wait, |_| false)
            .await?;
        let is_done = || (!self.status.lock().is_retrying).then_some(Ok(through));
        let done = self.runtime.until(&self.changed, wait, || {
            is_done().or_else(|| self.check_readable().err().map(Err))
        });
        done.await
            .unwrap_or_else(|| Err(self.timed_out("dead letters to be sent again")))
    }

    pub async fn checkpoint(&self, wait: Wait) -> Result<()> {
        let through = self.drain(wait).await?;
        let letter = self
            .status
            .lock()
            .letters
            .range(..=through)
            .next()
            .map(|(_, letter)| letter.clone());
        letter.map_or(Ok(()), |letter| Err(Error::DeadLetter(Box::new(letter))))
    }

    /// Waits until the store has every write up to `sequence`, and says how far it has come. It starts no
    /// batch, and passes over dead letters other than that write.
    pub async fn await_delivery(&self, sequence: Sequence, wait: Wait) -> Result<Sequence> {
        let outcome = self.runtime.until(&self.changed, wait, || {
            let status = self.status.lock();
            if let Some(letter) = status.letters.get(&sequence) {
                return Some(Err(Error::DeadLetter(Box::new(letter.clone()))));
            }
            if status.checkpointed() >= sequence && !status.is_doubted {
                return Some(Ok(status.checkpointed()));
            }
            let halt = || status.halt(QueueSet::first(status.queues.len()), sequence);
            status.refusal.clone().or_else(halt).map(Err)
        });
        (outcome.await).unwrap_or_else(|| Err(self.timed_out("a write to be delivered")))
    }

    /// Waits until the store has every write of `queues` up to `sequence`, but for dead letters.
    async fn await_checkpoint(
        &self,
        queues: QueueSet,
        sequence: Sequence,
        wait: Wait,
        gives_up: impl Fn(&Status) -> bool,
    ) -> Result<()> {
        let mut has_asked = false;
        let outcome = self.runtime.until(&self.changed, wait, || {
            let mut status = self.status.lock();
            let has_passed = |queue: QueueId| status.queues[queue.index()].checkpointed >= sequence;
            if queues.iter().all(has_passed) && !status.is_doubted {
                return Some(Some(Ok(())));
            }
            if let Some(error) = status
                .refusal
                .clone()
                .or_else(|| status.halt(queues, sequence))
            {
                return Some(Some(Err(error)));
            }
            let gives_up = gives_up(&status);
            status.requests.wanted = status.requests.wanted.max(sequence);
            drop(status);
            if !std::mem::replace(&mut has_asked, true) {
                self.nudged.raise();
            }
            gives_up.then_some(None)
        });
        outcome
            .await
            .flatten()
            .unwrap_or_else(|| Err(self.timed_out("a checkpoint")))
    }

    /// Waits until a dead letter has ended. It cannot while another halts the group that it lies in.
    pub fn await_end(&self, letter: Sequence, deadline: Moment) -> Option<Result<()>> {
        self.runtime.wait_for(&self.changed, deadline, || {
            let status = self.status.lock();
            let Some(listed) = status.letters.get(&letter) else {
                return Some(Ok(()));
            };
            let queue = status.queues[QueueId(listed.queue_id).index()];
            let halt = status.halt(queue.crew, Sequence(u64::MAX));
            let halt = halt.filter(|_| queue.checkpointed < letter);
            status.refusal.clone().or(halt).map(Err)
        })
    }

    /// Has one write checkpointed ahead of the triggers and the rate cap, and waits for that.
    pub async fn hurry(&self, write: Dependency, wait: Wait) -> Result<()> {
        let failures = self.urge(write);
        let gives_up = |status: &Status| {
            status.queues[write.queue.index()].is_failing && status.counts.failures > failures
        };
        (self.await_checkpoint(QueueSet::of(write.queue), write.sequence, wait, gives_up)).await
    }

    /// Like [`Board::hurry`], for a caller that has another way to go.
    pub async fn hurry_while_healthy(&self, write: Dependency, wait: Wait) -> Result<()> {
        self.urge(write);
        let gives_up =
            |status: &Status| status.mode.0 == StoreMode::Failed || status.requests.is_paused;
        (self.await_checkpoint(QueueSet::of(write.queue), write.sequence, wait, gives_up)).await
    }

    /// Gives the count of the drain's failures.
    fn urge(&self, write: Dependency) -> u64 {
        let mut status = self.status.lock();
        status.requests.urgent = status.requests.urgent.max(write.sequence);
        status.counts.failures
    }
}
