//! Runs the commands that go through the whole cache on a thread of their own, since they take time
//! and a `flush_all` may be due later.
//!
//! As in memcached, there is one deadline: each `flush_all` replaces the one before it.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use holdback::{Cache, Error, Volatile};
use parking_lot::Mutex;

use super::{Answer, Expiry};
use crate::FlushAll;
use crate::marks::Marks;

/// Sends orders to the thread. A connection has at most one under way, which bounds the channel.
#[derive(Clone)]
pub(crate) struct Chores(Sender<(Chore, Arc<Receipt>)>);

pub(super) enum Chore {
    Flush(Expiry, FlushAll),
    SetMemory(u64),
}

/// Tells a connection that its chore is done or, if it has a delay, scheduled.
#[derive(Default)]
pub(crate) struct Receipt(Mutex<(Option<Answer>, Option<Waker>)>);

impl Chores {
    /// Also gives the thread's work, which ends when the last clone is gone.
    pub fn new(
        cache: Cache,
        volatile: Arc<Volatile>,
        marks: Arc<Marks>,
    ) -> (Self, impl FnOnce() + Send) {
        let (sender, orders) = mpsc::channel();
        (Self(sender), move || {
            run(&cache, &volatile, &marks, &orders)
        })
    }

    pub(super) fn order(&self, chore: Chore) -> Arc<Receipt> {
        let receipt = Arc::<Receipt>::default();
        if self.0.send((chore, Arc::clone(&receipt))).is_err() {
            receipt.complete(Err(Error::Closed));
        }
        receipt
    }
}

impl Receipt {
    pub fn poll(&self, waker: &Waker) -> Poll<Answer> {
        let (answer, waiting) = &mut *self.0.lock();
        *waiting = Some(waker.clone());
        answer.take().map_or(Poll::Pending, Poll::Ready)
    }

    fn complete(&self, result: Result<(), Error>) {
        let (answer, waiting) = &mut *self.0.lock();
        *answer = Some(result.map_or_else(|error| Answer::Failed(error.into()), |()| Answer::Done));
        if let Some(waker) = waiting.take() {
            waker.wake();
        }
    }
}

fn delay_until(when: Expiry) -> Duration {
    match when {
        Expiry::Never => Duration::ZERO,
        Expiry::After(seconds) => Duration::from_secs(seconds),
        Expiry::At(at) => Duration::from_secs(at).saturating_sub(holdback::unix_time()),
    }
}

fn run(
    cache: &Cache,
    volatile: &Volatile,
    marks: &Marks,
    orders: &Receiver<(Chore, Arc<Receipt>)>,
) {
    let flush = |mode| {
        let (started, deletes) = (marks.token(), mode == FlushAll::Delete);
        volatile.clear();
        match deletes {
            true => cache.clear()?,
            false => cache.invalidate_all(),
        }
        // A value that is still in the store is still stale.
        marks.remove_where(|mark| mark.token.0 < started.0 && (deletes || mark.is_placeholder));
        Ok(())
    };
    let (mut due, mut mode) = (None::<Instant>, FlushAll::Evict);
    loop {
        let next = match due {
            Some(due) => orders.recv_timeout(due.saturating_duration_since(Instant::now())),
            None => orders.recv().map_err(Into::into),
        };
        match next {
            Ok((Chore::Flush(when, chosen), receipt)) => {
                mode = chosen;
                let delay = delay_until(when);
                due = Instant::now()
                    .checked_add(delay)
                    .filter(|_| !delay.is_zero());
                receipt.complete(if delay.is_zero() { flush(mode) } else { Ok(()) });
            }
            Ok((Chore::SetMemory(bytes), receipt)) => {
                cache.set_memory(bytes);
                receipt.complete(Ok(()));
            }
            Err(RecvTimeoutError::Timeout) => {
                due = None;
                if let Err(error) = flush(mode) {
                    tracing::error!(error = ?error.to_string(), "a delayed flush_all failed");
                }
            }
            Err(RecvTimeoutError::Disconnected) => break,
        }
    }
    if due.is_some() {
        tracing::warn!("stopping before a delayed flush_all was due: it will not happen");
    }
}
