//! One transaction's way through chunks that have both rows and other changes.

use std::collections::BTreeSet;
use std::sync::Arc;

use holdback::StoreError;
use holdback::store::Change;

use super::patterns::Database;
use super::table::Table;
use super::tables::{Run, Tables};

/// A part of a chunk.
pub(crate) enum Part<'a> {
    /// It goes to the key-value table.
    Plain(&'a [Change]),
    Rows(&'a Table, &'a Run<'a>),
}

/// All of a batch is written to the tables as they were at its start.
pub(crate) struct RowBatch<'d> {
    database: &'d dyn Database,
    /// `None` if there are no patterns.
    tables: Option<Arc<Tables>>,
    written: BTreeSet<usize>,
}

impl<'d> RowBatch<'d> {
    pub fn new(database: &'d dyn Database) -> Result<Self, StoreError> {
        let patterns = Some(database.patterns()).filter(|it| !it.is_empty());
        Ok(Self {
            database,
            tables: patterns.map(|it| it.tables(database)).transpose()?,
            written: BTreeSet::new(),
        })
    }

    pub fn has_rows(&self, chunk: &[Change]) -> bool {
        self.tables.is_some()
            && chunk
                .iter()
                .any(|it| self.database.patterns().route_change(it).is_some())
    }

    /// Shows `apply` the parts of a chunk, in the order in which they are to be written.
    pub fn split<E: From<StoreError>>(
        &mut self,
        (chunk, ordered): (&[Change], bool),
        mut apply: impl FnMut(Part<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let Some(tables) = self.tables.as_ref().filter(|_| self.has_rows(chunk)) else {
            return apply(Part::Plain(chunk));
        };
        let mut routed = Vec::from_iter(
            chunk
                .iter()
                .map(|it| (self.database.patterns().route_change(it), it)),
        );
        if !ordered {
            routed.sort_by_key(|(pattern, _)| pattern.is_some());
        }
        for part in routed.chunk_by(|one, other| one.0.is_some() == other.0.is_some()) {
            let rows = Vec::from_iter(
                part.iter()
                    .filter_map(|(pattern, change)| Some(((*pattern)?, *change))),
            );
            if rows.is_empty() {
                apply(Part::Plain(&Vec::from_iter(
                    part.iter().map(|(_, it)| Change::clone(it)),
                )))?;
            }
            for run in tables.plan(rows, ordered) {
                self.written.insert(run.pattern);
                apply(Part::Rows(tables.get(run.pattern)?, &run))?;
            }
        }
        Ok(())
    }

    /// The tables that it has written to.
    pub fn written(&self) -> impl Iterator<Item = &Table> {
        let tables = self.tables.iter();
        tables.flat_map(|tables| self.written.iter().flat_map(|at| tables.get(*at)))
    }

    /// Gives the batch's failure its true kind, once its transaction has ended.
    pub fn blame(&self, error: StoreError) -> StoreError {
        match self.tables.as_ref().filter(|_| !self.written.is_empty()) {
            Some(tables) => self.database.patterns().blame(self.database, tables, error),
            None => error,
        }
    }
}
