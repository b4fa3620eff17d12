//! A bounded set of connections, opened when needed and lent in the order asked for.
//!
//! Readers and writers each have places of their own, so neither waits for the other. Only while
//! the server refuses more connections do they share those that are open, in turn. Loads therefore
//! cannot take the last connection from the drain.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use holdback::StoreError;
use holdback::store::StoreErrorKind;
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{Connection, Driver, Role, Statement};

pub(super) struct Pool {
    /// By [`Role`].
    sizes: [usize; 2],
    timeout: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// By [`Role`].
    shares: [Share; 2],
    /// Callers that have a place, and wait for a connection of either role.
    refused: Queue,
}

#[derive(Default)]
struct Share {
    idle: Vec<Box<dyn Connection>>,
    lent: usize,
    waiting: Queue,
}

/// Without a queue, a caller in a tight loop could keep the only connection until others fail.
type Queue = VecDeque<Arc<Condvar>>;

impl State {
    fn share(&mut self, role: Role) -> &mut Share {
        &mut self.shares[role as usize]
    }
}

fn wake_first(queue: &Queue) {
    if let Some(first) = queue.front() {
        first.notify_one();
    }
}

/// Waits at the end of `queue` until the caller is first and `is_ready`. False at the deadline.
fn wait_in_turn(
    state: &mut MutexGuard<'_, State>,
    deadline: Instant,
    queue: impl Fn(&mut State) -> &mut Queue,
    is_ready: impl Fn(&mut State) -> bool,
) -> bool {
    let turn = Arc::new(Condvar::new());
    queue(state).push_back(turn.clone());
    let may_go = |state: &mut State| Arc::ptr_eq(&queue(state)[0], &turn) && is_ready(state);
    turn.wait_while_until(state, |state| !may_go(state), deadline);
    let is_in_time = may_go(state);
    queue(state).retain(|other| !Arc::ptr_eq(other, &turn));
    wake_first(queue(state));
    is_in_time
}

enum Found {
    New(Box<dyn Connection>),
    /// It was last used in this role.
    Idle(Box<dyn Connection>, Role),
}

impl Pool {
    pub fn new(readers: usize, writers: usize, timeout: Duration) -> Self {
        Self {
            sizes: [readers, writers],
            timeout,
            state: Mutex::default(),
        }
    }

    /// Does `first` on a connection, which stays lent for what follows. If an idle connection turns
    /// out to be dead, `first` runs again on a new one, so it must not commit anything.
    pub fn start<T>(
        &self,
        driver: &dyn Driver,
        role: Role,
        mut first: impl FnMut(&mut dyn Connection) -> Result<T, StoreError>,
    ) -> Result<(Loan<'_>, T), StoreError> {
        let (place, mut idle) = self.wait_for_place(role)?;
        loop {
            let found = match idle.take() {
                Some(connection) => Found::Idle(connection, role),
                None => self.connect_or_share(driver, role)?,
            };
            let (mut connection, last_role) = match found {
                Found::New(connection) => (connection, None),
                Found::Idle(connection, last_role) => (connection, Some(last_role)),
            };
            let assumed = match last_role {
                Some(last_role) if last_role != role => connection.assume(role),
                _ => Ok(()),
            };
            let result = assumed.and_then(|()| first(&mut *connection));
            if result.is_err() && last_role.is_some() && connection.was_hung_up() {
                continue;
            }
            let loan = Loan { connection, place };
            return match result {
                Ok(answer) => Ok((loan, answer)),
                Err(error) => Err(loan.fail(error)),
            };
        }
    }

    fn wait_for_place(
        &self,
        role: Role,
    ) -> Result<(Place<'_>, Option<Box<dyn Connection>>), StoreError> {
        let size = self.sizes[role as usize];
        let mut state = self.state.lock();
        let has_place = |state: &mut State| state.share(role).lent < size;
        if !has_place(&mut state) || !state.share(role).waiting.is_empty() {
            let deadline = Instant::now() + self.timeout;
            if !wait_in_turn(
                &mut state,
                deadline,
                |s| &mut s.share(role).waiting,
                has_place,
            ) {
                return Err(self.none_free(format_args!("of a pool of {size}")));
            }
        }
        state.share(role).lent += 1;
        let is_next = state.refused.is_empty();
        let idle = is_next.then(|| state.share(role).idle.pop()).flatten();
        Ok((Place { pool: self, role }, idle))
    }

    /// Opens a connection or, if the server refuses, waits for one that is open. A pooler in session
    /// mode refuses by not answering, so the second wait has a time limit of its own.
    fn connect_or_share(&self, driver: &dyn Driver, role: Role) -> Result<Found, StoreError> {
        let connect = || {
            holdback_journal::medium::fill_standard_descriptors();
            driver.connect(role).map(Found::New)
        };
        let mut refusal = None;
        if self.state.lock().refused.is_empty() {
            match connect() {
                Err(e) if e.kind() == StoreErrorKind::Transient => refusal = Some(e),
                result => return result,
            }
        }
        let deadline = Instant::now() + self.timeout;
        let mut state = self.state.lock();
        let is_decided = |state: &mut State| {
            let lent: usize = state.shares.iter().map(|share| share.lent).sum();
            lent == state.refused.len() || state.shares.iter().any(|share| !share.idle.is_empty())
        };
        if !wait_in_turn(&mut state, deadline, |state| &mut state.refused, is_decided) {
            return Err(refusal.unwrap_or_else(|| self.none_free("and the server takes no more")));
        }
        let take = |role| Some(Found::Idle(state.share(role).idle.pop()?, role));
        let idle = [role, Role::Reader, Role::Writer]
            .into_iter()
            .find_map(take);
        drop(state);
        idle.map_or_else(|| refusal.map_or_else(connect, Err), Ok)
    }

    fn none_free(&self, why: impl std::fmt::Display) -> StoreError {
        let timeout = self.timeout;
        StoreError::transient(format_args!(
            "no connection was free for {timeout:?}, {why}"
        ))
    }
}

/// The right to have one connection open.
struct Place<'p> {
    pool: &'p Pool,
    role: Role,
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut state = self.pool.state.lock();
        let share = state.share(self.role);
        share.lent -= 1;
        wake_first(&share.waiting);
        wake_first(&state.refused);
    }
}

/// A lent connection. Unless it is given back it is closed, which rolls back its transaction.
pub(super) struct Loan<'p> {
    pub connection: Box<dyn Connection>,
    place: Place<'p>,
}

impl Loan<'_> {
    pub fn give_back(self) {
        let Place { pool, role } = self.place;
        pool.state.lock().share(role).idle.push(self.connection);
    }

    pub fn roll_back(mut self) {
        let rollback = Statement::plain("ROLLBACK");
        if self.connection.execute(&rollback).is_ok() {
            self.give_back();
        }
    }

    /// Ends the loan after `error`, and keeps the connection if only the data was to blame.
    pub fn fail(self, error: StoreError) -> StoreError {
        let Place { pool, role } = self.place;
        if error.kind() == StoreErrorKind::Fenced {
            // Readers may have stayed on a former primary, which answers them with old rows.
            let idle = std::mem::take(&mut pool.state.lock().share(Role::Reader).idle);
            drop(idle);
        }
        if !matches!(
            error.kind(),
            StoreErrorKind::Rejected | StoreErrorKind::Fenced
        ) {
            // What silenced this connection has likely silenced the idle ones too, and each would
            // cost a whole timeout to find out.
            let take_idle = |share: &mut Share| std::mem::take(&mut share.idle);
            let idle = pool.state.lock().shares.each_mut().map(take_idle);
            drop(idle);
        } else if role == Role::Writer {
            self.roll_back();
        }
        error
    }
}
