//! Tries batches in a transaction that is always rolled back.
//!
//! A savepoint follows the last step that was accepted, and a rejected step returns to it.

use holdback::StoreError;
use holdback::store::{Batch, Rehearsal, StoreErrorKind};

use super::blame::is_unclear;
use super::schema::Schema;
use super::{Connection, Role, SqlStore, Statement, Step};
use crate::rows::RowBatch;

const SAVE: &str = "SAVEPOINT holdback_step";
const RELEASE: &str = "RELEASE SAVEPOINT holdback_step";
const UNDO: &str = "ROLLBACK TO SAVEPOINT holdback_step";

fn bookkeeping(sql: &str) -> Step<'_> {
    Statement::plain(sql).for_bookkeeping().into()
}

impl SqlStore {
    /// Gives what `run` returned, or `None` if the database could not undo a step alone.
    pub(super) fn rehearse_steps(
        &self,
        run: &mut dyn FnMut(&mut dyn Rehearsal) -> Result<(), StoreError>,
    ) -> Result<Option<Result<(), StoreError>>, StoreError> {
        let rows = RowBatch::new(self)?;
        let (mut loan, (schema, ())) = self.start(Role::Writer, |schema, connection| {
            let mut start = self.begin(schema);
            start.push(bookkeeping(SAVE));
            connection.prepare_to_check_deferred()?;
            connection.run(&start)
        })?;
        let mut steps = Steps {
            store: self,
            schema,
            rows,
            connection: &mut *loan.connection,
            state: State::Open,
        };
        let result = run(&mut steps);
        Ok(match steps.state {
            State::Open => {
                loan.roll_back();
                Some(result)
            }
            State::Failed(error) => Some(result.and(Err(loan.fail(error)))),
            State::Ended => None,
        })
    }
}

struct Steps<'a> {
    store: &'a SqlStore,
    schema: &'a Schema,
    rows: RowBatch<'a>,
    connection: &'a mut dyn Connection,
    state: State,
}

/// Unless the transaction is known to be open, nothing more is sent: it might commit on its own.
enum State {
    Open,
    /// A step failed, and not for its data.
    Failed(StoreError),
    /// A rejection took the earlier steps with it, as SQLite's `RAISE(ROLLBACK)` does.
    Ended,
}

impl Steps<'_> {
    fn try_step(&mut self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        let chunks = self
            .schema
            .apply_rest(self.connection, &mut self.rows, batch, |_| {})?;
        let check = |timeouts| self.connection.check_deferred(timeouts);
        self.store.patience.wait_for(chunks, check)?;
        self.connection.run(&[RELEASE, SAVE].map(bookkeeping))
    }

    fn undo(&mut self) -> bool {
        self.connection.run(&[bookkeeping(UNDO)]).is_ok()
    }
}

impl Rehearsal for Steps<'_> {
    fn apply(&mut self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        let ended = || StoreError::transient("a rejection has ended the rehearsal's transaction");
        let error = match &self.state {
            State::Failed(error) => return Err(error.clone()),
            State::Ended => return Err(ended()),
            State::Open => match self.try_step(batch) {
                Ok(()) => return Ok(()),
                Err(error) if is_unclear(self.connection, &error) => {
                    if !self.undo() {
                        self.state = State::Ended;
                        return Err(ended());
                    }
                    self.schema.try_without_rows(self.connection, error)
                }
                Err(error) => error,
            },
        };
        let error = self.store.locate(error);
        if error.kind() != StoreErrorKind::Rejected {
            self.state = State::Failed(error.clone());
        } else if !self.undo() {
            self.state = State::Ended;
            return Err(ended());
        }
        Err(error)
    }
}
