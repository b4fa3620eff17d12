//! Carries pending writes from the journal to the store.
//!
//! One thread, the *checkpointer*, makes every decision. It never calls the store: it hands *jobs*
//! to workers, and looks at each again when it is finished. So it goes on sealing and compacting while
//! a call hangs, and a simulation can run it step by step. Callers take its lock to add a queue, and to
//! have a dead letter retried or discarded.
//!
//! A queue's batch is planned only while the queue is *settled*: its mark is known, and no earlier
//! call can still move it. After any failure the mark is read and fenced first.

mod board;
mod coalesce;
mod compact;
mod delivery;
mod drain;
mod job;
mod letters;
mod overwrites;
mod pace;
mod plan;
mod retire;
mod schedule;
mod settle;
mod shelf;
mod sweep;
mod unindex;
mod wait;

use std::sync::Arc;
use std::time::Duration;

use holdback_journal::{Cursor, Edit};

pub(crate) use board::Board;
use board::{Counts, Progress, Requests};
pub(crate) use coalesce::lone_chunks;
use compact::Compaction;
use drain::{Drain, Standing};
use job::{Finished, Job, Task};
use letters::Letters;
use pace::Pace;
pub(crate) use shelf::{Shelf, read_payload};
use sweep::Sweeps;

use crate::engine::Engine;
use crate::record::{QueueId, QueueSet, State};
use crate::rules::SEAL_DELAY;
use crate::runtime::Moment;
use crate::{Error, JournalError, Result, Sequence, StoreMode};

pub(crate) struct Checkpointer {
    state: State,
    /// Whether the state or the released part of the journal has changed since the last commit.
    is_dirty: bool,
    drains: Vec<Drain>,
    letters: Letters,
    /// The letter whose retry is under way, or has an unknown outcome.
    retrying: Option<Sequence>,
    /// After a retry has failed, the queues have the store to themselves until then.
    retry_letters_at: Moment,
    /// Whether the bases of a group that cannot be cut have not fitted beside the journal's reserve.
    needs_reserve: bool,
    epoch: u64,
    /// The journal's last sequence at the opening. An earlier process may have sent up to there.
    opened_at: Sequence,
    is_claimed: bool,
    is_marked_drained: bool,
    sealed: Sequence,
    seal_at: Option<Moment>,
    sweeps: Sweeps,
    pace: Pace,
    compaction: Compaction,
    counts: Counts,
}

impl Checkpointer {
    pub fn new(state: State, epoch: u64, opened_at: Sequence) -> Self {
        Self {
            state,
            is_dirty: false,
            drains: Vec::new(),
            letters: Letters::default(),
            retrying: None,
            retry_letters_at: Moment::ZERO,
            needs_reserve: false,
            epoch,
            opened_at,
            is_claimed: false,
            is_marked_drained: false,
            sealed: opened_at,
            seal_at: None,
            sweeps: Sweeps::default(),
            pace: Pace::default(),
            compaction: Compaction::default(),
            counts: Counts::default(),
        }
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    #[cfg(feature = "simulation")]
    pub fn describe(&self) -> String {
        format!(
            "{:?}, retrying {:?}\n{:#?}",
            self.state,
            self.retrying,
            self.drains
                .iter()
                .map(|drain| format!("{drain:?}"))
                .collect::<Vec<_>>()
        )
    }

    /// Gives each queue of the state that has none a drain. `oldest` is the commit time of the oldest
    /// pending write.
    pub fn add_drains(&mut self, engine: &Engine, oldest: Option<Duration>) {
        // A new queue has no writes yet, so it starts where the others are.
        let furthest = self
            .drains
            .iter()
            .max_by_key(|drain| drain.progress.checkpointed);
        let start = furthest.map(|drain| (drain.progress.checkpointed, drain.cursor.clone()));
        for (index, queue) in self.state.queues.iter().enumerate().skip(self.drains.len()) {
            let (checkpointed, cursor) = start.clone().unwrap_or((queue.marked, Cursor::default()));
            self.drains.push(Drain::new(
                QueueId(index as u8),
                checkpointed,
                cursor,
                oldest,
            ));
        }
        if self.drains.len() > 1 {
            engine.board.set_several_queues();
        }
        self.publish(engine);
    }

    /// Finds the queue called `name`, or adds it for good.
    pub fn queue(&mut self, engine: &Engine, name: &str) -> Result<QueueId> {
        if let Some(queue) = self.state.find_queue(name) {
            return Ok(queue);
        }
        let limit = crate::limits::MAX_QUEUES;
        if self
            .state
            .queues
            .iter()
            .filter(|queue| !queue.is_built_in())
            .count()
            == limit
        {
            return Err(Error::Invalid(format!(
                "a journal has at most {limit} named queues"
            )));
        }
        let queue = self.state.add_queue(name);
        self.commit(engine)
            .inspect_err(|_| drop(self.state.queues.pop()))?;
        self.add_drains(engine, None);
        Ok(queue)
    }

    /// The checkpointer's thread.
    pub fn run(engine: &Arc<Engine>) {
        loop {
            let seen = engine.board.nudged.count();
            let stepped = crate::error::catch_panic(|| engine.checkpointer.lock().step(engine));
            match stepped {
                Ok(Some(next)) => engine.runtime.wait(&engine.board.nudged, seen, next),
                Ok(None) => return,
                Err(panic) => return engine.board.refuse_all(Error::stopped(&panic)),
            }
        }
    }

    /// Does what there is to do, and says when to step again, or `None` if the cache has stopped.
    pub fn step(&mut self, engine: &Arc<Engine>) -> Option<Moment> {
        engine.board.check_readable().ok()?;
        let (requests, finished) = self.take_requests(engine);
        finished
            .into_iter()
            .for_each(|finished| self.finish(engine, finished));
        if requests.wants_store {
            self.drains[0].retry_at = Moment::ZERO;
        }
        self.discard_letters(engine);
        if self.is_dirty
            && let Err(error) = self.commit(engine)
        {
            tracing::debug!(%error, "the checkpoint's progress is not in the journal yet");
        }
        // After the commit: until then a batch's bases are live, and there may be no room to move them.
        let is_tidying = self.tidy_shelf(engine);
        self.publish(engine);
        engine.board.check_readable().ok()?;

        let (now, last) = (engine.runtime.now(), engine.journal.last());
        let has_advanced = self.schedule(engine, &requests);
        let is_compacting = self.compact(engine, requests.wants_room, requests.is_paused);
        self.seal(engine, last);
        self.publish(engine);

        let wake_at = self.wake_at(engine, last);
        engine.board.wake_at(wake_at);
        let has_more =
            has_advanced || is_tidying || is_compacting || engine.journal.last() >= wake_at;
        Some(if has_more {
            Moment::ZERO
        } else {
            self.next_deadline(now)
        })
    }

    fn take_requests(&mut self, engine: &Engine) -> (Requests, Vec<Finished>) {
        let mut status = engine.board.status.lock();
        let requests = status.requests.clone();
        status.requests = Requests {
            wants_room: false,
            wants_store: false,
            write_failure: None,
            ..requests.clone()
        };
        let finished = std::mem::take(&mut status.finished);
        drop(status);
        if let Some(failure) = &requests.write_failure
            && self.drains[0].failure.is_none()
        {
            self.fail(
                engine,
                QueueSet::of(QueueId::DEFAULT),
                Error::Store(failure.clone()),
            );
            // It was not our call. Counted, it would fail the loads that wait for our next attempt.
            self.counts.failures -= 1;
        }

        (requests, finished)
    }

    fn all(&self) -> QueueSet {
        QueueSet::first(self.drains.len())
    }

    fn drain(&self, queue: QueueId) -> &Drain {
        &self.drains[queue.index()]
    }

    fn drains_of(&mut self, queues: QueueSet) -> impl Iterator<Item = &mut Drain> {
        (0..)
            .map(QueueId)
            .zip(&mut self.drains)
            .filter(move |(queue, _)| queues.contains(*queue))
            .map(|(_, drain)| drain)
    }

    /// The member of `queues` that has come least far.
    fn hindmost(&self, queues: QueueSet) -> &Drain {
        let drains = queues.iter().map(|queue| self.drain(queue));
        drains
            .min_by_key(|drain| drain.progress.checkpointed)
            .unwrap_or(&self.drains[0])
    }

    fn launch(&mut self, engine: &Arc<Engine>, queues: QueueSet, task: Task) {
        let now = engine.runtime.now();
        self.drains_of(queues)
            .for_each(|drain| drain.busy_since = Some(now));
        self.publish(engine);
        let (worker, job) = (
            Arc::clone(engine),
            Job {
                queues,
                task,
                started: now,
            },
        );
        engine.pools.jobs.run(move || {
            match crate::error::catch_panic(|| job.run(&worker)) {
                Ok(finished) => worker.board.status.lock().finished.push(finished),
                Err(panic) => worker.board.refuse_all(Error::stopped(&panic)),
            }
            worker.board.nudged.raise();
        });
    }

    fn finish(
        &mut self,
        engine: &Engine,
        Finished {
            job,
            outcome,
            ended,
        }: Finished,
    ) {
        let Job {
            queues,
            task,
            started,
        } = job;
        self.drains_of(queues)
            .for_each(|drain| drain.busy_since = None);
        let finished = match task {
            Task::ReadMarks(_) => {
                outcome.and_then(|rows| self.finish_reading(engine, queues, rows))
            }
            Task::MoveMarks(moves) => {
                outcome.and_then(|_| self.finish_fencing(engine, queues, moves))
            }
            Task::FenceSlots => outcome.map(|_| self.finish_fencing_slots(engine)),
            Task::Send(delivery) => self.finish_delivery(
                engine,
                queues,
                *delivery,
                outcome.map(drop),
                ended - started,
            ),
            Task::Sweep(_, swept) => return self.finish_sweep(engine, outcome.map(|_| swept)),
        };
        match finished {
            Ok(()) => {}
            Err(mismatch @ Error::Mismatch(_)) => {
                engine.board.refuse_all(mismatch);
                engine.invalidate_all();
            }
            Err(error) => self.fail(engine, queues, error),
        }
    }

    /// Makes `queues` back off, and then start again from their marks.
    fn fail(&mut self, engine: &Engine, queues: QueueSet, error: Error) {
        self.drains_of(queues)
            .for_each(|drain| drain.standing = Standing::Unread);
        self.back_off(engine, queues, error);
    }

    /// For a failure before any store call, which leaves the queues settled.
    fn back_off(&mut self, engine: &Engine, queues: QueueSet, error: Error) {
        let now = engine.runtime.now();
        // At the first start, the opener gets the error instead.
        if self.drain(queues.leader()).failure.is_none() && self.state.is_bound {
            let queue = &self.state.queues[queues.leader().index()].name;
            tracing::warn!(queue, error = ?error.to_string(), "checkpointing has failed, and will be tried again");
        }
        self.counts.failures += 1;
        for drain in self.drains_of(queues) {
            drain.backoff = engine.options.next_backoff(drain.backoff);
            drain.is_behind = true;
            (drain.failure, drain.retry_at) = (Some(error.clone()), now + drain.backoff);
        }
    }

    /// Begins an edit with what every commit of the state must carry.
    fn begin_edit<'a>(&mut self, engine: &'a Engine) -> Result<Edit<'a>, JournalError> {
        let mut edit = self.end_letters(engine)?;
        let checkpointed = self.hindmost(self.all()).progress.checkpointed;
        for drain in self
            .drains
            .iter()
            .filter(|drain| drain.progress.checkpointed == checkpointed)
        {
            edit.release(&drain.cursor);
        }
        engine
            .journal
            .check_writable()
            .inspect_err(|_| edit.commit_in_memory())?;
        Ok(edit)
    }

    fn commit_edit(&mut self, edit: &mut Edit<'_>) -> Result<(), JournalError> {
        edit.commit(&self.state.encode())?;
        self.is_dirty = false;
        self.letters.ended.clear();
        Ok(())
    }

    fn commit(&mut self, engine: &Engine) -> Result<()> {
        let committed = self
            .begin_edit(engine)
            .and_then(|mut edit| self.commit_edit(&mut edit));
        committed.map_err(|cause| engine.journal_error(cause))
    }

    fn seal(&mut self, engine: &Engine, last: Sequence) {
        let now = engine.runtime.now();
        if last > self.sealed && now >= *self.seal_at.get_or_insert(now + SEAL_DELAY) {
            // A failure has been logged, and every later write reports it.
            let _ = engine
                .journal
                .wait(last)
                .and_then(|()| engine.journal.seal());
            (self.sealed, self.seal_at) = (last, None);
        }
    }

    /// Does now and then, in a long scan, what must not wait for the scan's end.
    #[inline]
    fn keep_up(&mut self, engine: &Engine, scanned: Sequence) -> Result<()> {
        if scanned.0.is_multiple_of(1024) {
            engine.board.check_readable()?;
            self.seal(engine, engine.journal.last());
        }
        Ok(())
    }

    fn publish(&mut self, engine: &Engine) {
        let failure = self.drains.iter().find_map(|drain| drain.failure.clone());
        let is_behind = self.drains.iter().any(|drain| drain.is_behind);
        let now = engine.runtime.now();
        let is_stalled = self.drains.iter().any(|drain| drain.is_stalled(now));
        let is_retrying = self.retrying.is_some() || self.letters.next_retry().is_some();
        let mut status = engine.board.status.lock();
        status.mode = match status.mode {
            _ if failure.is_some() || status.requests.write_failure.is_some() => StoreMode::Failed,
            StoreMode::Normal if self.is_claimed || !engine.options.policy.is_synchronous() => {
                StoreMode::Normal
            }
            _ if is_behind => StoreMode::Recovery,
            _ => StoreMode::Normal,
        };
        let progress = self.drains.iter().map(|drain| Progress {
            is_failing: drain.failure.is_some(),
            ..drain.progress
        });
        status.queues.clear();
        status.queues.extend(progress);
        status.oldest = self.drains.iter().filter_map(|drain| drain.oldest).min();
        status.is_stalled = is_stalled;
        status.compacted = self.compaction.finished_through();
        (status.failure, status.counts, status.is_retrying) = (failure, self.counts, is_retrying);
        (status.is_halted, status.is_marked_drained) = (
            self.letters.halted() != QueueSet::default(),
            self.is_marked_drained,
        );
        drop(status);
        engine.board.changed.raise();
    }
}
