//! An answer that one thread works out, and any number of threads or tasks wait for.

use std::task::Waker;

use holdback_journal::sync::Mutex;

use super::{Moment, Runtime, Signal};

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
        self.kept.raise();
        wake_all(wakers);
    }

    pub fn is_kept(&self) -> bool {
        self.state.lock().0.is_some()
    }

    pub fn poll(&self, waker: &Waker) -> Option<T> {
        let (answer, wakers) = &mut *self.state.lock();
        if answer.is_none() && !wakers.iter().any(|known| known.will_wake(waker)) {
            wakers.push(waker.clone());
        }
        answer.clone()
    }

    pub fn wait(&self, runtime: &Runtime, deadline: Moment) -> Option<T> {
        runtime.wait_for(&self.kept, deadline, || self.state.lock().0.clone())
    }
}

/// A waker is the user's code. Its panic must not cost the others their wake-up, or stop the cache.
pub(crate) fn wake_all(wakers: impl IntoIterator<Item = Waker>) {
    for waker in wakers {
        let _ = crate::error::catch_panic(|| waker.wake());
    }
}
