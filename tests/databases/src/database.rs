//! An empty database of any kind, and a view of it that does not go through Holdback.

use std::fs;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use holdback::Store;
use holdback_stores::Options;
use rusqlite::fallible_iterator::FallibleIterator;
use rusqlite::types::ValueRef;
use tempfile::TempDir;

use crate::{PATIENCE, Server};

/// A kind of database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A file, which needs nothing installed.
    Sqlite,
    /// A PostgreSQL server.
    Postgres,
    /// A MariaDB server.
    Mariadb,
    /// A MySQL server, which tests/conda-forge/install provides.
    Mysql,
}

impl Kind {
    /// A column type for text of up to `chars` characters that tells upper case from lower.
    pub fn text(self, chars: usize) -> String {
        match self {
            Self::Sqlite | Self::Postgres => format!("VARCHAR({chars})"),
            Self::Mariadb | Self::Mysql => format!("VARCHAR({chars}) COLLATE utf8mb4_bin"),
        }
    }

    /// A column type for at least 300 bytes that can be indexed.
    pub fn binary(self) -> &'static str {
        match self {
            Self::Sqlite => "BLOB",
            Self::Postgres => "bytea",
            Self::Mariadb | Self::Mysql => "VARBINARY(300)",
        }
    }
}

/// A database of one test's own.
pub struct Database(Place);

enum Place {
    Folder(TempDir),
    Server(Arc<Server>, String),
}

impl Database {
    /// A new database: a temporary file, or one on a server that the tests of this process share.
    pub fn new(kind: Kind) -> Self {
        static SHARED: [OnceLock<Arc<Server>>; 4] = [const { OnceLock::new() }; 4];
        match kind {
            Kind::Sqlite => Self(Place::Folder(tempfile::tempdir().unwrap())),
            _ => Self::on(SHARED[kind as usize].get_or_init(|| Server::start(kind))),
        }
    }

    /// A new database on `server`.
    pub fn on(server: &Arc<Server>) -> Self {
        Self(Place::Server(server.clone(), server.create_database()))
    }

    /// This database as a replica of its server has it.
    pub fn on_replica(&self, replica: &Arc<Server>) -> Self {
        Self(Place::Server(replica.clone(), self.name().into()))
    }

    /// The server that holds the database. SQLite has none.
    pub fn server(&self) -> &Server {
        match &self.0 {
            Place::Folder(_) => panic!("SQLite has no server"),
            Place::Server(server, _) => server,
        }
    }

    /// Its name on its server.
    pub fn name(&self) -> &str {
        match &self.0 {
            Place::Folder(_) => "main",
            Place::Server(_, name) => name,
        }
    }

    /// The store URL, with the password.
    pub fn url(&self) -> String {
        match &self.0 {
            Place::Folder(folder) => format!("sqlite:{}/store.db", folder.path().display()),
            Place::Server(server, name) => server.url(name),
        }
    }

    /// A store in the default table.
    pub fn store(&self) -> Box<dyn Store> {
        self.store_with(&Options::default())
    }

    /// A store with the given options.
    pub fn store_with(&self, options: &Options) -> Box<dyn Store> {
        holdback_stores::open(&self.url(), options).unwrap()
    }

    /// Makes a server's default table take `delay` over each row of an `INSERT` or a `DELETE`, as
    /// `event` says.
    pub fn slow_down(&self, event: &str, delay: Duration) {
        self.store().mark("any").unwrap();
        let seconds = delay.as_secs_f64();
        let trigger = format!("CREATE TRIGGER slow BEFORE {event} ON holdback_kv FOR EACH ROW");
        self.sql(&match self.server().kind {
            Kind::Postgres => format!(
                "CREATE SEQUENCE slow_rows;
                 CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                     PERFORM nextval('slow_rows'), pg_sleep({seconds}); RETURN coalesce(new, old);
                 END $$;
                 {trigger} EXECUTE FUNCTION slow()"
            ),
            _ => format!(
                "CREATE SEQUENCE slow_rows;
                 {trigger} SET @slow = nextval(slow_rows) + sleep({seconds})"
            ),
        });
    }

    /// How many rows [`Database::slow_down`] has delayed, committed or not. Ask only once.
    pub fn slow_rows(&self) -> usize {
        let rows = self.sql(match self.server().kind {
            Kind::Postgres => "SELECT nextval('slow_rows') - 1",
            _ => "SELECT nextval(slow_rows) - 1",
        });
        rows[0].parse().unwrap()
    }

    /// How many rows `from`, a table with or without a condition, has.
    #[track_caller]
    pub fn count(&self, from: &str) -> usize {
        let rows = self.sql(&format!("SELECT count(*) FROM {from}"));
        rows[0].parse().unwrap()
    }

    /// The sizes of SQLite's database file and of its write-ahead log.
    pub fn file_bytes(&self) -> [u64; 2] {
        let Place::Folder(folder) = &self.0 else {
            panic!("a server's files are its own");
        };
        let bytes = |name| fs::metadata(folder.path().join(name)).map_or(0, |file| file.len());
        ["store.db", "store.db-wal"].map(bytes)
    }

    /// Runs a script through the database's own client. Gives a line for each row of its results,
    /// with `|` between the fields. Names in double quotes work on every kind.
    #[track_caller]
    pub fn sql(&self, script: &str) -> Vec<String> {
        let result = match &self.0 {
            Place::Folder(folder) => sqlite(folder, script).map_err(|error| error.to_string()),
            Place::Server(server, name) => server.sql(name, script),
        };
        result.unwrap_or_else(|error| panic!("{script}: {error}"))
    }
}

fn sqlite(folder: &TempDir, script: &str) -> rusqlite::Result<Vec<String>> {
    let connection = rusqlite::Connection::open(folder.path().join("store.db"))?;
    connection.busy_timeout(PATIENCE)?;
    let mut lines = Vec::new();
    let mut statements = rusqlite::Batch::new(&connection, script);
    while let Some(mut statement) = statements.next()? {
        let width = statement.column_count();
        let mut rows = statement.raw_query();
        while let Some(row) = rows.next()? {
            let fields: Vec<_> = (0..width).map(|at| show(row.get_ref_unwrap(at))).collect();
            lines.push(fields.join("|"));
        }
    }
    Ok(lines)
}

fn show(field: ValueRef<'_>) -> String {
    match field {
        ValueRef::Null => "NULL".into(),
        ValueRef::Integer(integer) => integer.to_string(),
        ValueRef::Real(real) => real.to_string(),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => String::from_utf8_lossy(bytes).into(),
    }
}
