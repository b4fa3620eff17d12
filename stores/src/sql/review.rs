//! Notices that the table has been altered or replaced, and follows it if that is safe.
//!
//! Loads, and the first statement of each transaction, are written to fail once the table is not
//! the one that was inspected. That costs nothing while it is. After such a failure the table is
//! inspected again.

use std::ptr;
use std::sync::atomic::Ordering::SeqCst;

use holdback::StoreError;
use holdback::store::StoreErrorKind;

use super::pool::Loan;
use super::schema::Schema;
use super::witness::Witnesses;
use super::{Connection, Role, SqlStore, Statement, Suspicion};

/// A load of many keys may take ten statements that are new to its connection, and each costs one.
const MAX_REVIEWS: usize = 16;

impl SqlStore {
    /// As [`Pool::start`](super::pool::Pool::start), for work that watches the table. It runs again
    /// if it has met a change that does no harm.
    pub(super) fn start<T>(
        &self,
        role: Role,
        mut first: impl FnMut(&Schema, &mut dyn Connection) -> Result<T, StoreError>,
    ) -> Result<(Loan<'_>, (&Schema, T)), StoreError> {
        let known = self.schema()?;
        self.pool.start(&*self.driver, role, |connection| {
            for _ in 0..=MAX_REVIEWS {
                let schema = known.latest();
                let error = match first(schema, connection) {
                    Err(error) if error.kind() == StoreErrorKind::Misconfigured => error,
                    result => return result.map(|answer| (schema, answer)),
                };
                let suspicion = connection.take_suspicion();
                match (suspicion, role) {
                    (Some(Suspicion::Data), Role::Writer) => {
                        return Err(self.blame_by_trial(schema, connection, error));
                    }
                    (Some(Suspicion::Data), Role::Reader) => return Err(error),
                    // It fails if no transaction has begun.
                    (_, Role::Writer) => drop(connection.execute(&Statement::plain("ROLLBACK"))),
                    (_, Role::Reader) => {}
                }
                if suspicion == Some(Suspicion::Altered) {
                    self.may_be_replaced.store(true, SeqCst);
                }
                self.review(known.latest(), connection)?;
                if suspicion.is_none() && ptr::eq(schema, known.latest()) {
                    return Err(error);
                }
            }
            Err(StoreError::transient(
                "the table's definition keeps changing",
            ))
        })
    }

    /// Inspects the table again, and fails unless it is fit and has kept its rows.
    fn review(&self, known: &Schema, connection: &mut dyn Connection) -> Result<(), StoreError> {
        let may_be_replaced = self.may_be_replaced.load(SeqCst);
        let altered = known.inspect_again(&*self.driver, connection, &self.table)?;
        let witnesses = self.witnesses.lock().clone();
        let schema = altered.as_ref().unwrap_or(known);
        let has_lost_rows = if !schema.layout.has_identity_and_columns_of(&known.layout) {
            !witnesses.are_in(schema, connection)?
        } else {
            // A table that is dropped and created again can look just as it did.
            may_be_replaced && !witnesses.is_empty() && schema.is_empty(connection)?
        };
        // Once another caller has accepted the change, batches go on and the witnesses are stale.
        if has_lost_rows && ptr::eq(known, known.latest()) {
            // Marks that were restored along with the rows tell the cache what is missing.
            if !witnesses.has_mark_moved(schema, connection)? {
                return Err(StoreError::misconfigured(format_args!(
                    "the table {} has been replaced, emptied or converted, and lacks rows that \
                     were stored in it. Put the old one back, or reopen the cache to accept this one",
                    known.layout.table
                )));
            }
            *self.witnesses.lock() = Witnesses::default();
        }
        if let Some(altered) = altered {
            known.replace_with(altered);
        }
        if may_be_replaced {
            self.may_be_replaced.store(false, SeqCst);
        }
        Ok(())
    }
}
