//! The checkpointer's store calls. A job carries all that it needs, and runs on a worker's thread.

use std::time::Duration;

use super::delivery::Delivery;
use crate::engine::Engine;
use crate::record::{QueueId, QueueSet};
use crate::remote::Mark;
use crate::runtime::Moment;
use crate::store::{Batch, MarkMove};
use crate::{Error, Result};

pub(super) const SWEEP_ROWS: usize = 1000;

pub(super) struct Job {
    pub queues: QueueSet,
    pub task: Task,
    pub started: Moment,
}

pub(super) enum Task {
    ReadMarks(Vec<String>),
    MoveMarks(Vec<Move>),
    FenceSlots,
    Send(Box<Delivery>),
    /// Deletes rows that expired by this Unix time, and counts them.
    Sweep(u64, usize),
}

pub(super) struct Move {
    pub queue: QueueId,
    pub mark: Mark,
    pub row: MarkMove,
}

pub(crate) struct Finished {
    pub(super) job: Job,
    /// The marks that were read.
    pub(super) outcome: Result<Vec<Option<String>>>,
    pub(super) ended: Moment,
}

impl Job {
    pub fn run(mut self, engine: &Engine) -> Finished {
        let link = &engine.link;
        let done = |()| Vec::new();
        let outcome = match &mut self.task {
            Task::ReadMarks(names) => {
                let rows: Result<_, _> = names
                    .iter()
                    .map(|name| link.call(|store| store.mark(name)))
                    .collect();
                link.note_read(rows.as_ref().err(), self.started, engine.runtime.now());
                rows.map_err(Error::Store)
            }
            Task::MoveMarks(moves) => link
                .apply(&mut Batch::new(&rows(engine, moves), &[]))
                .map(done)
                .map_err(Error::Store),
            Task::FenceSlots => link
                .slots
                .fence(link, engine.runtime.random(), engine.options.take_over)
                .map(done),
            Task::Send(delivery) => {
                let mut preparing = Duration::ZERO;
                let sent = delivery.send(engine, &mut preparing);
                delivery.tally.preparing = preparing;
                sent.map(done)
            }
            Task::Sweep(before, swept) => link
                .call(|store| store.sweep(*before, SWEEP_ROWS))
                .map(|count| *swept = count)
                .map(done)
                .map_err(Error::Store),
        };
        Finished {
            job: self,
            outcome,
            ended: engine.runtime.now(),
        }
    }
}

pub(super) fn rows(engine: &Engine, moves: &[Move]) -> Vec<MarkMove> {
    moves
        .iter()
        .filter(|_| engine.link.keeps_marks)
        .map(|moved| moved.row.clone())
        .collect()
}
