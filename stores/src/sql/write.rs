//! Runs a batch as one transaction.
//!
//! `COMMIT` always travels alone, after every other answer is in. A failure before it is therefore
//! never ambiguous, and a dead pooled connection can be replaced unnoticed.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use holdback::StoreError;
use holdback::store::{Batch, Change, StoreErrorKind};

use super::pool::Loan;
use super::rows::Writer;
use super::schema::Schema;
use super::{Connection, Role, SqlStore, Statement, Step, command};
use crate::rows::{Part, RowBatch};

/// The most rows that one statement of a clear deletes, so that none nears the time limit.
pub(super) const CLEAR_ROWS: usize = 10_000;

impl SqlStore {
    pub(super) fn apply_batch(&self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        self.schema()?;
        let mut rows = RowBatch::new(self)?;
        (self.transact(batch, &mut rows)).map_err(|error| rows.blame(error))
    }

    fn transact(&self, batch: &mut Batch<'_>, rows: &mut RowBatch<'_>) -> Result<(), StoreError> {
        let ordered = batch.is_ordered();
        let mut witnesses = self.witnesses.lock().for_batch(batch.marks());
        // In one order everywhere, so that two batches cannot each hold a mark that the other needs.
        let mut marks: Vec<_> = batch.marks().iter().collect();
        marks.sort_by_key(|mark| &mark.name);

        // The first chunk shares the marks' round trip. A fenced batch must not pass for a rejected
        // one, so a chunk that is refused here still lets the marks be compared.
        let first = batch.next_chunk()?.unwrap_or_default();
        let (early, late) = match rows.has_rows(first) {
            true => (&[][..], first),
            false => (first, &[][..]),
        };
        let (mut loan, (schema, ())) = self.start(Role::Writer, |schema, connection| {
            let mut steps = self.begin(schema);
            steps.extend(marks.iter().map(|mark| schema.progress.advance(mark)));
            schema.apply_chunk(connection, steps, early, ordered)
        })?;
        witnesses.note(early);
        let mut has_changes = !early.is_empty();
        let mut note = |chunk: &[Change]| {
            has_changes |= !chunk.is_empty();
            witnesses.note(chunk);
        };
        let connection = &mut *loan.connection;
        let applied = (schema.apply_parts(connection, rows, (late, ordered), &mut note))
            .and_then(|()| schema.apply_rest(connection, rows, batch, &mut note))
            .and_then(|chunks| self.check_columns(connection, rows).map(|()| chunks));
        let chunks = match applied {
            Ok(chunks) => chunks + 1,
            Err(error) => {
                let error = self.blame(schema, connection, error);
                return Err(loan.fail(error));
            }
        };
        self.commit(schema, loan, chunks)?.give_back();
        self.witnesses.lock().adopt(witnesses, has_changes);
        Ok(())
    }

    pub(super) fn begin<'a>(&self, schema: &'a Schema) -> Vec<Step<'a>> {
        let begin = self.driver.syntax().begin.map(Statement::plain);
        let mut steps = Vec::from_iter(begin.map(|begin| begin.for_bookkeeping().into()));
        schema.dialect.guard(&mut steps);
        steps
    }

    pub(super) fn commit<'p>(
        &self,
        schema: &Schema,
        mut loan: Loan<'p>,
        chunks: u32,
    ) -> Result<Loan<'p>, StoreError> {
        let commit = |timeouts| loan.connection.commit(timeouts);
        let Err(error) = self.patience.wait_for(chunks, commit) else {
            return Ok(loan);
        };
        match self.blame(schema, &mut *loan.connection, error) {
            // A deferred constraint.
            error if error.kind() == StoreErrorKind::Rejected => Err(loan.fail(error)),
            error => Err(loan.fail(StoreError::ambiguous(format_args!(
                "the outcome of a commit is unknown: {error}"
            )))),
        }
    }
}

/// What a chunk needs beyond its steps.
enum Afterwards {
    /// These of the steps write rows.
    Check(Vec<Range<usize>>),
    Clear,
    /// Users' statements can fail as they are prepared, so they wait until the marks have moved.
    Commands,
}

impl Schema {
    /// Applies the chunks that `batch` has left, and counts them. It shows `note` what it has written to the
    /// key-value table.
    pub fn apply_rest(
        &self,
        connection: &mut dyn Connection,
        rows: &mut RowBatch<'_>,
        batch: &mut Batch<'_>,
        mut note: impl FnMut(&[Change]),
    ) -> Result<u32, StoreError> {
        let ordered = batch.is_ordered();
        let mut chunks = 0;
        while let Some(chunk) = batch.next_chunk()? {
            self.apply_parts(connection, rows, (chunk, ordered), &mut note)?;
            chunks += 1;
        }
        Ok(chunks)
    }

    fn apply_parts(
        &self,
        connection: &mut dyn Connection,
        rows: &mut RowBatch<'_>,
        (chunk, ordered): (&[Change], bool),
        mut note: impl FnMut(&[Change]),
    ) -> Result<(), StoreError> {
        rows.split((chunk, ordered), |part| match part {
            Part::Plain([]) => Ok(()),
            Part::Plain(changes) => {
                (self.apply_chunk(connection, Vec::new(), changes, ordered)).map(|()| note(changes))
            }
            Part::Rows(table, run) => {
                Writer::new(connection, self.layout.syntax, table, ordered).apply(run)
            }
        })
    }

    /// Runs `steps`, and those of `chunk` behind them.
    fn apply_chunk<'a>(
        &'a self,
        connection: &mut dyn Connection,
        mut steps: Vec<Step<'a>>,
        chunk: &'a [Change],
        ordered: bool,
    ) -> Result<(), StoreError> {
        let planned = self.plan(chunk, ordered, &mut steps);
        connection.run(&steps)?;
        match planned? {
            Afterwards::Check(puts) => {
                let puts = puts.into_iter().flat_map(|range| &steps[range]);
                self.check_effect(connection, chunk, puts.map(Step::matched).sum())
            }
            Afterwards::Clear => self.clear(connection),
            Afterwards::Commands => {
                let lexicon = connection.lexicon().unwrap_or(self.layout.syntax.lexicon);
                let steps = chunk.iter().map(|change| match change {
                    Change::Sql(sql) => command::translate(lexicon, sql).map(Step::from),
                    _ => Err(StoreError::rejected("this kind of change is not supported")),
                });
                connection.run(&steps.collect::<Result<Vec<_>, _>>()?)
            }
        }
    }

    /// Adds the steps for `chunk`: a set of puts and a set of deletes, or, if order matters, a set
    /// for each run of either.
    fn plan<'a>(
        &'a self,
        chunk: &'a [Change],
        ordered: bool,
        steps: &mut Vec<Step<'a>>,
    ) -> Result<Afterwards, StoreError> {
        let is_put = |change: &Change| matches!(change, Change::Put(..));
        let mut put_steps = Vec::new();
        for run in chunk.chunk_by(|a, b| !ordered || is_put(a) == is_put(b)) {
            let (mut puts, mut deletes) = (Vec::new(), Vec::new());
            for change in run {
                match change {
                    Change::Put(key, value) => {
                        // The write may have been admitted before the table was known.
                        self.layout.admit(key, Some(value))?;
                        puts.push((&**key, value));
                    }
                    Change::Delete(key) if self.layout.holds_key(key) => deletes.push(&**key),
                    Change::Delete(_) => {}
                    Change::Clear => return Ok(Afterwards::Clear),
                    _ => return Ok(Afterwards::Commands),
                }
            }
            if !puts.is_empty() {
                let first = steps.len();
                self.dialect.put(&puts, ordered, steps);
                put_steps.push(first..steps.len());
            }
            if !deletes.is_empty() {
                self.dialect.delete(&deletes, ordered, steps);
            }
        }
        Ok(Afterwards::Check(put_steps))
    }

    /// Holdback cannot cut a clear, so after one that may have timed out the next takes fewer rows
    /// at a time.
    fn clear(&self, connection: &mut dyn Connection) -> Result<(), StoreError> {
        let rows = self.clear_rows.load(Relaxed);
        let result = self.clear_in_pages(connection, rows);
        let next = match result.as_ref().map_err(StoreError::kind) {
            // A page starts at the last key of the one before, which a trigger may have kept.
            Err(StoreErrorKind::Transient) => (rows / 8).max(2),
            _ => (rows * 2).min(CLEAR_ROWS),
        };
        self.clear_rows.store(next, Relaxed);
        result
    }

    fn clear_in_pages(
        &self,
        connection: &mut dyn Connection,
        page_rows: usize,
    ) -> Result<(), StoreError> {
        let mut from = None;
        loop {
            let rows = connection.query(&self.dialect.page(from.as_deref(), page_rows))?;
            let keys: Vec<_> = rows.iter().filter_map(|row| row.bytes(0)).collect();
            if keys.len() < page_rows {
                let rest = Statement::plain(format!("DELETE FROM {}", self.layout.table));
                connection.execute(&rest)?;
                return self.check_cleared(connection);
            }
            let mut steps = Vec::new();
            self.dialect.delete(&keys, false, &mut steps);
            connection.run(&steps)?;
            from = keys.last().map(|key| key.to_vec());
        }
    }
}
