//! A bounded set of connections, opened when needed and lent in the order asked for.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use holdback::StoreError;
use holdback::store::StoreErrorKind;
use parking_lot::{Condvar, Mutex};

use super::{Connection, Driver, Role, Statement};

pub(super) struct Pool {
    role: Role,
    size: usize,
    timeout: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    idle: Vec<Box<dyn Connection>>,
    lent: usize,
    /// Without a queue, a caller in a tight loop could keep the only connection until others fail.
    waiting: VecDeque<Arc<Condvar>>,
}

impl State {
    fn wake_next(&self) {
        if let Some(next) = self.waiting.front() {
            next.notify_one();
        }
    }
}

impl Pool {
    pub fn new(role: Role, size: usize, timeout: Duration) -> Self {
        Self {
            role,
            size,
            timeout,
            state: Mutex::default(),
        }
    }

    /// Does `first` on a connection, which stays lent for what follows. If an idle connection turns
    /// out to be dead, `first` runs again on a new one, so it must not commit anything.
    pub fn start<T>(
        &self,
        driver: &dyn Driver,
        mut first: impl FnMut(&mut dyn Connection) -> Result<T, StoreError>,
    ) -> Result<(Loan<'_>, T), StoreError> {
        let (place, mut idle) = self.wait_for_place()?;
        loop {
            let is_new = idle.is_none();
            let mut connection = match idle.take() {
                Some(connection) => connection,
                None => driver.connect(self.role)?,
            };
            let result = first(&mut *connection);
            if result.is_err() && !is_new && connection.was_hung_up() {
                continue;
            }
            let loan = Loan { connection, place };
            return match result {
                Ok(answer) => Ok((loan, answer)),
                Err(error) => Err(loan.fail(error)),
            };
        }
    }

    fn wait_for_place(&self) -> Result<(Place<'_>, Option<Box<dyn Connection>>), StoreError> {
        let mut state = self.state.lock();
        if state.lent == self.size || !state.waiting.is_empty() {
            let turn = Arc::new(Condvar::new());
            state.waiting.push_back(turn.clone());
            let must_wait = |state: &mut State| {
                state.lent == self.size || !Arc::ptr_eq(&state.waiting[0], &turn)
            };
            turn.wait_while_until(&mut state, must_wait, Instant::now() + self.timeout);
            let timed_out = must_wait(&mut state);
            state.waiting.retain(|other| !Arc::ptr_eq(other, &turn));
            state.wake_next();
            if timed_out {
                let (size, timeout) = (self.size, self.timeout);
                return Err(StoreError::transient(format_args!(
                    "no connection was free for {timeout:?}, of a pool of {size}"
                )));
            }
        }
        state.lent += 1;
        Ok((Place(self), state.idle.pop()))
    }
}

/// The right to have one connection open.
struct Place<'p>(&'p Pool);

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.lent -= 1;
        state.wake_next();
    }
}

/// A lent connection. Unless it is given back it is closed, which rolls back its transaction.
pub(super) struct Loan<'p> {
    pub connection: Box<dyn Connection>,
    place: Place<'p>,
}

impl Loan<'_> {
    pub fn give_back(self) {
        self.place.0.state.lock().idle.push(self.connection);
    }

    pub fn roll_back(mut self) {
        let rollback = Statement::plain("ROLLBACK");
        if self.connection.execute(&rollback).is_ok() {
            self.give_back();
        }
    }

    /// Ends the loan after `error`, and keeps the connection if only the data was to blame.
    pub fn fail(self, error: StoreError) -> StoreError {
        let pool = self.place.0;
        if !matches!(
            error.kind(),
            StoreErrorKind::Rejected | StoreErrorKind::Fenced
        ) {
            // What silenced this connection has likely silenced the idle ones too, and each would
            // cost a whole timeout to find out.
            let idle = std::mem::take(&mut pool.state.lock().idle);
            drop(idle);
        } else if pool.role == Role::Writer {
            self.roll_back();
        }
        error
    }
}
