//! MySQL or MariaDB, at the isolation level that is PostgreSQL's default.

use anyhow::{Result, bail};
use holdback::Param;
use mysql::prelude::Queryable;
use mysql::{Conn, Opts, OptsBuilder, Value};

use super::{Client, Row};

const DEADLOCK: u16 = 1213;

pub(super) fn connect(url: &str, password: Option<String>) -> Result<Box<dyn Client>> {
    let mut options = OptsBuilder::from_opts(Opts::from_url(url)?)
        .prefer_socket(false)
        .stmt_cache_size(128)
        .init(vec![
            "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED",
        ]);
    if password.is_some() {
        options = options.pass(password);
    }
    Ok(Box::new(Conn::new(options)?))
}

fn convert(result: mysql::Row) -> Result<Row> {
    let columns = result.columns();
    let field = |(column, value): (&mysql::Column, Value)| {
        let field = match value {
            Value::NULL => serde_json::Value::Null,
            Value::Int(integer) => integer.into(),
            Value::Bytes(text) => String::from_utf8(text)?.into(),
            other => bail!("cannot read {other:?}"),
        };
        Ok((column.name_str().into(), field))
    };
    columns.iter().zip(result.unwrap()).map(field).collect()
}

impl Client for Conn {
    fn run(&mut self, sql: &str, params: &[Param]) -> Result<Vec<Row>> {
        let pieces = sql.split('$');
        let pieces = pieces.map(|piece| piece.trim_start_matches(|c: char| c.is_ascii_digit()));
        let values = params.iter().map(|param| match param {
            Param::Int(integer) => Value::from(integer),
            Param::Text(text) => Value::from(text),
            _ => Value::NULL,
        });
        let sql = pieces.collect::<Vec<_>>().join("?");
        let results = self.exec(sql, values.collect::<Vec<_>>())?;
        results.into_iter().map(convert).collect()
    }

    fn script(&mut self, sql: &str) -> Result<()> {
        Ok(self.query_drop(sql)?)
    }

    fn begin(&mut self) -> Result<()> {
        self.script("BEGIN")
    }

    fn lock_clause(&self) -> &'static str {
        "FOR UPDATE"
    }

    fn is_deadlock(&self, error: &anyhow::Error) -> bool {
        matches!(error.downcast_ref(), Some(mysql::Error::MySqlError(error)) if error.code == DEADLOCK)
    }
}
