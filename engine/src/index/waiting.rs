//! The calls that a shard lists while they wait, loads and submitted writes, and how any call is answered.

use std::sync::Arc;
use std::task::{Poll, Waker, ready};

use crate::log::{Log, Turn};
use crate::runtime::{Caller, Moment, Promise};
use crate::{Outcome, Result, Sequence, Value, Write};

/// A load that is under way. It may fill the cache only while its shard still lists it.
pub(crate) type Flight = Arc<Promise<Placed<Option<Value>>>>;

/// A submitted write that could not go at once.
#[derive(Clone)]
pub(crate) struct Parked {
    pub write: Write,
    pub deadline: Moment,
    /// Its place among all that are queued.
    pub number: u64,
    pub promise: Arc<Promise<Placed<Outcome>>>,
}

/// What must come before a caller is told.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Awaits {
    pub durable: Option<Sequence>,
    pub turn: Option<Turn>,
}

impl Awaits {
    pub fn durable(durable: Option<Sequence>) -> Self {
        let turn = None;
        Self { durable, turn }
    }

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

    #[inline]
    pub fn poll(self, log: &Log, waker: &Waker) -> Poll<Result<()>> {
        if let Some(sequence) = self.durable {
            ready!(log.poll(sequence, waker))?;
        }
        if let Some(turn) = self.turn {
            ready!(log.pace.poll(turn, waker));
        }
        Poll::Ready(Ok(()))
    }

    pub async fn end(self, log: &Log, caller: Caller) -> Result<()> {
        match caller {
            Caller::Thread => self.wait(log),
            Caller::Task => std::future::poll_fn(|it| self.poll(log, it.waker())).await,
        }
    }
}

/// An answer, which may have to wait before it is given.
#[derive(Clone)]
pub(crate) struct Placed<T> {
    pub answer: Result<T>,
    pub awaits: Awaits,
    /// The record that the call has appended.
    pub sequence: Option<Sequence>,
}

impl<T> From<Result<T>> for Placed<T> {
    #[inline]
    fn from(answer: Result<T>) -> Self {
        Self::after(None, answer)
    }
}

impl<T> Placed<T> {
    /// An answer that rests on a record which may not be durable yet.
    #[inline]
    pub fn after(durable: Option<Sequence>, answer: Result<T>) -> Self {
        Self {
            answer,
            awaits: Awaits::durable(durable),
            sequence: None,
        }
    }

    pub fn map<U>(self, map: impl FnOnce(T) -> U) -> Placed<U> {
        Placed {
            answer: self.answer.map(map),
            awaits: self.awaits,
            sequence: self.sequence,
        }
    }

    #[inline]
    pub fn wait(self, log: &Log) -> Result<T> {
        self.awaits.wait(log)?;
        self.answer
    }
}
