//! Runs `flush_all` on a thread of its own, since it takes time and may be due later.
//!
//! As in memcached, there is one deadline: each `flush_all` replaces the one before it.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant, SystemTime};

use holdback::{Cache, Error};
use parking_lot::Mutex;

use super::{Answer, Expiry};
use crate::FlushAll;

/// Sends orders to [`run`]. A connection has at most one under way, which bounds the channel.
#[derive(Clone)]
pub(crate) struct Flusher(Sender<Order>);

pub(crate) struct Order {
    delay: Duration,
    receipt: Arc<Receipt>,
}

/// Tells a connection that its flush is done or, if it has a delay, scheduled.
#[derive(Default)]
pub(crate) struct Receipt(Mutex<(Option<Answer>, Option<Waker>)>);

impl Flusher {
    pub fn new() -> (Self, Receiver<Order>) {
        let (sender, receiver) = mpsc::channel();
        (Self(sender), receiver)
    }

    pub fn order(&self, when: Expiry) -> Arc<Receipt> {
        let delay = match when {
            Expiry::Never => Duration::ZERO,
            Expiry::After(seconds) => Duration::from_secs(seconds),
            Expiry::At(unix_seconds) => {
                let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
                Duration::from_secs(unix_seconds).saturating_sub(now)
            }
        };
        let receipt = Arc::<Receipt>::default();
        let order = Order {
            delay,
            receipt: Arc::clone(&receipt),
        };
        if self.0.send(order).is_err() {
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

/// Carries out orders until the last [`Flusher`] is gone.
pub(crate) fn run(cache: &Cache, mode: FlushAll, orders: &Receiver<Order>) {
    let flush = || match mode {
        FlushAll::Delete => cache.clear(),
        FlushAll::Evict | FlushAll::Refuse => {
            cache.invalidate_all();
            Ok(())
        }
    };
    let mut due: Option<Instant> = None;
    loop {
        let next = match due {
            Some(due) => orders.recv_timeout(due.saturating_duration_since(Instant::now())),
            None => orders.recv().map_err(Into::into),
        };
        match next {
            Ok(Order { delay, receipt }) if delay.is_zero() => {
                due = None;
                receipt.complete(flush());
            }
            Ok(Order { delay, receipt }) => {
                due = Instant::now().checked_add(delay);
                receipt.complete(Ok(()));
            }
            Err(RecvTimeoutError::Timeout) => {
                due = None;
                if let Err(error) = flush() {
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
