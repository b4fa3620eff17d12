//! Settles crews: reads their marks, checks whose they are, moves them so that no earlier call can,
//! and then takes in what the store already has.

use std::time::Duration;

use super::{Driver, MAIN, Phase};
use crate::drain::crew::{Due, State};
use crate::drain::job::Task;
use crate::record::QueueSet;
use crate::remote::{Mark, Move};
use crate::runtime::Moment;
use crate::store::StoreErrorKind;
use crate::{Error, Result, Sequence};

impl Driver {
    /// Makes the first attempt to claim the store, on the opener's thread.
    pub fn claim_at_open(&mut self) -> Result<()> {
        let (parts, all) = (self.parts.clone(), self.crews.all());
        let is_known = parts.log.state().is_bound && !parts.options.take_over;
        (self.rows).check_at_open(parts.remote.keeps_marks, self.pending())?;
        self.crews.join(all);
        if !parts.remote.keeps_marks {
            self.settle(all);
        }
        // A late call of an earlier process can get between the read and the move.
        let mut fenced_attempts = 0;
        while !self.board.is_claimed() || parts.remote.slots.has_doubts() {
            let main = self.crews.crew(MAIN).clone();
            let task = match main.state {
                State::Settled(_) => Task::FenceSlots,
                _ => match self.settling_task(main.queues) {
                    // As when the store fails, the drain tries again.
                    Err(error) if self.healing.is_some() => {
                        self.fail(main.queues, error);
                        break;
                    }
                    task => task?,
                },
            };
            self.note_launch(main.queues, &task);
            self.finish(task.run(main.queues, &parts));
            self.board.check_readable()?;
            match self.crews.queue(MAIN).failure.clone() {
                None => {}
                Some(Error::Store(cause))
                    if cause.kind() == StoreErrorKind::Fenced && fenced_attempts < 3 =>
                {
                    fenced_attempts += 1;
                    self.crews
                        .members(all)
                        .for_each(|queue| queue.failure = None);
                }
                Some(Error::Store(cause)) if cause.kind() == StoreErrorKind::Misconfigured => {
                    return Err(Error::Store(cause));
                }
                Some(_) if is_known => break,
                Some(failure) => return Err(failure),
            }
        }
        if !parts.log.durable_state()?.is_bound {
            parts.log.edit().commit()?;
        }
        self.release();
        self.publish();
        Ok(())
    }

    /// Takes the next step towards settling a crew, and says whether that needed no job.
    pub(super) fn settle(&mut self, queues: QueueSet) -> bool {
        let has_marks = self.parts.remote.keeps_marks;
        let settled = match has_marks {
            true => (self.settling_task(queues)).map(|task| self.launch(queues, task)),
            false => {
                let state = self.parts.log.state();
                let marks = queues.iter().map(|it| (it, state.marked(it))).collect();
                (self.retire(marks, None)).and_then(|()| self.note_settled(queues))
            }
        };
        settled.unwrap_or_else(|error| self.fail(queues, error));
        !has_marks
    }

    fn settling_task(&mut self, queues: QueueSet) -> Result<Task> {
        if self.crews.crew_mut(queues).state != State::Read {
            return Ok(Task::ReadMarks(self.rows.names(queues), Vec::new()));
        }
        if matches!(self.phase, Phase::Claiming(_)) {
            self.rows.choose_epoch()?;
        }
        let fence = self.parts.runtime.random();
        if let Some(delivery) = self.next_healing_batch(queues, fence)? {
            return Ok(Task::Heal(Box::new(delivery)));
        }
        if self.healing.is_some() {
            // What follows the fence may need room on the shelf.
            self.parts.log.let_go();
        }
        Ok(Task::MoveMarks(
            self.rows.moves(queues, |mark| Mark { fence, ..mark }),
        ))
    }

    pub(super) fn finish_reading(
        &mut self,
        queues: QueueSet,
        texts: Result<Vec<Option<String>>>,
    ) -> Result<()> {
        let texts = texts.inspect_err(|_| self.crews.leader(queues).sizer.note_outage())?;
        self.rows.note_read(queues, texts, self.pending())?;
        self.crews.crew_mut(queues).state = State::Read;
        self.look_for_losses(queues)
    }

    /// Only now is what the marks say taken in. A database may show a commit just before that is
    /// durable, but the fence that followed it is.
    pub(super) fn finish_fencing(
        &mut self,
        queues: QueueSet,
        moves: &[Move],
        took: Duration,
    ) -> Result<()> {
        self.crews.leader(queues).sizer.note_empty(took);
        self.rows.note_moved(moves)?;
        if moves.iter().any(|moved| moved.mark.is_drained) {
            self.phase = Phase::Drained;
            return Ok(());
        }
        // First, as its keys' new bases lie under any merges that have followed it.
        for moved in moves {
            self.note_delivered_letter(moved.mark.letter)?;
        }
        let state = self.parts.log.state();
        if moves
            .iter()
            .any(|it| it.mark.sequence > state.marked(it.queue))
        {
            // Only the reply was lost.
            (self.crews.members(queues)).for_each(|queue| queue.backoff = Duration::ZERO);
        }
        self.retire(Move::marks(moves), None)?;
        self.note_settled(queues)
    }

    fn note_settled(&mut self, queues: QueueSet) -> Result<()> {
        let (parts, horizon) = (self.parts.clone(), self.board.horizon());
        let (options, remote) = (&parts.options, &parts.remote);
        self.phase = match self.phase {
            Phase::Claiming(_) if queues == self.crews.all() => {
                let mut edit = parts.log.edit();
                edit.state
                    .bind(&options.name, &remote.description, remote.keeps_marks);
                if edit.state.uses_slots {
                    // A synchronous write has no record.
                    edit.state.set_floor(|_| Sequence(u64::MAX));
                }
                edit.commit_progress()?;
                self.board.set_claimed();
                Phase::Draining(Moment::ZERO)
            }
            // The queues have the store to themselves for a while, in case only the letter fails.
            Phase::Retrying(letter)
                if (self.shelf.letters.get(letter))
                    .is_none_or(|it| queues.contains(it.place.queue)) =>
            {
                Phase::Draining(parts.runtime.after(4 * self.crews.leader(queues).backoff))
            }
            phase => phase,
        };
        if queues == self.crews.all() {
            self.end_doubt();
        }
        let is_proven = remote.keeps_marks && options.policy.is_synchronous();
        for queue in self.crews.members(queues) {
            let has_backlog = queue.checkpointed() < horizon;
            if remote.keeps_marks {
                queue.sent = queue.checkpointed();
            }
            // The backlog of a short outage may all have come after the failure was noted.
            if queue.failure.is_some() && has_backlog {
                queue.due = Due::Behind;
            }
            // A store that moves marks may still fail every batch, so the back-off stays.
            if !remote.slots.has_doubts() && (is_proven || !has_backlog) {
                queue.failure = None;
            }
        }
        self.crews.crew_mut(queues).state = State::Settled(Moment::ZERO);
        self.dissolve(queues);
        Ok(())
    }

    /// With consistency points, all queues are one crew for good.
    pub(super) fn dissolve(&mut self, queues: QueueSet) {
        if !self.parts.options.consistency_points && !matches!(self.phase, Phase::Claiming(_)) {
            self.crews.dissolve(queues);
        }
    }

    pub(super) fn finish_fencing_slots(&mut self, queues: QueueSet) {
        self.note_answer(queues);
        let (log, options) = (&self.parts.log, &self.parts.options);
        if log.state().uses_slots && !options.may_write_through() && self.pending() == 0 {
            let mut edit = log.edit();
            edit.state.uses_slots = false;
            edit.state.set_floor(|_| Sequence(log.last().0 + 1));
            // If this fails, the next opening fences them once more.
            let _ = edit.commit();
        }
    }

    pub(super) fn mark_drained(&mut self, queues: QueueSet) {
        if !self.parts.remote.keeps_marks {
            self.phase = Phase::Drained;
            return;
        }
        let moves = (self.rows).moves(QueueSet::of(MAIN), |mark| Mark {
            is_drained: true,
            ..mark
        });
        self.launch(queues, Task::MoveMarks(moves));
    }
}
