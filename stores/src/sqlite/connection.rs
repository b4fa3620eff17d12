//! Runs statements on SQLite, and sorts its errors.

use std::sync::Arc;
use std::time::Duration;

use holdback::StoreError;
use holdback::store::Param as Users;
use rusqlite::types::{Null, ValueRef};
use rusqlite::{Error, ErrorCode, StatementStatus};

use super::file::Identity;
use super::space::Log;
use super::{File, deferred};
use crate::sql::{Cell, Connection, Param, Row, Statement, Suspicion};

pub(super) struct SqliteConnection {
    client: rusqlite::Connection,
    file: Arc<File>,
    log: Log,
    /// Dropped after the client.
    _held_log: Option<Arc<Identity>>,
    /// As of the last statement that watched the table.
    schema_version: Option<i64>,
    suspicion: Option<Suspicion>,
}

impl SqliteConnection {
    pub fn open(file: &Arc<File>, timeout: Duration) -> Result<Self, StoreError> {
        let client = rusqlite::Connection::open_with_flags(&file.path, file.open_flags());
        let client = client.map_err(classify)?;
        file.check_in_place()?;
        client.busy_timeout(timeout).map_err(classify)?;
        client.set_prepared_statement_cache_capacity(128);
        let setting = |sql| client.query_row(sql, [], |row| row.get::<_, String>(0));
        if setting("PRAGMA encoding").map_err(classify)? != "UTF-8" {
            return Err(StoreError::misconfigured(
                "the database is in UTF-16, which changes keys and values: copy it to one in UTF-8",
            ));
        }
        if !file.is_dry_run && setting("PRAGMA journal_mode = WAL").map_err(classify)? != "wal" {
            return Err(StoreError::misconfigured(
                "the database cannot use WAL mode: move it to a local file system",
            ));
        }
        let settings = "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA foreign_keys = ON";
        client.execute_batch(settings).map_err(classify)?;
        // A read opens the log.
        (client.execute_batch("PRAGMA schema_version")).map_err(classify)?;
        let log = Log::new(file.path.clone(), timeout);
        Ok(Self {
            _held_log: (!file.is_dry_run)
                .then(|| file.hold_log(&log.path))
                .transpose()?,
            client,
            file: file.clone(),
            log,
            schema_version: None,
            suspicion: None,
        })
    }

    /// Shows each row to `visit`, and says whether the statement had to be compiled.
    fn step_through(
        &self,
        statement: &Statement<'_>,
        mut visit: impl FnMut(&rusqlite::Row<'_>) -> rusqlite::Result<()>,
    ) -> rusqlite::Result<bool> {
        let mut prepared = self.client.prepare_cached(&statement.sql)?;
        let is_new = prepared.get_status(StatementStatus::Run) == 0;
        bind(&mut prepared, &statement.params)?;
        let mut rows = prepared.raw_query();
        while let Some(row) = rows.next()? {
            visit(row)?;
        }
        drop(rows);
        Ok(prepared.reset_status(StatementStatus::RePrepare) > 0 || is_new)
    }

    /// SQLite compiles a statement again after any change to the schema, so only then can the
    /// table have changed.
    fn accept(
        &mut self,
        statement: &Statement<'_>,
        was_compiled: rusqlite::Result<bool>,
    ) -> Result<(), StoreError> {
        let was_compiled = was_compiled.map_err(|error| match error.sqlite_error_code() {
            None | Some(ErrorCode::Unknown) if statement.is_users() => StoreError::rejected(error),
            // The code of a missing table, and also of malformed JSON in an indexed expression.
            Some(ErrorCode::Unknown) if statement.may_be_to_blame() => {
                self.suspicion = Some(Suspicion::Data);
                classify(error)
            }
            _ => statement.blame(classify(error)),
        })?;
        if !was_compiled || !statement.is_watching() {
            return Ok(());
        }
        let read = self.client.prepare_cached("PRAGMA schema_version");
        let version = read.and_then(|mut read| read.query_row([], |row| row.get(0)));
        let version = version.map_err(classify)?;
        self.suspicion = Some(match self.schema_version.replace(version) {
            Some(known) if known == version => return Ok(()),
            Some(_) => Suspicion::Altered,
            None => Suspicion::Unwatched,
        });
        Err(StoreError::misconfigured("the schema has changed"))
    }
}

impl Connection for SqliteConnection {
    fn query(&mut self, statement: &Statement<'_>) -> Result<Vec<Row>, StoreError> {
        let mut rows = Vec::new();
        let result = self.step_through(statement, |row| {
            let cells = (0..row.as_ref().column_count()).map(|at| row.get_ref(at).map(cell));
            rows.push(Row(cells.collect::<Result<_, _>>()?));
            Ok(())
        });
        self.accept(statement, result).map(|()| rows)
    }

    fn execute(&mut self, statement: &Statement<'_>) -> Result<u64, StoreError> {
        let result = match statement.is_script() {
            true => self.client.execute_batch(&statement.sql).map(|()| true),
            false => self.step_through(statement, |_| Ok(())),
        };
        self.accept(statement, result)?;
        Ok(self.client.changes())
    }

    fn take_suspicion(&mut self) -> Option<Suspicion> {
        self.suspicion.take()
    }

    fn commit(&mut self, _: u32) -> Result<(), StoreError> {
        self.file.check_in_place()?;
        self.file.hold_log(&self.log.path)?;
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

/// `ToSql` differs between the releases of rusqlite that this builds with, so it is only used.
fn bind(prepared: &mut rusqlite::Statement<'_>, params: &[Param<'_>]) -> rusqlite::Result<()> {
    let wanted = prepared.parameter_count();
    if params.len() != wanted {
        return Err(Error::InvalidParameterCount(params.len(), wanted));
    }
    (params.iter().zip(1_usize..)).try_for_each(|(param, at)| match *param {
        Param::Integer(integer) => prepared.raw_bind_parameter(at, integer),
        Param::Text(text) => prepared.raw_bind_parameter(at, text),
        Param::Bytes(bytes) => prepared.raw_bind_parameter(at, bytes),
        Param::String(ref text) => prepared.raw_bind_parameter(at, text.as_deref()),
        Param::Blob(ref bytes) => prepared.raw_bind_parameter(at, bytes),
        Param::Float(float) => prepared.raw_bind_parameter(at, float),
        Param::Users(Users::Null) => prepared.raw_bind_parameter(at, Null),
        Param::Users(Users::Bool(truth)) => prepared.raw_bind_parameter(at, truth),
        Param::Users(Users::Int(integer)) => prepared.raw_bind_parameter(at, integer),
        Param::Users(Users::Float(float)) => prepared.raw_bind_parameter(at, float),
        Param::Users(Users::Text(text)) => prepared.raw_bind_parameter(at, text),
        Param::Users(Users::Bytes(bytes)) => prepared.raw_bind_parameter(at, bytes),
        _ => Err(Error::ToSqlConversionFailure(
            "SQLite has no such type of parameter".into(),
        )),
    })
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

fn classify(error: Error) -> StoreError {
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
            "cannot open the file: check that its folder exists and may be written to, and with \
             mode=rw that the file exists",
        ),
        _ => StoreError::misconfigured(error),
    }
}
