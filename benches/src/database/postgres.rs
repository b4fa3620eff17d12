//! PostgreSQL, at its default isolation level.

use std::collections::HashMap;

use anyhow::Result;
use holdback::Param;
use postgres::error::SqlState;
use postgres::types::{ToSql, Type};
use postgres::{Config, NoTls, Statement};

use super::{Client, Row};

struct Postgres {
    client: postgres::Client,
    prepared: HashMap<String, Statement>,
}

pub(super) fn connect(url: &str, password: Option<String>) -> Result<Box<dyn Client>> {
    let mut config: Config = url.parse()?;
    if let Some(password) = password {
        config.password(password);
    }
    let mut client = config.connect(NoTls)?;
    client.batch_execute("SET synchronous_commit = on")?;
    let prepared = HashMap::new();
    Ok(Box::new(Postgres { client, prepared }))
}

/// Only columns of integers are ever NULL.
fn typed(param: &Param) -> (&(dyn ToSql + Sync), Type) {
    match param {
        Param::Int(integer) => (integer, Type::INT8),
        Param::Text(text) => (text, Type::TEXT),
        _ => (&None::<i64>, Type::INT8),
    }
}

fn convert(result: &postgres::Row) -> Result<Row> {
    let field = |(index, column): (usize, &postgres::Column)| {
        let field = match *column.type_() {
            Type::INT4 => result.try_get::<_, Option<i32>>(index)?.into(),
            Type::INT8 => result.try_get::<_, Option<i64>>(index)?.into(),
            _ => result.try_get::<_, Option<&str>>(index)?.into(),
        };
        Ok((column.name().into(), field))
    };
    result.columns().iter().enumerate().map(field).collect()
}

impl Client for Postgres {
    fn run(&mut self, sql: &str, params: &[Param]) -> Result<Vec<Row>> {
        let (values, types): (Vec<_>, Vec<_>) = params.iter().map(typed).unzip();
        if !self.prepared.contains_key(sql) {
            let statement = self.client.prepare_typed(sql, &types)?;
            self.prepared.insert(sql.into(), statement);
        }
        let results = self.client.query(&self.prepared[sql], &values)?;
        results.iter().map(convert).collect()
    }

    fn script(&mut self, sql: &str) -> Result<()> {
        Ok(self.client.batch_execute(sql)?)
    }

    fn begin(&mut self) -> Result<()> {
        self.script("BEGIN")
    }

    /// Unlike `FOR UPDATE`, this does not hold up the checks of foreign keys.
    fn lock_clause(&self) -> &'static str {
        "FOR NO KEY UPDATE"
    }

    fn is_deadlock(&self, error: &anyhow::Error) -> bool {
        let code = error.downcast_ref().and_then(postgres::Error::code);
        code == Some(&SqlState::T_R_DEADLOCK_DETECTED)
    }
}
