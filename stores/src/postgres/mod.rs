//! A store in PostgreSQL.

mod catalog;
mod connection;
mod dial;
mod dialect;
mod error;
mod passfile;
mod pooler;
mod rows;
mod tls;
mod types;
mod url;
mod watch;

use std::sync::Arc;

use holdback::StoreError;

use crate::Options;
use crate::network::Server;
use crate::sql::{Catalog, Connection, Dialect, Driver, Layout, Lexicon, Role, SqlStore, Syntax};
use connection::PostgresConnection;
use dial::Dialer;

/// Outside the transaction the setting is unknown or empty, and either is an error.
const HAS_BEGUN: &str = "current_setting('holdback.has_begun')::boolean";

const SYNTAX: Syntax = Syntax {
    lexicon: Lexicon::Postgres,
    quote: '"',
    placeholder: |n| format!("${n}"),
    // At this level an update that waited for a row compares with what the other transaction left.
    // Coalescing can put a child ahead of its parent, so constraints that can wait for the end do.
    begin: Some(
        "BEGIN ISOLATION LEVEL READ COMMITTED; SET CONSTRAINTS ALL DEFERRED; \
         SET LOCAL holdback.has_begun = on",
    ),
    has_begun: Some(HAS_BEGUN),
    insert_if_absent: ("INSERT INTO", "ON CONFLICT (data_table, name) DO NOTHING"),
    progress_definition: "(data_table text NOT NULL, name text NOT NULL, mark text NOT NULL, \
                          PRIMARY KEY (data_table, name))",
    names_ignore_case: false,
    // A B-tree entry has at most 2,704 bytes, 12 of them headers.
    max_key_bytes: 2692,
    max_writers: usize::MAX,
    is_remote: true,
    max_sweep_rows: Server::SWEEP_ROWS,
    rows: rows::ROWS,
};

/// A store in PostgreSQL 12 or later, reached directly or through a pooler such as PgBouncer.
///
/// It connects when first used, so a cache can open while the database is down. The password comes
/// from [`Options::password_file`], the URL, `HOLDBACK_STORE_PASSWORD`, `PGPASSWORD` or
/// `~/.pgpass`. A connection to another machine uses verified TLS unless the URL says otherwise.
///
/// ```
/// use holdback::Store;
/// use holdback_stores::PostgresStore;
///
/// let store = PostgresStore::open("postgres://app@db.example/shop")?;
/// assert_eq!(store.describe(), "postgres://app@db.example:5432/shop, table holdback_kv");
/// # Ok::<(), holdback::StoreError>(())
/// ```
#[derive(Debug)]
pub struct PostgresStore(Arc<SqlStore>);

crate::rules::forward_to_database!(PostgresStore.0);

impl PostgresStore {
    /// A store in the table `holdback_kv` of the database at `url`.
    ///
    /// # Errors
    /// The URL is malformed, or a file that it names cannot be read.
    pub fn open(url: &str) -> Result<Self, StoreError> {
        Self::open_with(url, &Options::default())
    }

    /// As [`PostgresStore::open`], with options.
    ///
    /// # Errors
    /// As [`PostgresStore::open`], or an option is out of range.
    pub fn open_with(url: &str, options: &Options) -> Result<Self, StoreError> {
        let driver = Postgres(Dialer::new(url::parse(url, options)?));
        Ok(Self(SqlStore::new(driver, options).into()))
    }
}

struct Postgres(Dialer);

impl Driver for Postgres {
    fn syntax(&self) -> &'static Syntax {
        &SYNTAX
    }

    fn location(&self) -> String {
        self.0.location()
    }

    fn connect(&self, role: Role) -> Result<Box<dyn Connection>, StoreError> {
        Ok(Box::new(PostgresConnection::open(&self.0, role)?))
    }

    fn creation_schema(
        &self,
        connection: &mut dyn Connection,
    ) -> Result<Option<String>, StoreError> {
        catalog::creation_schema(connection)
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
        catalog::inspect(connection, schema, name)
    }

    fn has_schema(&self, connection: &mut dyn Connection, name: &str) -> Result<bool, StoreError> {
        catalog::has_schema(connection, name)
    }

    fn create_table(&self, schema: Option<&str>, name: &str) -> String {
        catalog::create_table(&SYNTAX.qualify(schema, name))
    }

    fn dialect(&self, layout: Arc<Layout>) -> Box<dyn Dialect> {
        Box::new(dialect::PostgresDialect::new(layout))
    }
}
