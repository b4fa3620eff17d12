//! Runs statements on SQLite, and sorts its errors.

use std::path::Path;
use std::time::Duration;

use holdback::StoreError;
use holdback::store::Param as Users;
use rusqlite::types::{Assign, Null, ValueRef};
use rusqlite::{ErrorCode, ToSql, params_from_iter};

use super::deferred;
use super::space::Log;
use crate::sql::{Cell, Connection, Param, Row, Statement};

pub(super) struct SqliteConnection {
    client: rusqlite::Connection,
    log: Log,
}

impl SqliteConnection {
    pub fn open(path: &Path, timeout: Duration) -> Result<Self, StoreError> {
        let client = rusqlite::Connection::open(path).map_err(classify)?;
        client.busy_timeout(timeout).map_err(classify)?;
        client.set_prepared_statement_cache_capacity(128);
        let setting = |sql| client.query_row(sql, [], |row| row.get::<_, String>(0));
        if setting("PRAGMA encoding").map_err(classify)? != "UTF-8" {
            return Err(StoreError::misconfigured(
                "the database is in UTF-16, which changes keys and values: copy it to one in UTF-8",
            ));
        }
        if setting("PRAGMA journal_mode = WAL").map_err(classify)? != "wal" {
            return Err(StoreError::misconfigured(
                "the database cannot use WAL mode: move it to a local file system",
            ));
        }
        let settings = "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA foreign_keys = ON";
        client.execute_batch(settings).map_err(classify)?;
        let log = Log::new(path.into(), timeout);
        Ok(Self { client, log })
    }
}

impl Connection for SqliteConnection {
    fn query(&mut self, statement: &Statement<'_>) -> Result<Vec<Row>, StoreError> {
        let mut prepared = self
            .client
            .prepare_cached(&statement.sql)
            .map_err(classify)?;
        let width = prepared.column_count();
        let rows = prepared.query_map(params_from_iter(&statement.params), |row| {
            let cells = (0..width).map(|at| row.get_ref(at).map(cell));
            cells.collect::<Result<_, _>>().map(Row)
        });
        rows.and_then(Iterator::collect).map_err(classify)
    }

    fn execute(&mut self, statement: &Statement<'_>) -> Result<u64, StoreError> {
        let run = || {
            if statement.is_script() {
                return self.client.execute_batch(&statement.sql);
            }
            let mut prepared = self.client.prepare_cached(&statement.sql)?;
            let mut rows = prepared.query(params_from_iter(&statement.params))?;
            while rows.next()?.is_some() {}
            Ok(())
        };
        run().map_err(|error| match error.sqlite_error_code() {
            None | Some(ErrorCode::Unknown) if statement.is_users() => StoreError::rejected(error),
            _ => statement.blame(classify(error)),
        })?;
        Ok(self.client.changes())
    }

    fn commit(&mut self, _: u32) -> Result<(), StoreError> {
        self.execute(&Statement::plain("COMMIT"))?;
        // The commit stands even if this fails, and the next tries again.
        let _ = self.log.bound(&self.client);
        Ok(())
    }

    fn prepare_to_check_deferred(&mut self) -> Result<(), StoreError> {
        deferred::create_probe(&self.client).map_err(classify)
    }

    fn check_deferred(&mut self, _: u32) -> Result<(), StoreError> {
        match deferred::has_broken_foreign_key(&self.client).map_err(classify)? {
            true => Err(StoreError::rejected("FOREIGN KEY constraint failed")),
            false => Ok(()),
        }
    }

    fn shrink_files(&mut self) -> Result<(), StoreError> {
        self.log.shrink_files(&self.client).map_err(classify)
    }
}

impl ToSql for Param<'_> {
    fn to_sql(&self, assign: Assign) -> rusqlite::Result<()> {
        match self {
            Param::Integer(integer) => integer.to_sql(assign),
            Param::Text(text) => text.to_sql(assign),
            Param::Bytes(bytes) => bytes.to_sql(assign),
            Param::Users(Users::Null) => Null.to_sql(assign),
            Param::Users(Users::Bool(truth)) => truth.to_sql(assign),
            Param::Users(Users::Int(integer)) => integer.to_sql(assign),
            Param::Users(Users::Float(float)) => float.to_sql(assign),
            Param::Users(Users::Text(text)) => text.to_sql(assign),
            Param::Users(Users::Bytes(bytes)) => bytes.to_sql(assign),
            _ => Err(rusqlite::Error::ToSqlConversionFailure(
                "SQLite has no such type of parameter".into(),
            )),
        }
    }
}

/// Any column can hold a number that a user put there, so each is read as its digits.
fn cell(value: ValueRef<'_>) -> Cell {
    match value {
        ValueRef::Null => Cell::Null,
        ValueRef::Integer(integer) => Cell::Bytes(integer.to_string().into()),
        ValueRef::Real(real) => Cell::Bytes(real.to_string().into()),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => Cell::Bytes(bytes.into()),
    }
}

fn classify(error: rusqlite::Error) -> StoreError {
    use ErrorCode::*;
    match error.sqlite_error_code() {
        Some(ConstraintViolation | TooBig | TypeMismatch) => StoreError::rejected(error),
        Some(
            DatabaseBusy
            | DatabaseLocked
            | DiskFull
            | FileLockingProtocolFailed
            | OperationInterrupted
            | OutOfMemory
            | SchemaChanged
            | SystemIoFailure,
        ) => StoreError::transient(error),
        Some(CannotOpen) => StoreError::misconfigured(
            "cannot open the file: check that its folder exists and may be written to",
        ),
        _ => StoreError::misconfigured(error),
    }
}
