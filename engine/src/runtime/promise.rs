//! An answer that one thread works out, and any number of threads or tasks wait for.

use std::task::{Poll, Waker};

use holdback_journal::sync::Mutex;

use super::signal::{Signal, wake_all};
use super::{Runtime, Wait};

pub(crate) struct Promise<T> {
    state: Mutex<(Option<T>, Vec<Waker>)>,
    kept: Signal,
}

impl<T: Clone> Promise<T> {
    pub fn new() -> Self {
        Self {
            state: Mutex::new((None, Vec::new())),
            kept: Signal::default(),
        }
    }

    /// Calls wakers, so the caller holds no lock.
    pub fn keep(&self, answer: T) {
        let (_, wakers) = std::mem::replace(&mut *self.state.lock(), (Some(answer), Vec::new()));
        self.kept.raise_unlocked();
        wake_all(wakers);
    }

    /// Shows `look` the answer, if there is one.
    pub fn peek<U>(&self, look: impl FnOnce(&T) -> U) -> Option<U> {
        self.state.lock().0.as_ref().map(look)
    }

    pub fn poll(&self, waker: &Waker) -> Poll<T> {
        let (answer, wakers) = &mut *self.state.lock();
        if answer.is_none() && !wakers.iter().any(|known| known.will_wake(waker)) {
            wakers.push(waker.clone());
        }
        answer.clone().map_or(Poll::Pending, Poll::Ready)
    }

    /// A task's wait for someone who always answers.
    pub async fn answer(&self) -> T {
        std::future::poll_fn(|context| self.poll(context.waker())).await
    }

    pub async fn answer_within(&self, runtime: &Runtime, wait: Wait) -> Option<T> {
        (runtime.until(&self.kept, wait, || self.peek(T::clone))).await
    }
}
