//! A store in MySQL or MariaDB.

mod catalog;
mod connection;
mod dial;
mod dialect;
mod error;
mod rows;
mod session;
mod url;
mod watch;

use std::sync::Arc;

use holdback::StoreError;

use crate::Options;
use crate::network::{Hosts, Server};
use crate::sql::{Catalog, Connection, Dialect, Driver, Layout, Lexicon, Role, SqlStore, Syntax};
use connection::MysqlConnection;

const SYNTAX: Syntax = Syntax {
    lexicon: Lexicon::MYSQL,
    quote: '`',
    placeholder: |_| "?".into(),
    // Writers turn autocommit off, which saves each transaction a round trip.
    begin: None,
    has_begun: None,
    insert_if_absent: ("INSERT IGNORE INTO", ""),
    progress_definition: "(data_table VARBINARY(255) NOT NULL, name VARBINARY(255) NOT NULL, \
                          mark VARBINARY(255) NOT NULL, PRIMARY KEY (data_table, name)) \
                          ENGINE = InnoDB",
    names_ignore_case: true,
    max_key_bytes: 3072,
    max_writers: usize::MAX,
    is_remote: true,
    max_sweep_rows: Server::SWEEP_ROWS,
    rows: rows::ROWS,
};

/// A store in MySQL or MariaDB, in InnoDB tables.
///
/// It connects when first used, so a cache can open while the database is down. The password comes
/// from [`Options::password_file`], the URL, `HOLDBACK_STORE_PASSWORD` or `MYSQL_PWD`. A
/// connection to another machine uses verified TLS unless the URL has `sslmode=disable`.
///
/// ```
/// use holdback::Store;
/// use holdback_stores::MysqlStore;
///
/// let store = MysqlStore::open("mysql://app@db.example/shop")?;
/// assert_eq!(store.describe(), "mysql://app@db.example:3306/shop, table holdback_kv");
/// # Ok::<(), holdback::StoreError>(())
/// ```
#[derive(Debug)]
pub struct MysqlStore(Arc<SqlStore>);

crate::rules::forward_to_database!(MysqlStore.0);

impl MysqlStore {
    /// A store in the table `holdback_kv` of the database at `url`.
    ///
    /// # Errors
    /// The URL is malformed, or a file that it names cannot be read.
    pub fn open(url: &str) -> Result<Self, StoreError> {
        Self::open_with(url, &Options::default())
    }

    /// As [`MysqlStore::open`], with options.
    ///
    /// # Errors
    /// As [`MysqlStore::open`], or an option is out of range.
    pub fn open_with(url: &str, options: &Options) -> Result<Self, StoreError> {
        let hosts = Hosts::new(url::parse(url, options)?);
        Ok(Self(SqlStore::new(Mysql(hosts), options).into()))
    }
}

struct Mysql(Hosts<url::Host>);

impl Driver for Mysql {
    fn syntax(&self) -> &'static Syntax {
        &SYNTAX
    }

    fn location(&self) -> String {
        self.0.location()
    }

    fn connect(&self, role: Role) -> Result<Box<dyn Connection>, StoreError> {
        let mut failures = Vec::new();
        for host in self.0.in_turn() {
            // A replica in the list would answer with old rows, and never take a write.
            match MysqlConnection::open(host, role, self.0.has_several()) {
                Ok(connection) => return Ok(Box::new(connection)),
                Err(failure) => failures.push((host, failure)),
            }
        }
        Err(Hosts::none_reached(&failures))
    }

    fn warn_of_unsynced_commits(&self, connection: &mut dyn Connection) -> Result<(), StoreError> {
        catalog::warn_of_unsynced_commits(connection)
    }

    fn inspect(
        &self,
        connection: &mut dyn Connection,
        schema: Option<&str>,
        name: &str,
    ) -> Result<Option<Catalog>, StoreError> {
        catalog::inspect(connection, schema.unwrap_or(&self.0.first().database), name)
    }

    fn has_schema(&self, connection: &mut dyn Connection, name: &str) -> Result<bool, StoreError> {
        catalog::has_schema(connection, name)
    }

    fn create_table(&self, schema: Option<&str>, name: &str) -> String {
        catalog::create_table(&SYNTAX.qualify(schema, name))
    }

    fn dialect(&self, layout: Arc<Layout>) -> Box<dyn Dialect> {
        Box::new(dialect::MysqlDialect::new(layout))
    }
}
