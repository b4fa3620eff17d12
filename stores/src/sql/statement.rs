//! Statements and their results, in a form that every driver understands.

use std::borrow::Cow;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use holdback::StoreError;
use holdback::store::StoreErrorKind;

use super::Connection;

/// A bound value.
#[derive(Clone, Debug)]
pub(crate) enum Param<'a> {
    Integer(Option<i64>),
    Text(&'a str),
    Bytes(&'a [u8]),
    /// The cells of rows, which may be NULL.
    String(Option<Cow<'a, str>>),
    Blob(Option<Vec<u8>>),
    Float(Option<f64>),
    /// At least one value, all of one type. Only PostgreSQL takes these.
    Array(Vec<Param<'a>>),
    /// A parameter of a user's statement.
    Users(&'a holdback::store::Param),
}

impl Param<'_> {
    /// A count or a time. No table holds one so large that the cut matters.
    pub fn number(number: impl TryInto<i64>) -> Self {
        Self::Integer(Some(number.try_into().unwrap_or(i64::MAX)))
    }
}

/// What a statement is for, which decides who is to blame if it fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Purpose {
    Data,
    /// A user wrote it.
    Users,
    /// It is the same whatever a batch holds: it starts the transaction, or moves a mark.
    Bookkeeping,
    /// It reads, and must fail if the table is not the one that was inspected.
    Watching,
}

/// SQL with its parameters.
#[derive(Debug)]
pub(crate) struct Statement<'a> {
    pub sql: Cow<'a, str>,
    pub params: Vec<Param<'a>>,
    purpose: Purpose,
}

impl<'a> Statement<'a> {
    pub fn new(sql: impl Into<Cow<'a, str>>, params: impl IntoIterator<Item = Param<'a>>) -> Self {
        Self {
            sql: sql.into(),
            params: params.into_iter().collect(),
            purpose: Purpose::Data,
        }
    }

    pub fn of_user(mut self) -> Self {
        self.purpose = Purpose::Users;
        self
    }

    pub fn for_bookkeeping(mut self) -> Self {
        self.purpose = Purpose::Bookkeeping;
        self
    }

    pub fn watching(mut self) -> Self {
        self.purpose = Purpose::Watching;
        self
    }

    pub fn is_watching(&self) -> bool {
        self.purpose == Purpose::Watching
    }

    /// Whether what a batch holds could make it fail.
    pub fn may_be_to_blame(&self) -> bool {
        matches!(self.purpose, Purpose::Data | Purpose::Users)
    }

    /// If a user wrote it, a wrong name or wrong syntax is a rejection, and not for an operator.
    pub fn is_users(&self) -> bool {
        self.purpose == Purpose::Users
    }

    /// Corrects the kind of this statement's failure. A rejection makes a dead letter of some
    /// write, and no write is to blame for bookkeeping that fails, whatever the database's code.
    pub fn blame(&self, failure: StoreError) -> StoreError {
        match (self.purpose, failure.kind()) {
            (Purpose::Bookkeeping, StoreErrorKind::Rejected) => {
                StoreError::misconfigured(format_args!("cannot record progress: {failure}"))
            }
            _ => failure,
        }
    }

    /// Such a statement is not prepared, and may be several.
    pub fn is_script(&self) -> bool {
        self.params.is_empty() && !self.is_users() && !self.is_watching()
    }

    pub fn plain(sql: impl Into<Cow<'a, str>>) -> Self {
        Self::new(sql, [])
    }

    /// A step that fails as fenced if the statement matches no row.
    pub fn or_fence(self, mark: &'a str) -> Step<'a> {
        self.step(Unmatched::Fence(mark))
    }

    /// A step that runs `other` if the statement matches no row.
    pub fn or_run(self, other: Self) -> Step<'a> {
        self.step(Unmatched::Run(other))
    }

    fn step(self, unmatched: Unmatched<'a>) -> Step<'a> {
        Step {
            statement: self,
            unmatched,
            matched: Default::default(),
        }
    }
}

/// One statement of a transaction, and what follows if it matches no row.
#[derive(Debug)]
pub(crate) struct Step<'a> {
    pub statement: Statement<'a>,
    unmatched: Unmatched<'a>,
    matched: AtomicU64,
}

#[derive(Debug)]
enum Unmatched<'a> {
    GoOn,
    Fence(&'a str),
    Run(Statement<'a>),
}

impl Step<'_> {
    /// Ends the step, now that its statement has matched `rows` rows.
    pub fn settle(
        &self,
        rows: u64,
        connection: &mut (impl Connection + ?Sized),
    ) -> Result<(), StoreError> {
        let rows = match &self.unmatched {
            Unmatched::Fence(mark) if rows == 0 => return Err(StoreError::fenced(mark)),
            Unmatched::Run(other) if rows == 0 => connection.execute(other)?,
            _ => rows,
        };
        self.matched.store(rows, Relaxed);
        Ok(())
    }

    /// The rows that the step has matched, once it is settled.
    pub fn matched(&self) -> u64 {
        self.matched.load(Relaxed)
    }
}

impl<'a> From<Statement<'a>> for Step<'a> {
    fn from(statement: Statement<'a>) -> Self {
        statement.step(Unmatched::GoOn)
    }
}

/// One field of a result. Text is UTF-8 bytes, and a truth value is 0 or 1.
#[derive(Debug)]
pub(crate) enum Cell {
    Null,
    Integer(i64),
    Bytes(Vec<u8>),
}

/// One row of a result. A field of another type than the one asked for reads as NULL.
#[derive(Debug)]
pub(crate) struct Row(pub Vec<Cell>);

impl Row {
    pub fn bytes(&self, at: usize) -> Option<&[u8]> {
        match self.0.get(at)? {
            Cell::Bytes(bytes) => Some(bytes),
            _ => None,
        }
    }

    pub fn integer(&self, at: usize) -> Option<i64> {
        match self.0.get(at)? {
            Cell::Integer(integer) => Some(*integer),
            Cell::Bytes(digits) => str::from_utf8(digits).ok()?.parse().ok(),
            Cell::Null => None,
        }
    }

    /// Empty for NULL.
    pub fn text(&self, at: usize) -> String {
        String::from_utf8_lossy(self.bytes(at).unwrap_or_default()).into_owned()
    }

    pub fn is_true(&self, at: usize) -> bool {
        self.integer(at).is_some_and(|truth| truth != 0)
    }
}
