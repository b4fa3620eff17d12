//! An application's own connection to the database behind its cache, for queries and for running
//! without the cache. It speaks no TLS, and knows only integers and text.

mod mysql;
mod postgres;
mod sqlite;

use anyhow::{Result, bail};
use holdback::Param;
use holdback_cli::flags::EngineFlags;
use serde::de::DeserializeOwned;

/// A row's fields by the names of their columns.
type Row = serde_json::Map<String, serde_json::Value>;

/// Statements are prepared once. They use `$1`, `$2` and so on, each once and in order.
trait Client: Send {
    fn run(&mut self, sql: &str, params: &[Param]) -> Result<Vec<Row>>;
    fn script(&mut self, sql: &str) -> Result<()>;
    fn begin(&mut self) -> Result<()>;
    /// What makes a query lock its rows against other writers.
    fn lock_clause(&self) -> &'static str;
    /// Whether the database has ended the transaction to break a deadlock.
    fn is_deadlock(&self, error: &anyhow::Error) -> bool;
}

/// One connection, whose commits are durable.
pub struct Database(Box<dyn Client>);

impl Database {
    /// Connects to the database that the flags name as the store.
    pub fn connect(flags: &EngineFlags) -> Result<Self> {
        let Some(url) = &flags.store.url else {
            std::fs::create_dir_all(flags.dir())?;
            return Ok(Self(sqlite::open(flags.dir().join("store.db"))?));
        };
        let password = match &flags.store.password_file {
            Some(path) => std::fs::read_to_string(path)?
                .lines()
                .next()
                .map(Into::into),
            None => std::env::var("HOLDBACK_STORE_PASSWORD").ok(),
        };
        Ok(Self(match url.split_once(':') {
            Some(("sqlite", path)) => sqlite::open(path.strip_prefix("//").unwrap_or(path))?,
            Some(("postgres" | "postgresql", _)) => postgres::connect(url, password)?,
            Some(("mysql" | "mariadb", rest)) => {
                mysql::connect(&format!("mysql:{rest}"), password)?
            }
            _ => bail!("the store must be sqlite:PATH, postgres://... or mysql://..."),
        }))
    }

    /// Runs a query, and reads its columns into the fields of the same names.
    pub fn query<T: DeserializeOwned>(&mut self, sql: &str, params: &[Param]) -> Result<Vec<T>> {
        let rows = self.0.run(sql, params)?.into_iter();
        rows.map(|row| Ok(T::deserialize(row)?)).collect()
    }

    /// As [`Database::query`], and locks the rows until the transaction ends.
    pub fn query_for_update<T: DeserializeOwned>(
        &mut self,
        sql: &str,
        params: &[Param],
    ) -> Result<Vec<T>> {
        self.query(&[sql, self.0.lock_clause()].join(" "), params)
    }

    /// Runs a query for one integer.
    pub fn integer(&mut self, sql: &str, params: &[Param]) -> Result<i64> {
        let rows = self.0.run(sql, params)?;
        match rows.first().and_then(|row| row.values().next()?.as_i64()) {
            Some(integer) => Ok(integer),
            None => bail!("no integer came of {sql}"),
        }
    }

    /// Runs a statement.
    pub fn execute(&mut self, sql: &str, params: &[Param]) -> Result<()> {
        self.0.run(sql, params).map(drop)
    }

    /// Runs a statement that cannot be prepared.
    pub fn script(&mut self, sql: &str) -> Result<()> {
        self.0.script(sql)
    }

    /// Runs `body` in a transaction, and again after a deadlock.
    pub fn transaction<T>(&mut self, mut body: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        loop {
            self.0.begin()?;
            let error = match body(self) {
                Ok(answer) => return self.script("COMMIT").map(|()| answer),
                Err(error) => error,
            };
            if self.script("ROLLBACK").is_err() || !self.0.is_deadlock(&error) {
                return Err(error);
            }
        }
    }
}

/// An `INSERT` of `rows` rows with a parameter for each of `width` columns.
pub fn insert_statement(table: &str, rows: usize, width: usize) -> String {
    let row = |row: usize| {
        let params = (1..=width).map(|column| format!("${}", row * width + column));
        format!("({})", params.collect::<Vec<_>>().join(","))
    };
    let rows: Vec<_> = (0..rows).map(row).collect();
    format!("INSERT INTO {table} VALUES {}", rows.join(","))
}
