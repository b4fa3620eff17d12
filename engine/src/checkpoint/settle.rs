//! Settles queues: reads their marks, checks whose they are, moves them so that no earlier call can,
//! and then takes in what the store already has.

use std::sync::Arc;
use std::time::Duration;

use super::job::{Job, Move, Task};
use super::{Checkpointer, Standing};
use crate::engine::Engine;
use crate::record::{QueueId, QueueSet, State};
use crate::remote::{Mark, Row, judge};
use crate::store::{MarkMove, StoreErrorKind};
use crate::{Error, MismatchKind, Result, Sequence};

impl Checkpointer {
    /// Makes the first attempt to claim the store, on the opener's thread.
    pub fn claim_at_open(&mut self, engine: &Engine) -> Result<()> {
        if self.state.is_bound
            && self.state.name != engine.options.name
            && !engine.options.take_over
        {
            return Err(self.mismatch(engine, MismatchKind::OtherName));
        }
        if !engine.link.keeps_marks {
            let is_same = self.state.store == State::shorten(&engine.link.description);
            if self.state.is_bound
                && !is_same
                && self.pending(engine) > 0
                && !engine.options.take_over
            {
                return Err(self.mismatch(engine, MismatchKind::OtherStore));
            }
            self.finish_fencing(engine, self.all(), Vec::new())?;
        }
        // A late call of an earlier process can get between the read and the move.
        let mut fenced_attempts = 0;
        while !engine.is_store_ready() {
            let all = self.all();
            let (queues, task) = match self.is_claimed {
                true => (QueueSet::of(QueueId::DEFAULT), Task::FenceSlots),
                false => (all, self.settling_task(engine, all)?),
            };
            self.finish(
                engine,
                Job {
                    queues,
                    task,
                    started: engine.runtime.now(),
                }
                .run(engine),
            );
            engine.board.check_readable()?;
            match self.drains[0].failure.clone() {
                None => {}
                Some(Error::Store(cause))
                    if cause.kind() == StoreErrorKind::Fenced && fenced_attempts < 3 =>
                {
                    fenced_attempts += 1;
                    self.drains
                        .iter_mut()
                        .for_each(|drain| drain.failure = None);
                }
                Some(Error::Store(cause)) if cause.kind() == StoreErrorKind::Misconfigured => {
                    return Err(Error::Store(cause));
                }
                Some(_) if self.state.is_bound && !engine.options.take_over => break,
                Some(failure) => return Err(failure),
            }
        }
        let was_bound = State::decode(&engine.journal.state())?.is_bound;
        self.commit(engine)
            .or_else(|error| if was_bound { Ok(()) } else { Err(error) })?;
        self.publish(engine);
        Ok(())
    }

    /// Takes the next step towards settling `queues`, and says whether that needed no job.
    pub(super) fn settle(&mut self, engine: &Arc<Engine>, queues: QueueSet) -> bool {
        if !engine.link.keeps_marks {
            self.drains_of(queues)
                .for_each(|drain| drain.standing = Standing::Settled);
            self.dissolve(queues);
            self.end_failed_retry(engine, queues);
            let horizon = Self::horizon(engine);
            // With no mark to read, only the next batch can tell whether the store is back.
            self.drains_of(queues)
                .filter(|drain| drain.progress.checkpointed >= horizon)
                .for_each(|drain| drain.failure = None);
            return true;
        }
        match self.settling_task(engine, queues) {
            Ok(task) => self.launch(engine, queues, task),
            Err(error) => self.fail(engine, queues, error),
        }
        false
    }

    fn settling_task(&mut self, engine: &Engine, queues: QueueSet) -> Result<Task> {
        if queues
            .iter()
            .any(|queue| self.drain(queue).standing == Standing::Unread)
        {
            // The main row says whether the name is still ours.
            let rows = queues.union(QueueSet::of(QueueId::DEFAULT)).iter();
            return Ok(Task::ReadMarks(
                rows.map(|queue| self.row_name(engine, queue)).collect(),
            ));
        }
        if !self.is_claimed {
            self.choose_epoch(engine)?;
        }
        let fence = engine.runtime.random();
        Ok(Task::MoveMarks(
            self.moves(engine, queues, |mark| Mark { fence, ..mark }),
        ))
    }

    fn choose_epoch(&mut self, engine: &Engine) -> Result<()> {
        let is_journaled = State::decode(&engine.journal.state())?
            .epochs
            .iter()
            .any(|epoch| epoch.id == self.epoch);
        let found = self.drains[0].mark;
        self.state.protect_epoch(found.epoch);
        self.state.protect_epoch(self.epoch);
        match self.commit(engine) {
            // A journal that could not start has taken no writes, so the old epoch covers it.
            Err(_) if !is_journaled && found.journal == engine.link.journal => {
                self.epoch = found.epoch
            }
            Err(error) if !is_journaled => return Err(error),
            _ => {}
        }
        Ok(())
    }

    fn row_name(&self, engine: &Engine, queue: QueueId) -> String {
        match &*self.state.queues[queue.index()].name {
            "" => engine.options.name.clone(),
            queue => format!("{}/{queue}", engine.options.name),
        }
    }

    /// Moves of the marks of `queues`, each to what `edit` makes of the one that says where it is now.
    pub(super) fn moves(
        &self,
        engine: &Engine,
        queues: QueueSet,
        edit: impl Fn(Mark) -> Mark,
    ) -> Vec<Move> {
        let moved = |queue: QueueId| {
            let drain = self.drain(queue);
            let (journal, epoch, sequence) = (
                engine.link.journal,
                self.epoch,
                self.state.marked(queue).max(drain.mark.sequence),
            );
            let mark = edit(Mark {
                journal,
                epoch,
                sequence,
                is_drained: false,
                ..drain.mark
            });
            let row = MarkMove {
                name: self.row_name(engine, queue),
                from: drain.row.clone(),
                to: mark.to_string(),
            };
            Move { queue, mark, row }
        };
        queues.iter().map(moved).collect()
    }

    pub(super) fn note_moves(&mut self, moves: Vec<Move>) {
        for Move { queue, mark, row } in moves {
            let drain = &mut self.drains[queue.index()];
            (drain.mark, drain.row, drain.is_claimed) = (mark, Some(row.to), true);
            self.is_marked_drained |= mark.is_drained;
        }
    }

    pub(super) fn finish_reading(
        &mut self,
        engine: &Engine,
        queues: QueueSet,
        rows: Vec<Option<String>>,
    ) -> Result<()> {
        let takes_over = engine.options.take_over && !self.is_claimed;
        let mut judged = Vec::new();
        for (queue, row) in queues
            .union(QueueSet::of(QueueId::DEFAULT))
            .iter()
            .zip(rows)
        {
            let found = Row {
                queue,
                text: row.as_deref(),
                is_claimed: self.drain(queue).is_claimed,
            };
            match judge(
                &found,
                &self.state,
                engine.link.journal,
                engine.journal.last(),
            ) {
                Ok(mark) if queues.contains(queue) => judged.push((queue, row, mark)),
                // Another queue's batch may have moved the main row since it was read.
                Ok(_) | Err(MismatchKind::RestoredStore) if !queues.contains(queue) => {}
                Err(kind) if !takes_over => return Err(self.mismatch(engine, kind)),
                _ => {
                    tracing::warn!(name = self.row_name(engine, queue), "taking the store over");
                    judged.push((queue, row, None));
                }
            }
        }
        for (queue, row, mark) in judged {
            let drain = &mut self.drains[queue.index()];
            (drain.row, drain.mark, drain.standing) =
                (row, mark.unwrap_or_default(), Standing::Read);
        }
        Ok(())
    }

    /// Only now is what the marks say taken in. A database may show a commit just before that is
    /// durable, but the fence that followed it is.
    pub(super) fn finish_fencing(
        &mut self,
        engine: &Engine,
        queues: QueueSet,
        moves: Vec<Move>,
    ) -> Result<()> {
        let marks: Vec<_> = moves
            .iter()
            .map(|moved| (moved.queue, moved.mark.sequence))
            .collect();
        let delivered: Vec<_> = moves.iter().map(|moved| moved.mark.letter).collect();
        self.note_moves(moves);
        self.adopt(engine, &marks)?;
        delivered
            .into_iter()
            .for_each(|letter| self.letters.end(engine, letter, false));
        self.is_dirty |= !self.letters.ended.is_empty();
        let is_ready = !engine.link.slots.has_doubts();
        let horizon = Self::horizon(engine);
        for drain in self.drains_of(queues) {
            drain.standing = Standing::Settled;
            drain.progress.sent = drain.progress.checkpointed;
            // The backlog of a short outage may all have come after the failure was noted.
            drain.is_behind |= drain.failure.is_some() && drain.progress.checkpointed < horizon;
            // A store that moves marks may still fail every batch, so the back-off stays.
            if is_ready
                && (engine.options.policy.is_synchronous()
                    || drain.progress.checkpointed >= horizon)
            {
                drain.failure = None;
            }
        }
        self.dissolve(queues);
        self.end_failed_retry(engine, queues);
        if !std::mem::replace(&mut self.is_claimed, true) {
            self.state.store = State::shorten(&engine.link.description).into();
            (self.state.name, self.state.is_bound, self.is_dirty) =
                (engine.options.name.clone(), true, true);
            engine.board.set_claimed();
        }
        Ok(())
    }

    fn end_failed_retry(&mut self, engine: &Engine, settled: QueueSet) {
        let is_settled = |letter: &mut Sequence| {
            self.letters
                .queue_of(*letter)
                .is_none_or(|queue| settled.contains(queue))
        };
        if self.retrying.take_if(is_settled).is_some() {
            self.retry_letters_at = engine
                .runtime
                .after(4 * self.drain(settled.leader()).backoff);
        }
    }

    pub(super) fn finish_fencing_slots(&mut self, engine: &Engine) {
        (self.drains[0].failure, self.drains[0].backoff) = (None, Duration::ZERO);
        if self.state.uses_slots && !engine.options.may_write_through() && self.pending(engine) == 0
        {
            (self.state.uses_slots, self.is_dirty) = (false, true);
        }
    }

    pub(super) fn mark_drained(&mut self, engine: &Arc<Engine>) {
        let main = QueueSet::of(QueueId::DEFAULT);
        if engine.link.keeps_marks {
            let moves = self.moves(engine, main, |mark| Mark {
                is_drained: true,
                ..mark
            });
            self.launch(engine, main, Task::MoveMarks(moves));
        } else {
            self.is_marked_drained = true;
        }
    }

    fn pending(&self, engine: &Engine) -> u64 {
        engine.records().saturating_sub(self.counts.retired)
    }

    fn mismatch(&self, engine: &Engine, kind: MismatchKind) -> Error {
        crate::remote::mismatch(
            kind,
            &engine.path,
            &self.state,
            &engine.link.description,
            self.pending(engine),
        )
    }

    pub(super) fn is_marked(&self, queue: QueueId, sequence: Sequence) -> bool {
        sequence <= self.state.marked(queue)
    }
}
