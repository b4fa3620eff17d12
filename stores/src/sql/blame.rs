//! Finds out by trial whether the data or the set-up is to blame for an error with an unclear code,
//! such as one that a trigger chose. If the same kinds of statement work on no rows, it is the data.

use holdback::StoreError;
use holdback::store::StoreErrorKind;

use super::schema::Schema;
use super::{Connection, SqlStore, Statement, Step, Suspicion};

impl SqlStore {
    /// Gives `error` its true kind. A transaction may be open afterwards, as before.
    pub(super) fn blame(
        &self,
        schema: &Schema,
        connection: &mut dyn Connection,
        error: StoreError,
    ) -> StoreError {
        match is_unclear(connection, &error) {
            true => self.blame_by_trial(schema, connection, error),
            false => error,
        }
    }

    pub(super) fn blame_by_trial(
        &self,
        schema: &Schema,
        connection: &mut dyn Connection,
        error: StoreError,
    ) -> StoreError {
        // It fails if the error has ended the transaction.
        let _ = connection.execute(&Statement::plain("ROLLBACK"));
        match connection.run(&self.begin(schema)) {
            Ok(()) => schema.try_without_rows(connection, error),
            Err(_) => error,
        }
    }
}

/// Whether the connection's last failure, `error`, calls for a trial.
pub(super) fn is_unclear(connection: &mut dyn Connection, error: &StoreError) -> bool {
    error.kind() == StoreErrorKind::Misconfigured
        && connection.take_suspicion() == Some(Suspicion::Data)
}

impl Schema {
    /// The trial itself, in a transaction that the caller rolls back.
    pub fn try_without_rows(
        &self,
        connection: &mut dyn Connection,
        error: StoreError,
    ) -> StoreError {
        let (layout, table) = (&self.layout, &self.layout.table);
        let (insert, columns) = (layout.insert_into(), layout.written().join(", "));
        let assignments = layout.assignments(|_, column| column.into());
        let statements = [
            format!("{insert} SELECT {columns} FROM {table}"),
            format!("UPDATE {table} SET {assignments}"),
            format!("DELETE FROM {table}"),
        ];
        let steps = statements.map(|sql| Step::from(Statement::plain(sql + " WHERE 1 = 0")));
        match connection.run(&steps) {
            Ok(()) => StoreError::rejected(error),
            Err(_) => error,
        }
    }
}
