//! What each database supplies to the shared SQL store.

use std::sync::Arc;

use holdback::{StoreError, Value};

use super::{Catalog, Layout, Lexicon, Row, RowSyntax, Statement, Step};

/// A key and the value to write to it.
pub(crate) type Put<'a> = (&'a [u8], &'a Value);

/// What a connection is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// Each statement stands alone, and sees all that was committed before it.
    Reader,
    /// Statements run in transactions.
    Writer,
}

/// What a driver makes of a [misconfigured](StoreError::misconfigured) failure.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Suspicion {
    /// The code is unclear, and the data may be to blame.
    Data,
    /// The statement has only now begun to watch the table, which may have changed before.
    Unwatched,
    /// Something has happened to the table since the statement last ran.
    Altered,
}

/// The small ways in which databases differ.
pub(crate) struct Syntax {
    pub lexicon: Lexicon,
    pub quote: char,
    /// Placeholder `n`, counted from 1. Shared SQL uses each once and in order.
    pub placeholder: fn(usize) -> String,
    /// What starts a transaction, unless its first statement does.
    pub begin: Option<&'static str>,
    /// If statements are sent before `begin` is answered: a condition that holds in the transaction
    /// that `begin` opens, and is an error elsewhere. Each such statement that writes must test it,
    /// or it would commit on its own behind a `begin` that failed.
    pub has_begun: Option<&'static str>,
    /// The words before and after an insert that does nothing if the row exists.
    pub insert_if_absent: (&'static str, &'static str),
    /// What follows the name in the progress table's `CREATE TABLE`.
    pub progress_definition: &'static str,
    pub names_ignore_case: bool,
    /// The longest key that an index takes.
    pub max_key_bytes: usize,
    pub max_writers: usize,
    /// Whether two statements on one connection may reach two servers, as behind a pooler.
    pub is_remote: bool,
    /// The most rows that a sweep deletes in one transaction.
    pub max_sweep_rows: usize,
    pub rows: RowSyntax,
}

impl Syntax {
    pub fn quote(&self, name: &str) -> String {
        let quote = self.quote;
        let name = name.replace(quote, &format!("{quote}{quote}"));
        format!("{quote}{name}{quote}")
    }

    /// The table called `name`, in the same schema as `catalog`'s.
    pub fn table_beside(&self, catalog: &Catalog, name: &str) -> String {
        self.qualify(Some(&catalog.schema), name)
    }

    pub fn qualify(&self, schema: Option<&str>, name: &str) -> String {
        let parts = schema.into_iter().chain([name]);
        Vec::from_iter(parts.map(|part| self.quote(part))).join(".")
    }

    pub fn same_name(&self, a: &str, b: &str) -> bool {
        a == b || self.names_ignore_case && a.eq_ignore_ascii_case(b)
    }
}

/// One database.
pub(crate) trait Driver: Send + Sync {
    fn syntax(&self) -> &'static Syntax;

    /// Names the database, without a password.
    fn location(&self) -> String;

    fn connect(&self, role: Role) -> Result<Box<dyn Connection>, StoreError>;

    /// Where a new table goes, if tables are also looked for elsewhere.
    fn creation_schema(&self, _: &mut dyn Connection) -> Result<Option<String>, StoreError> {
        Ok(None)
    }

    fn has_schema(&self, connection: &mut dyn Connection, name: &str) -> Result<bool, StoreError>;

    /// Logs the server's settings under which a power cut there can take back a commit.
    fn warn_of_unsynced_commits(&self, _: &mut dyn Connection) -> Result<(), StoreError> {
        Ok(())
    }

    /// Describes the table called `name`, or gives `None` if there is none. It fails for a table
    /// that cannot keep a commit. Without a `schema`, the name is looked up as a user's would be.
    fn inspect(
        &self,
        connection: &mut dyn Connection,
        schema: Option<&str>,
        name: &str,
    ) -> Result<Option<Catalog>, StoreError>;

    /// The script that creates a table with the default columns.
    fn create_table(&self, schema: Option<&str>, name: &str) -> String;

    fn dialect(&self, layout: Arc<Layout>) -> Box<dyn Dialect>;
}

/// An open connection. Every call has a time limit.
pub(crate) trait Connection: Send {
    fn query(&mut self, statement: &Statement<'_>) -> Result<Vec<Row>, StoreError>;

    /// Runs a statement, and counts the rows that it matched.
    fn execute(&mut self, statement: &Statement<'_>) -> Result<u64, StoreError>;

    /// Runs steps in order, and reports the first that fails.
    fn run(&mut self, steps: &[Step<'_>]) -> Result<(), StoreError> {
        steps.iter().try_for_each(|step| {
            let rows = self.execute(&step.statement)?;
            step.settle(rows, self)
        })
    }

    /// Commits. Where deferred checks can be slow, it may take `timeouts` times the time limit.
    fn commit(&mut self, _timeouts: u32) -> Result<(), StoreError> {
        self.execute(&Statement::plain("COMMIT")).map(drop)
    }

    /// Comes before a transaction that will call [`Connection::check_deferred`].
    fn prepare_to_check_deferred(&mut self) -> Result<(), StoreError> {
        Ok(())
    }

    /// Rejects what a commit would, with the same time limit, and leaves the transaction open.
    fn check_deferred(&mut self, _timeouts: u32) -> Result<(), StoreError> {
        Ok(())
    }

    /// Shrinks the database's files, if no server sees to that. No transaction is open.
    fn shrink_files(&mut self) -> Result<(), StoreError> {
        Ok(())
    }

    /// Whether the last failure was that the server had hung up, so that a new connection may work.
    fn was_hung_up(&self) -> bool {
        false
    }

    /// What may lie behind the last failure, if that was a misconfigured one.
    fn take_suspicion(&mut self) -> Option<Suspicion> {
        None
    }

    /// Makes a connection that has had the other role fit for `role`. No transaction is open.
    fn assume(&mut self, _role: Role) -> Result<(), StoreError> {
        Ok(())
    }

    /// The rules for users' statements, if a setting of the server decides them.
    fn lexicon(&self) -> Option<Lexicon> {
        None
    }
}

/// Writes the statements for one table. Keys and values have passed [`Layout::admit`], and no list
/// is empty.
pub(crate) trait Dialect: Send + Sync {
    /// Selects [`Layout::selection`] for each of `keys` that has a row. Once the table is not as
    /// [`Layout::catalog`] says, these fail as misconfigured if they are [`Statement::watching`].
    fn load<'a>(&'a self, keys: &[&'a [u8]]) -> Vec<Statement<'a>>;

    /// Starts a transaction's work: fails as a load would, and keeps the table as it is from then on.
    fn guard<'a>(&'a self, steps: &mut Vec<Step<'a>>);

    /// Inserts or updates rows, and leaves their other columns alone. The steps count at least one
    /// for each row that they write.
    fn put<'a>(&'a self, puts: &[Put<'a>], ordered: bool, steps: &mut Vec<Step<'a>>);

    fn delete<'a>(&'a self, keys: &[&'a [u8]], ordered: bool, steps: &mut Vec<Step<'a>>);

    /// Selects the first `limit` keys, in the index's order, that are not before `from`.
    fn page<'a>(&'a self, from: Option<&'a [u8]>, limit: usize) -> Statement<'a>;

    /// Deletes the rows that `expired` selects: a condition, with its order and limit.
    fn sweep(&self, expired: &str) -> String;
}

/// Cuts `puts` into runs of at most `max_bytes`. A larger put is a run of its own.
pub(crate) fn runs_within<'p, 'a>(
    mut puts: &'p [Put<'a>],
    max_bytes: usize,
) -> impl Iterator<Item = &'p [Put<'a>]> {
    // Covers a row's flags, expiry and framing on the wire.
    const ROW_BYTES: usize = 48;
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fitting = puts.iter().take_while(|(key, value)| {
            bytes += key.len() + value.len() + ROW_BYTES;
            bytes <= max_bytes
        });
        let rows = fitting.count().max(1);
        puts.split_off(..rows)
    })
}
