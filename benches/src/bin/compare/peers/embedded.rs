//! The embedded databases that come as crates, at their defaults but for a sync on every put.

use std::path::Path;

use anyhow::{Result, ensure};
use fjall::{KeyspaceCreateOptions, PersistMode};
use parking_lot::Mutex;
use redb::{ReadableDatabase, TableDefinition};
use rusqlite::OptionalExtension;

use super::Table;

pub struct Fjall {
    records: fjall::Keyspace,
    database: fjall::Database,
}

impl Fjall {
    pub fn open(folder: &Path) -> Result<Self> {
        let database = fjall::Database::builder(folder).open()?;
        let records = database.keyspace("records", KeyspaceCreateOptions::default)?;
        Ok(Self { records, database })
    }
}

impl Table for Fjall {
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.records.insert(key, value)?;
        Ok(self.database.persist(PersistMode::SyncData)?)
    }

    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.records.get(key)?.map(|value| value.to_vec()))
    }
}

const RECORDS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("records");

pub struct Redb(redb::Database);

impl Redb {
    pub fn open(folder: &Path) -> Result<Self> {
        Ok(Self(redb::Database::create(folder.join("records.redb"))?))
    }
}

impl Table for Redb {
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        let transaction = self.0.begin_write()?;
        transaction.open_table(RECORDS)?.insert(key, value)?;
        Ok(transaction.commit()?)
    }

    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let table = self.0.begin_read()?.open_table(RECORDS)?;
        Ok(table.get_owned(key)?.map(|value| value.value().to_vec()))
    }
}

/// SQLite has one writer at a time, and a mutex passes that turn on faster than its busy handler.
pub struct Sqlite(Mutex<rusqlite::Connection>);

impl Sqlite {
    pub fn open(folder: &Path, value_bytes: usize) -> Result<Self> {
        let connection = rusqlite::Connection::open(folder.join("records.db"))?;
        let mode: String =
            connection.query_row("PRAGMA journal_mode = WAL", [], |row| row.get(0))?;
        ensure!(mode == "wal", "SQLite refuses WAL mode");
        // SQLite advises this layout for rows of up to a twentieth of a page.
        let layout = if value_bytes <= 200 {
            "WITHOUT ROWID"
        } else {
            ""
        };
        connection.execute_batch(&format!(
            "PRAGMA synchronous = FULL; PRAGMA cache_size = -262144;
             CREATE TABLE records (k BLOB PRIMARY KEY, v BLOB NOT NULL) {layout}"
        ))?;
        Ok(Self(Mutex::new(connection)))
    }
}

impl Table for Sqlite {
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        let upsert = "INSERT INTO records VALUES (?, ?) ON CONFLICT DO UPDATE SET v = excluded.v";
        let connection = self.0.lock();
        connection.prepare_cached(upsert)?.execute([key, value])?;
        Ok(())
    }

    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let connection = self.0.lock();
        let mut select = connection.prepare_cached("SELECT v FROM records WHERE k = ?")?;
        Ok(select.query_row([key], |row| row.get(0)).optional()?)
    }
}
