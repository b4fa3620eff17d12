//! How callers wait for writes to reach the store.

use super::{Board, Status};
use crate::record::{Dependency, QueueId, QueueSet};
use crate::runtime::Moment;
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
    pub fn drain(&self, deadline: Moment) -> Result<Sequence> {
        self.check_readable()?;
        let through = self.horizon();
        self.await_checkpoint(self.queues(), through, deadline, |_| false)?;
        let is_done = || (!self.status.lock().is_retrying).then_some(Ok(through));
        let done = self.runtime.wait_for(&self.changed, deadline, || {
            is_done().or_else(|| self.check_readable().err().map(Err))
        });
        done.unwrap_or_else(|| Err(self.timed_out("dead letters to be sent again")))
    }

    pub fn checkpoint(&self, deadline: Moment) -> Result<()> {
        let through = self.drain(deadline)?;
        let letter = self
            .status
            .lock()
            .letters
            .range(..=through)
            .next()
            .map(|(_, letter)| letter.clone());
        letter.map_or(Ok(()), |letter| Err(Error::DeadLetter(Box::new(letter))))
    }

    /// Waits until the store has every write of `queues` up to `sequence`, but for dead letters.
    fn await_checkpoint(
        &self,
        queues: QueueSet,
        sequence: Sequence,
        deadline: Moment,
        gives_up: impl Fn(&Status) -> bool,
    ) -> Result<()> {
        let mut has_asked = false;
        let outcome = self.runtime.wait_for(&self.changed, deadline, || {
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
            let queue = QueueId(listed.queue_id);
            let queues = match self.flags.has_points {
                true => QueueSet::first(status.queues.len()),
                false => QueueSet::of(queue),
            };
            let is_ahead = status.queues[queue.index()].checkpointed < letter;
            let halt = status.halt(queues, Sequence(u64::MAX)).filter(|_| is_ahead);
            status.refusal.clone().or(halt).map(Err)
        })
    }

    /// Has one write checkpointed ahead of the triggers and the rate cap, and waits for that.
    pub fn hurry(&self, write: Dependency, deadline: Moment) -> Result<()> {
        let failures = self.status.lock().counts.failures;
        self.hurry_unless(write, deadline, |status| {
            status.queues[write.queue.index()].is_failing && status.counts.failures > failures
        })
    }

    /// Like [`Board::hurry`], for a caller that has another way to go.
    pub fn hurry_while_healthy(&self, write: Dependency, deadline: Moment) -> Result<()> {
        self.hurry_unless(write, deadline, |status| {
            status.mode.0 == StoreMode::Failed || status.requests.is_paused
        })
    }

    fn hurry_unless(
        &self,
        write: Dependency,
        deadline: Moment,
        gives_up: impl Fn(&Status) -> bool,
    ) -> Result<()> {
        let mut status = self.status.lock();
        status.requests.urgent = status.requests.urgent.max(write.sequence);
        drop(status);
        self.await_checkpoint(
            QueueSet::of(write.queue),
            write.sequence,
            deadline,
            gives_up,
        )
    }
}
