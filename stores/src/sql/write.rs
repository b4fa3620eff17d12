//! Runs a batch as one transaction, and a sweep as a few.
//!
//! `COMMIT` always travels alone, after every other answer is in. A failure before it is therefore
//! never ambiguous, and a dead pooled connection can be replaced unnoticed.

use std::sync::atomic::Ordering::Relaxed;

use holdback::StoreError;
use holdback::store::{Batch, Change, StoreErrorKind};

use super::pool::Loan;
use super::schema::Schema;
use super::{Connection, Param, SqlStore, Statement, Step, command};

/// The most rows that one statement of a clear deletes, so that none nears the time limit.
pub(super) const CLEAR_ROWS: usize = 10_000;

impl SqlStore {
    pub(super) fn apply_batch(&self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        let schema = self.schema()?;
        let ordered = batch.is_ordered();
        // In one order everywhere, so that two batches cannot each hold a mark that the other needs.
        let mut marks: Vec<_> = batch.marks().iter().collect();
        marks.sort_by_key(|mark| &mark.name);
        let mut steps = self.begin();
        steps.extend(marks.into_iter().map(|mark| schema.progress.advance(mark)));

        // The first chunk shares the marks' round trip. A fenced batch must not pass for a rejected
        // one, so a chunk that is refused here still lets the marks be compared.
        let first = batch.next_chunk()?.unwrap_or_default();
        let planned = schema.plan(first, ordered, &mut steps);
        let (mut loan, ()) = self.writers.start(&*self.driver, |connection| {
            connection.run(&steps)?;
            schema.finish(connection, planned.clone()?)
        })?;
        match schema.apply_rest(&mut *loan.connection, batch) {
            Ok(chunks) => self.commit(loan, chunks + 1).map(Loan::give_back),
            Err(error) => Err(loan.fail(error)),
        }
    }

    pub(super) fn sweep_rows(&self, unix_seconds: u64, limit: usize) -> Result<usize, StoreError> {
        let schema = self.schema()?;
        let sql = (schema.layout.expiry.as_ref()).map(|expiry| schema.dialect.sweep(&expiry.sql));
        let mut swept = 0;
        while swept < limit {
            let wanted = (limit - swept).min(self.driver.syntax().max_sweep_rows);
            let params = [Param::number(unix_seconds), Param::number(wanted)];
            let sweep = sql.as_ref().map(|sql| Statement::new(sql, params));
            let (loan, rows) = self.writers.start(&*self.driver, |connection| {
                let Some(sweep) = &sweep else { return Ok(0) };
                connection.run(&self.begin())?;
                Ok(connection.execute(sweep)? as usize)
            })?;
            let mut loan = match sweep {
                Some(_) => self.commit(loan, 1)?,
                None => loan,
            };
            swept += rows;
            if rows < wanted {
                // The rows are gone even if this fails, and the next sweep tries again.
                if loan.connection.shrink_files().is_ok() {
                    loan.give_back();
                }
                break;
            }
            loan.give_back();
        }
        Ok(swept)
    }

    pub(super) fn begin<'a>(&self) -> Vec<Step<'a>> {
        let begin = self.driver.syntax().begin.map(Statement::plain);
        Vec::from_iter(begin.map(|begin| begin.for_bookkeeping().into()))
    }

    fn commit<'p>(&self, mut loan: Loan<'p>, chunks: u32) -> Result<Loan<'p>, StoreError> {
        let commit = |timeouts| loan.connection.commit(timeouts);
        match self.patience.wait_for(chunks, commit) {
            Ok(()) => Ok(loan),
            // A deferred constraint.
            Err(error) if error.kind() == StoreErrorKind::Rejected => Err(loan.fail(error)),
            Err(error) => Err(loan.fail(StoreError::ambiguous(format_args!(
                "the outcome of a commit is unknown: {error}"
            )))),
        }
    }
}

/// What a chunk needs beyond its steps.
#[derive(Clone, Copy)]
enum Afterwards<'a> {
    Nothing,
    Clear,
    /// Users' statements can fail as they are prepared, so they wait until the marks have moved.
    Commands(&'a [Change]),
}

impl Schema {
    /// Applies the chunks that `batch` has left, and counts them.
    pub fn apply_rest(
        &self,
        connection: &mut dyn Connection,
        batch: &mut Batch<'_>,
    ) -> Result<u32, StoreError> {
        let ordered = batch.is_ordered();
        let mut chunks = 0;
        while let Some(chunk) = batch.next_chunk()? {
            let mut steps = Vec::new();
            let afterwards = self.plan(chunk, ordered, &mut steps)?;
            connection.run(&steps)?;
            self.finish(connection, afterwards)?;
            chunks += 1;
        }
        Ok(chunks)
    }

    /// Adds the steps for `chunk`: a set of puts and a set of deletes, or, if order matters, a set
    /// for each run of either.
    fn plan<'a>(
        &'a self,
        chunk: &'a [Change],
        ordered: bool,
        steps: &mut Vec<Step<'a>>,
    ) -> Result<Afterwards<'a>, StoreError> {
        let is_put = |change: &Change| matches!(change, Change::Put(..));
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
                    _ => return Ok(Afterwards::Commands(chunk)),
                }
            }
            if !puts.is_empty() {
                self.dialect.put(&puts, ordered, steps);
            }
            if !deletes.is_empty() {
                self.dialect.delete(&deletes, ordered, steps);
            }
        }
        Ok(Afterwards::Nothing)
    }

    fn finish(
        &self,
        connection: &mut dyn Connection,
        afterwards: Afterwards<'_>,
    ) -> Result<(), StoreError> {
        match afterwards {
            Afterwards::Nothing => Ok(()),
            Afterwards::Clear => self.clear(connection),
            Afterwards::Commands(commands) => {
                let steps = commands.iter().map(|change| match change {
                    Change::Sql(sql) => command::translate(self.layout.syntax, sql).map(Step::from),
                    _ => Err(StoreError::rejected("this kind of change is not supported")),
                });
                connection.run(&steps.collect::<Result<Vec<_>, _>>()?)
            }
        }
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
                return connection.execute(&rest).map(drop);
            }
            let mut steps = Vec::new();
            self.dialect.delete(&keys, false, &mut steps);
            connection.run(&steps)?;
            from = keys.last().map(|key| key.to_vec());
        }
    }
}
