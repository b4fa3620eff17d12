//! The calls that a shard lists while they wait: loads, and submitted writes.

use std::sync::Arc;

use crate::log::{Log, Turn};
use crate::runtime::{Moment, Promise};
use crate::{Outcome, Result, Sequence, Value, Write};

/// A load that is under way. It may fill the cache only while its shard still lists it.
pub(crate) type Flight = Arc<Promise<Placed<Option<Value>>>>;

/// A submitted write that could not go at once.
#[derive(Clone)]
pub(crate) struct Parked {
    pub write: Write,
    pub deadline: Moment,
    pub promise: Arc<Promise<Placed<Outcome>>>,
}

/// What must come before a caller is told.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Awaits {
    pub durable: Option<Sequence>,
    pub turn: Option<Turn>,
}

impl Awaits {
    #[inline]
    pub fn wait(self, log: &Log) -> Result<()> {
        if let Some(sequence) = self.durable {
            log.wait(sequence)?;
        }
        if let Some(turn) = self.turn {
            log.pace.wait(turn);
        }
        Ok(())
    }
}

/// An answer, which may have to wait before it is given.
#[derive(Clone)]
pub(crate) struct Placed<T> {
    pub answer: Result<T>,
    pub awaits: Awaits,
}

impl<T> From<Result<T>> for Placed<T> {
    #[inline]
    fn from(answer: Result<T>) -> Self {
        let awaits = Awaits::default();
        Self { answer, awaits }
    }
}

impl<T> Placed<T> {
    #[inline]
    pub fn wait(self, log: &Log) -> Result<T> {
        self.awaits.wait(log)?;
        self.answer
    }
}
