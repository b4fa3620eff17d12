//! Deletes expired rows, in a few transactions.
//!
//! One row that cannot go, such as the parent in a foreign key, fails its whole statement. The sweep
//! then takes the rows in a fixed order, halves its way to that one, and steps over it.

use std::sync::atomic::Ordering::Relaxed;

use holdback::StoreError;
use holdback::store::StoreErrorKind;

use super::schema::Schema;
use super::{Param, Role, SqlStore, Statement};

/// A sweep ends after so many, and the next goes on from there.
const MAX_REJECTIONS: usize = 256;

impl SqlStore {
    pub(super) fn sweep_rows(&self, unix_seconds: u64, limit: usize) -> Result<usize, StoreError> {
        self.witnesses.lock().forget_expired(unix_seconds);
        let swept = match self.table.expiry {
            Some(_) => self.delete_expired(unix_seconds, limit)?,
            None => 0,
        };
        if swept < limit {
            // The rows are gone even if this fails, and the next sweep tries again.
            let _ = self.tidy();
        }
        Ok(swept)
    }

    fn delete_expired(&self, unix_seconds: u64, limit: usize) -> Result<usize, StoreError> {
        let max_rows = self.driver.syntax().max_sweep_rows;
        let may_keep_rows = self.schema()?.layout.catalog.intercepts_writes;
        let mut held = self.held_rows.swap(0, Relaxed);
        let (mut swept, mut rows) = (0, max_rows);
        let (mut rejections, mut cause) = (0, None);
        let is_done = loop {
            if swept == limit || rejections == MAX_REJECTIONS {
                break false;
            }
            let wanted = rows.min(limit - swept);
            let is_searching = held > 0 || rejections > 0 || may_keep_rows;
            match self.delete_some(unix_seconds, wanted, is_searching.then_some(held)) {
                Ok(deleted) => {
                    swept += deleted;
                    if deleted == 0 || deleted < wanted && !may_keep_rows {
                        break true;
                    }
                    held += wanted.saturating_sub(deleted);
                    rows = wanted.saturating_mul(2).min(max_rows);
                }
                Err(error) if error.kind() == StoreErrorKind::Rejected => {
                    held += usize::from(wanted == 1 && is_searching);
                    rows = wanted.div_ceil(2);
                    (rejections, cause) = (rejections + 1, Some(error));
                }
                Err(error) => return Err(error),
            }
        };
        if !is_done {
            self.held_rows.store(held, Relaxed);
        }
        match cause.map(|cause| (swept, cause)) {
            None => {}
            Some((0, cause)) => return Err(cause),
            Some((_, cause)) => {
                let cause = self.locate(cause);
                tracing::warn!(rows = held, %cause, "a sweep has left expired rows");
            }
        }
        Ok(swept)
    }

    /// Deletes up to `rows` rows in one transaction, after skipping `held` in a fixed order.
    fn delete_some(
        &self,
        unix_seconds: u64,
        rows: usize,
        held: Option<usize>,
    ) -> Result<usize, StoreError> {
        let (loan, (schema, deleted)) = self.start(Role::Writer, |schema, connection| {
            connection.run(&self.begin(schema))?;
            let counts = [rows].into_iter().chain(held).map(Param::number);
            let params = [Param::number(unix_seconds)].into_iter().chain(counts);
            connection.execute(&Statement::new(schema.sweep(held.is_some()), params))
        })?;
        self.commit(schema, loan, 1)?.give_back();
        Ok(deleted as usize)
    }

    /// What is left to do once no row is expired.
    fn tidy(&self) -> Result<(), StoreError> {
        let driver = &*self.driver;
        let (loan, ()) = (self.pool).start(driver, Role::Writer, |c| c.shrink_files())?;
        loan.give_back();
        if self.witnesses.lock().is_empty() {
            let (loan, (schema, sample)) = self.start(Role::Reader, Schema::sample)?;
            loan.give_back();
            self.take_witnesses(schema, &sample);
        }
        Ok(())
    }
}

impl Schema {
    /// Holdback writes no expiry below 1, so such a row is another program's, and stays.
    fn sweep(&self, has_offset: bool) -> String {
        let (key, expiry) = (&self.layout.key.sql, self.layout.expiry_or_null());
        let [now, rows, held] = [1, 2, 3].map(self.layout.syntax.placeholder);
        let order = match has_offset {
            true => format!("{expiry}, {key} LIMIT {rows} OFFSET {held}"),
            false => format!("{expiry} LIMIT {rows}"),
        };
        (self.dialect).sweep(&format!(
            "{expiry} <= {now} AND {expiry} > 0 ORDER BY {order}"
        ))
    }
}
