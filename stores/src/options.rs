//! What a user may choose about a SQL store.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use holdback::StoreError;

/// The table that holds the data, and which of its columns holds what.
///
/// A table that does not exist is created, but only if it has the default columns.
///
/// ```
/// use holdback_stores::Table;
///
/// let profiles = Table::new("users")
///     .key_column("login")
///     .value_column("profile")
///     .flags_column(None)
///     .expiry_column(None);
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Table {
    pub(crate) name: String,
    pub(crate) key: String,
    pub(crate) value: String,
    pub(crate) flags: Option<String>,
    pub(crate) expiry: Option<String>,
}

impl Table {
    /// The table called `name`, with the columns `k`, `v`, `flags` and `expires_at`. Names are
    /// quoted, so each is taken letter for letter. `sales.kv` is the table `kv` in the schema
    /// `sales`, unless a table has that whole name or there is no such schema.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            key: "k".into(),
            value: "v".into(),
            flags: Some("flags".into()),
            expiry: Some("expires_at".into()),
        }
    }

    /// The text or binary column that holds keys. It needs a unique index of its own.
    #[must_use]
    pub fn key_column(mut self, name: impl Into<String>) -> Self {
        self.key = name.into();
        self
    }

    /// The text or binary column that holds values.
    #[must_use]
    pub fn value_column(mut self, name: impl Into<String>) -> Self {
        self.value = name.into();
        self
    }

    /// The integer column that holds flags. With `None`, a write that sets flags is refused.
    #[must_use]
    pub fn flags_column(mut self, name: Option<&str>) -> Self {
        self.flags = name.map(Into::into);
        self
    }

    /// The integer column that holds the expiry, in Unix seconds. With `None`, a write that
    /// expires is refused.
    #[must_use]
    pub fn expiry_column(mut self, name: Option<&str>) -> Self {
        self.expiry = name.map(Into::into);
        self
    }

    /// The two parts of a name that may have a schema.
    #[allow(dead_code, reason = "a build may have no SQL store")]
    pub(crate) fn schema_and_name(&self) -> Option<(&str, &str)> {
        let parts = self.name.split_once('.');
        parts.filter(|(schema, name)| !schema.is_empty() && !name.is_empty())
    }
}

impl Default for Table {
    /// `holdback_kv(k, v, flags, expires_at)`.
    fn default() -> Self {
        Self::new("holdback_kv")
    }
}

/// Under [`check`](crate::check), where a store notes what it would create.
#[derive(Clone, Debug, Default)]
pub(crate) struct DryRun(pub Option<Arc<OnceLock<String>>>);

impl DryRun {
    #[allow(dead_code, reason = "a build may have no store that creates")]
    pub fn check_may_create(&self, what: std::fmt::Arguments<'_>) -> Result<(), StoreError> {
        self.0.as_ref().map_or(Ok(()), |missing| {
            Err(StoreError::misconfigured(
                missing.get_or_init(|| what.to_string()),
            ))
        })
    }
}

/// How to open a SQL store.
#[derive(Clone, Debug)]
pub struct Options {
    pub(crate) table: Table,
    pub(crate) rows: Vec<String>,
    pub(crate) password_file: Option<PathBuf>,
    pub(crate) timeout: Duration,
    pub(crate) pool_size: usize,
    pub(crate) dry_run: DryRun,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            table: Table::default(),
            rows: Vec::new(),
            password_file: None,
            timeout: Duration::from_secs(10),
            pool_size: 16,
            dry_run: DryRun::default(),
        }
    }
}

impl Options {
    /// The table to use. The default is `holdback_kv`.
    #[must_use]
    pub fn table(mut self, table: Table) -> Self {
        self.table = table;
        self
    }

    /// Adds a row pattern, which makes the keys that it matches rows of a table of yours. The columns come from the
    /// database. Other keys stay in the key-value table.
    ///
    /// | Pattern | A key's value |
    /// |---|---|
    /// | `user:{id}=shop.users` | A JSON object of the row's columns |
    /// | `user:{id}=users(name,nick)` | The same, of these columns |
    /// | `views:{site}:{page}=views(n)` | That column's text |
    ///
    /// The placeholders name the columns of a unique index. `;version=COLUMN`, `;flags=COLUMN`, `;expiry=COLUMN` and
    /// `;no-insert` may follow. A pattern that is malformed fails the store's opening, and one that does not fit its
    /// table the cache's.
    ///
    /// ```
    /// use holdback::{Cache, Merge};
    /// use holdback_stores::{Options, SqliteStore};
    ///
    /// # let folder = tempfile::tempdir()?;
    /// # std::env::set_current_dir(&folder)?;
    /// # rusqlite::Connection::open("shop.db")?.execute_batch("CREATE TABLE users (id INTEGER PRIMARY KEY, name TEXT, visits INT DEFAULT 0)")?;
    /// let store = SqliteStore::open_with("shop.db", &Options::default().rows("user:{id}=users"))?;
    /// let cache = Cache::builder("shop.journal").open(store)?;
    ///
    /// cache.put("user:7", r#"{"name": "Ada"}"#)?;
    /// cache.merge("user:7", Merge::json(r#"{"$inc": {"visits": 1}}"#))?;
    /// assert_eq!(*cache.get("user:7")?.unwrap(), *br#"{"name":"Ada","visits":1}"#);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn rows(mut self, pattern: impl Into<String>) -> Self {
        self.rows.push(pattern.into());
        self
    }

    /// A file whose first line is the password. It is read for each new connection, so the
    /// password can change while the cache runs.
    #[must_use]
    pub fn password_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.password_file = Some(path.into());
        self
    }

    /// The longest wait for a connection, a lock or the answer to a statement. The default is 10 s.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// The most connections to open for reads, and again for writes, so that neither waits for
    /// the other. They are opened when needed. The default is 16.
    #[must_use]
    pub fn pool_size(mut self, connections: usize) -> Self {
        self.pool_size = connections;
        self
    }
}
