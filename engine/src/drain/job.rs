//! The drain's store calls. A job carries all that it needs, and runs on a worker's thread.

use std::time::Duration;

use super::delivery::{Delivery, Parts};
use super::sieve::{Findings, sift};
use crate::log::Pin;
use crate::record::QueueSet;
use crate::remote::Move;
use crate::store::{Batch, MarkMove, StoreErrorKind};
use crate::{Error, Result, Sequence};

pub(super) enum Task {
    /// Reads the marks with these names, and leaves them in the second list.
    ReadMarks(Vec<String>, Vec<Option<String>>),
    MoveMarks(Vec<Move>),
    FenceSlots,
    Send(Box<Sending>),
    /// Sends the dead letter with this sequence again.
    Retry(Sequence, Box<Delivery>),
    /// Gives a store that has gone back some of what it has lost.
    Heal(Box<Delivery>),
    /// Ends in this error, once a commit has shown that the marks behind it were the primary's.
    Confirm(Vec<MarkMove>, Error),
    /// Looks whether the store is still as this cache has left it.
    Check,
    /// Deletes up to `rows` that expired by this Unix time, and leaves their count there.
    Sweep {
        before: u64,
        rows: usize,
    },
}

/// A batch, and what the drain needs to know of it afterwards.
pub(super) struct Sending {
    pub delivery: Delivery,
    pub _pin: Pin,
    /// Whether records that were due are left behind it.
    pub is_cut: bool,
    pub repeats: Vec<Sequence>,
    /// Present if a rejection is to be sifted.
    pub findings: Option<Findings>,
    /// The part of its time that went into reading and coalescing, and not into the store.
    pub preparing: Duration,
}

pub(super) struct Finished {
    pub queues: QueueSet,
    pub task: Task,
    pub outcome: Result<()>,
    pub took: Duration,
}

impl Task {
    pub fn run(mut self, queues: QueueSet, parts: &Parts) -> Finished {
        let (remote, started) = (&parts.remote, parts.runtime.now());
        let outcome = match &mut self {
            Self::ReadMarks(names, texts) => {
                let read = names
                    .iter()
                    .map(|name| remote.call(|store| store.mark(name)));
                let read: Result<_, _> = read.collect();
                remote.note_read(read.as_ref().err(), started, parts.runtime.now());
                read.map(|read| *texts = read).map_err(Error::Store)
            }
            Self::MoveMarks(moves) => {
                let is_last = moves.iter().any(|moved| moved.mark.is_drained);
                let checked = if is_last { remote.check() } else { Ok(()) };
                checked
                    .and_then(|()| remote.apply(&mut Batch::new(&remote.rows(moves), &[])))
                    .map_err(Error::Store)
            }
            Self::FenceSlots => {
                (remote.slots).fence(remote, parts.runtime.random(), parts.options.take_over)
            }
            Self::Send(sending) => sending.run(parts),
            Self::Retry(_, delivery) => (delivery.bases(parts))
                .and_then(|bases| delivery.send(parts, bases, &mut Duration::default())),
            Self::Heal(delivery) => (delivery.former_bases(parts))
                .and_then(|bases| delivery.send(parts, bases, &mut Duration::default())),
            Self::Confirm(marks, verdict) => (remote.apply(&mut Batch::new(marks, &[])))
                .map_err(Error::Store)
                .and(Err(verdict.clone())),
            Self::Check => remote.check().map_err(Error::Store),
            Self::Sweep { before, rows } => {
                // A row that has expired in a store that is behind may have been renewed since.
                let sweep = |()| remote.call(|store| store.sweep(*before, *rows));
                let swept = remote.check().and_then(sweep);
                swept.map(|count| *rows = count).map_err(Error::Store)
            }
        };
        Finished {
            queues,
            task: self,
            outcome,
            took: parts.runtime.now() - started,
        }
    }
}

impl Sending {
    fn run(&mut self, parts: &Parts) -> Result<()> {
        let bases = self.delivery.bases(parts)?;
        let Some(findings) = &mut self.findings else {
            return self.delivery.send(parts, bases, &mut self.preparing);
        };
        let sent = self
            .delivery
            .send(parts, bases.clone(), &mut self.preparing);
        if matches!(&sent, Err(Error::Store(cause)) if cause.kind() == StoreErrorKind::Rejected) {
            *findings = sift(&self.delivery, parts, &bases)?;
        }
        sent
    }
}
