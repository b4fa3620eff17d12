//! SQLite, as durable as the store's own connection.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use holdback::Param;
use rusqlite::Connection;
use rusqlite::types::{Null, ValueRef};

use super::{Client, Row};

pub(super) fn open(path: impl AsRef<Path>) -> Result<Box<dyn Client>> {
    let connection = Connection::open(path)?;
    connection.busy_timeout(Duration::from_secs(60))?;
    connection.set_prepared_statement_cache_capacity(128);
    connection.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON",
    )?;
    Ok(Box::new(connection))
}

impl Client for Connection {
    fn run(&mut self, sql: &str, params: &[Param]) -> Result<Vec<Row>> {
        let mut statement = self.prepare_cached(sql)?;
        for (number, param) in (1..).zip(params) {
            match param {
                Param::Int(integer) => statement.raw_bind_parameter(number, *integer)?,
                Param::Text(text) => statement.raw_bind_parameter(number, text.as_str())?,
                Param::Null => statement.raw_bind_parameter(number, Null)?,
                other => bail!("cannot bind {other:?}"),
            }
        }
        let names: Vec<_> = statement.column_names().map(String::from).collect();
        let (mut results, mut rows) = (statement.raw_query(), Vec::new());
        while let Some(result) = results.next()? {
            let mut row = Row::new();
            for (index, name) in names.iter().enumerate() {
                let field = match result.get_ref(index)? {
                    ValueRef::Null => serde_json::Value::Null,
                    ValueRef::Integer(integer) => integer.into(),
                    other => other.as_str()?.into(),
                };
                row.insert(name.clone(), field);
            }
            rows.push(row);
        }
        Ok(rows)
    }

    fn script(&mut self, sql: &str) -> Result<()> {
        Ok(self.execute_batch(sql)?)
    }

    /// This locks the whole database, which leaves nothing else to lock and no way to deadlock.
    fn begin(&mut self) -> Result<()> {
        self.script("BEGIN IMMEDIATE")
    }

    fn lock_clause(&self) -> &'static str {
        ""
    }

    fn is_deadlock(&self, _: &anyhow::Error) -> bool {
        false
    }
}
