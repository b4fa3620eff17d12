//! A store in a SQLite file.

use std::path::{Path, PathBuf};

use holdback::store::{Batch, Change};
use holdback::{Store, StoreError, Value};
use parking_lot::Mutex;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, ErrorCode, OptionalExtension, TransactionBehavior, params};

use crate::{Options, Table};

/// A store in a SQLite file, which syncs every commit.
#[derive(Debug)]
pub struct SqliteStore {
    path: PathBuf,
    options: Options,
    table: String,
    writer: Mutex<Connection>,
    readers: Mutex<Vec<Connection>>,
}

impl SqliteStore {
    /// Opens or creates the database at `path`, with the default table.
    ///
    /// # Errors
    /// The file cannot be opened, or is no database.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, StoreError> {
        Self::open_with(path, &Options::default())
    }

    /// As [`SqliteStore::open`], with options.
    ///
    /// # Errors
    /// As [`SqliteStore::open`].
    pub fn open_with(path: impl AsRef<Path>, options: &Options) -> Result<Self, StoreError> {
        if options.table != Table::new(&options.table.name) {
            return Err(StoreError::misconfigured(
                "the table needs the default columns",
            ));
        }
        let path = std::path::absolute(path).map_err(StoreError::misconfigured)?;
        let table = format!("\"{}\"", options.table.name.replace('"', "\"\""));
        let writer = connect(&path, options).map_err(classify)?;
        let schema = format!(
            "CREATE TABLE IF NOT EXISTS {table} (k TEXT NOT NULL PRIMARY KEY, v BLOB NOT NULL,
                 flags INTEGER NOT NULL DEFAULT 0, expires_at INTEGER);
             CREATE TABLE IF NOT EXISTS holdback_progress (data_table TEXT NOT NULL,
                 name TEXT NOT NULL, mark TEXT NOT NULL, PRIMARY KEY (data_table, name))"
        );
        writer.execute_batch(&schema).map_err(classify)?;
        Ok(Self {
            path,
            options: options.clone(),
            table,
            writer: Mutex::new(writer),
            readers: Mutex::default(),
        })
    }

    fn read<T>(
        &self,
        read: impl FnOnce(&Connection) -> rusqlite::Result<T>,
    ) -> Result<T, StoreError> {
        let idle = self.readers.lock().pop();
        let reader = idle
            .map_or_else(|| connect(&self.path, &self.options), Ok)
            .map_err(classify)?;
        let result = read(&reader).map_err(classify);
        let mut readers = self.readers.lock();
        if readers.len() < self.options.pool_size {
            readers.push(reader);
        }
        result
    }

    fn read_mark(&self, connection: &Connection, name: &str) -> rusqlite::Result<Option<String>> {
        connection
            .prepare_cached("SELECT mark FROM holdback_progress WHERE data_table = ? AND name = ?")?
            .query_row([&self.options.table.name, name], |row| row.get(0))
            .optional()
    }
}

impl Store for SqliteStore {
    fn load(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        let sql = format!(
            "SELECT v, flags, expires_at FROM {} WHERE k = ?",
            self.table
        );
        self.read(|reader| {
            let mut select = reader.prepare_cached(&sql)?;
            select
                .query_row([bind(key)], |row| {
                    let expiry = row.get::<_, Option<i64>>(2)?.map(i64::cast_unsigned);
                    Ok(Value::new(row.get_ref(0)?.as_bytes()?)
                        .with_flags(row.get(1)?)
                        .with_expiry(expiry))
                })
                .optional()
        })
    }

    fn apply(&self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        let mut writer = self.writer.lock();
        let transaction = writer
            .transaction_with_behavior(TransactionBehavior::Immediate)
            .map_err(classify)?;
        let run = |sql: &str, values: &[&dyn rusqlite::ToSql]| {
            let mut statement = transaction.prepare_cached(sql).map_err(classify)?;
            statement.execute(values).map(drop).map_err(classify)
        };
        for mark in batch.marks() {
            if self.read_mark(&transaction, &mark.name).map_err(classify)? != mark.from {
                return Err(StoreError::fenced(&mark.name));
            }
            run(
                "REPLACE INTO holdback_progress VALUES (?, ?, ?)",
                params![self.options.table.name, mark.name, mark.to],
            )?;
        }
        let put = format!("REPLACE INTO {} VALUES (?, ?, ?, ?)", self.table);
        let delete = format!("DELETE FROM {} WHERE k = ?", self.table);
        batch.for_each(|change| match change {
            Change::Put(key, value) => run(
                &put,
                params![
                    bind(key),
                    &**value,
                    value.flags(),
                    value.expires_at().map(u64::cast_signed)
                ],
            ),
            Change::Delete(key) => run(&delete, params![bind(key)]),
            Change::Clear => run(&format!("DELETE FROM {}", self.table), params![]),
            _ => Err(StoreError::rejected(
                "SQLite takes only puts, deletes and clears",
            )),
        })?;
        transaction.commit().map_err(StoreError::ambiguous)
    }

    fn keeps_marks(&self) -> bool {
        true
    }

    fn mark(&self, name: &str) -> Result<Option<String>, StoreError> {
        self.read(|reader| self.read_mark(reader, name))
    }

    fn describe(&self) -> String {
        format!(
            "sqlite:{}, table {}",
            self.path.display(),
            self.options.table.name
        )
    }
}

fn connect(path: &Path, options: &Options) -> rusqlite::Result<Connection> {
    let connection = Connection::open(path)?;
    connection.busy_timeout(options.timeout)?;
    connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")?;
    Ok(connection)
}

/// Text where possible, so that `WHERE k = 'cart:7'` finds the row.
fn bind(key: &[u8]) -> ValueRef<'_> {
    if str::from_utf8(key).is_ok() && !key.contains(&0) {
        ValueRef::Text(key)
    } else {
        ValueRef::Blob(key)
    }
}

fn classify(error: rusqlite::Error) -> StoreError {
    match error.sqlite_error_code() {
        Some(ErrorCode::ConstraintViolation | ErrorCode::TooBig) => StoreError::rejected(error),
        Some(ErrorCode::DatabaseBusy | ErrorCode::DiskFull | ErrorCode::SystemIoFailure) => {
            StoreError::transient(error)
        }
        _ => StoreError::misconfigured(error),
    }
}
