//! Counts the calls to a store or a backing, so that a stop can refuse new ones and outlast the others.

use std::cell::RefCell;
use std::io;
use std::sync::Arc;

use holdback_journal::sync::Mutex;

thread_local! {
    /// Lets a [`Backing`](crate::volume::Backing)'s default methods, which make many calls, see a stop.
    static CURRENT: RefCell<Option<Arc<Gate>>> = const { RefCell::new(None) };
}

#[derive(Default)]
pub(crate) struct Gate(Mutex<State>);

#[derive(Default)]
struct State {
    calls: usize,
    is_shut: bool,
    when_idle: Option<Box<dyn FnOnce() + Send>>,
}

/// A call that is under way on this thread.
pub(crate) struct Pass {
    gate: Arc<Gate>,
    outer: Option<Arc<Gate>>,
}

impl Gate {
    /// The gate of the call that this thread is in, if any.
    pub fn current() -> Option<Arc<Self>> {
        CURRENT.try_with(|it| it.borrow().clone()).ok().flatten()
    }

    /// Gives `None` once it is shut.
    pub fn enter(self: &Arc<Self>) -> Option<Pass> {
        let mut state = self.0.lock();
        if state.is_shut {
            return None;
        }
        state.calls += 1;
        let gate = Arc::clone(self);
        let outer = CURRENT.try_with(|it| it.replace(Some(Arc::clone(self))));
        let outer = outer.ok().flatten();
        Some(Pass { gate, outer })
    }

    pub fn shut(&self) {
        self.0.lock().is_shut = true;
    }

    /// Runs `task` now, or else on the thread whose call is the last to return.
    pub fn when_idle(&self, task: impl FnOnce() + Send + 'static) {
        let mut state = self.0.lock();
        if state.calls > 0 {
            state.when_idle = Some(Box::new(task));
            return;
        }
        drop(state);
        task();
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        let _ = CURRENT.try_with(|it| it.replace(self.outer.take()));
        let mut state = self.gate.0.lock();
        state.calls -= 1;
        let is_idle = state.calls == 0;
        let task = state.when_idle.take_if(|_| is_idle);
        drop(state);
        if let Some(task) = task {
            task();
        }
    }
}

/// Makes one of the calls that a larger one consists of, unless the volume has stopped since.
pub(crate) fn step(
    gate: Option<&Arc<Gate>>,
    call: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    let stopped = || io::Error::other("the volume has stopped");
    let _pass = gate.map(|it| it.enter().ok_or_else(stopped)).transpose()?;
    call()
}
