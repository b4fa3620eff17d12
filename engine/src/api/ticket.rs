//! A call that has been started, for event loops and async code.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use crate::index::Awaits;
use crate::path::{Engine, Started};
use crate::runtime::{Moment, NEVER};
use crate::{Error, Result};

/// A read or a write that has been started. [Wait](Ticket::wait) for it, [poll](Ticket::try_wait) it
/// or `.await` it, under any executor.
///
/// Dropping it does not take a write back. On an SSD, a write is synced when someone waits for it or
/// for a later one, so writes that are submitted together share a sync. While writers are
/// paced, a write has its place at once and its ticket is ready later.
#[must_use = "a write is acknowledged only by its ticket"]
pub struct Ticket<T> {
    /// `None` if the answer was there from the start.
    engine: Option<Arc<Engine>>,
    /// `None` once the answer has been taken.
    call: Option<Started<T>>,
    /// For a write that is being timed.
    started: Option<Moment>,
}

impl<T: Clone> Ticket<T> {
    #[inline]
    pub(crate) fn new(engine: &Arc<Engine>, call: Started<T>, started: Option<Moment>) -> Self {
        let is_ready =
            matches!(&call, Started::Placed(placed) if placed.awaits == Awaits::default());
        if is_ready {
            engine.commits.stop(&engine.runtime, started);
        }
        Self {
            started,
            engine: (!is_ready).then(|| Arc::clone(engine)),
            call: Some(call),
        }
    }

    /// Blocks until the call has ended.
    ///
    /// # Errors
    /// Those of the call.
    pub fn wait(mut self) -> Result<T> {
        let answer = match (self.call.take().ok_or_else(spent)?, &self.engine) {
            (Started::Placed(placed), None) => placed.answer,
            (Started::Placed(placed), Some(engine)) => placed.wait(&engine.log),
            (Started::Promised(promise), engine) => {
                // Whoever has promised has a deadline of its own.
                let engine = engine.as_ref().ok_or_else(spent)?;
                promise
                    .wait(&engine.runtime, NEVER)
                    .ok_or(Error::Closed)?
                    .wait(&engine.log)
            }
        };
        self.stop_timing();
        answer
    }

    fn stop_timing(&mut self) {
        if let Some(engine) = &self.engine {
            engine.commits.stop(&engine.runtime, self.started.take());
        }
    }

    /// Takes the answer if there is one, and never blocks.
    pub fn try_wait(&mut self) -> Option<Result<T>> {
        if let Poll::Ready(answer) = self.advance(Waker::noop()) {
            Some(answer)
        } else {
            None
        }
    }

    /// Whether the call is still waiting for a load, a lease, room or the store. A write that is not
    /// has its place in commit order, before every write that is submitted later.
    pub fn is_queued(&self) -> bool {
        matches!(&self.call, Some(Started::Promised(promise)) if !promise.is_kept())
    }

    fn advance(&mut self, waker: &Waker) -> Poll<Result<T>> {
        if let Some(Started::Promised(promise)) = &self.call {
            let Some(placed) = promise.poll(waker) else {
                return Poll::Pending;
            };
            self.call = Some(Started::Placed(placed));
        }
        if let (Some(Started::Placed(placed)), Some(engine)) = (&mut self.call, &self.engine) {
            let synced = placed.awaits.durable.map(|it| engine.log.poll(it, waker));
            match (
                ready!(synced.unwrap_or(Poll::Ready(Ok(())))),
                placed.awaits.turn,
            ) {
                (Err(error), _) => placed.answer = Err(error),
                (Ok(()), Some(turn)) => ready!(engine.log.pace.poll(turn, waker)),
                (Ok(()), None) => {}
            }
        }
        self.stop_timing();
        Poll::Ready(if let Some(Started::Placed(placed)) = self.call.take() {
            placed.answer
        } else {
            Err(spent())
        })
    }
}

fn spent() -> Error {
    Error::Invalid("the ticket has already given its answer".into())
}

impl<T: Clone + Unpin> Future for Ticket<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        self.advance(context.waker())
    }
}

impl<T> fmt::Debug for Ticket<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ticket").finish_non_exhaustive()
    }
}
