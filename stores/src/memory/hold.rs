//! Stops one store call midway, so that a test can arrange a race.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// Long enough for a loaded machine, and short enough that a broken test ends.
const PATIENCE: Duration = Duration::from_secs(60);

/// Holds one call of a [`MemoryStore`](super::MemoryStore) until it is released or dropped.
#[derive(Debug)]
#[must_use = "dropping a hold releases it"]
pub struct Hold(Arc<Gate>);

impl Hold {
    pub(super) fn new() -> (Self, Arc<Gate>) {
        let gate = Arc::new(Gate::default());
        (Self(gate.clone()), gate)
    }

    /// Whether the call has arrived.
    pub fn is_held(&self) -> bool {
        self.0.state.lock().arrived
    }

    /// Waits for the call to arrive.
    ///
    /// # Panics
    /// If none arrives within a minute.
    pub fn wait_until_held(&self) {
        let mut state = self.0.state.lock();
        let changed = &self.0.changed;
        changed.wait_while_for(&mut state, |state| !state.arrived, PATIENCE);
        assert!(state.arrived, "the store call to hold never came");
    }

    /// Lets the call go on.
    pub fn release(self) {}
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.state.lock().released = true;
        self.0.changed.notify_all();
    }
}

/// The store's side of a [`Hold`].
#[derive(Debug, Default)]
pub(super) struct Gate {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Debug, Default)]
struct State {
    arrived: bool,
    released: bool,
}

impl Gate {
    pub(super) fn is_released(&self) -> bool {
        self.state.lock().released
    }

    /// Announces the call, and waits for its release.
    pub(super) fn pass(&self) {
        let mut state = self.state.lock();
        state.arrived = true;
        self.changed.notify_all();
        self.changed.wait_while(&mut state, |state| !state.released);
    }
}
