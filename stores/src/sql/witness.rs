//! Tells whether a table whose definition has changed still holds the rows that it held.
//!
//! No catalogue can: an online migration puts a new table with the same rows under the old name,
//! and MySQL shows no difference between an altered table and a new one. So the store remembers a
//! few of the rows that it wrote last, and looks for them.

use holdback::store::{Change, MarkMove};
use holdback::{Key, StoreError, Value};

use super::Connection;
use super::schema::Schema;

const MAX_ROWS: usize = 8;

#[derive(Clone, Default)]
pub(super) struct Witnesses {
    /// Keys that have a row, with its expiry. The newest is last.
    rows: Vec<(Key, Option<u64>)>,
    /// The last put, unless something may have changed its row since.
    last_put: Option<(Key, Value)>,
    /// The name and value of the mark that moved last.
    mark: Option<(String, String)>,
}

impl Witnesses {
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn add(&mut self, key: Key, expiry: Option<u64>) {
        self.rows.retain(|(known, _)| *known != key);
        if self.rows.len() == MAX_ROWS {
            self.rows.remove(0);
        }
        self.rows.push((key, expiry));
    }

    /// A copy for a batch to keep up to date, and to [`adopt`](Self::adopt) once it has committed.
    pub fn for_batch(&self, marks: &[MarkMove]) -> Self {
        Self {
            rows: self.rows.clone(),
            last_put: None,
            mark: (marks.first()).map(|mark| (mark.name.clone(), mark.to.clone())),
        }
    }

    pub fn note(&mut self, chunk: &[Change]) {
        let mut last_put = None;
        for change in chunk {
            match change {
                Change::Put(key, value) => last_put = Some((key, value)),
                Change::Delete(key) => {
                    last_put = last_put.filter(|(put, _)| *put != key);
                    self.forget(|known, _| known == key);
                }
                Change::Clear => self.forget(|_, _| true),
                _ => self.last_put = None,
            }
        }
        if let Some((key, value)) = last_put {
            self.add(key.clone(), value.expires_at());
            self.last_put = Some((key.clone(), value.clone()));
        }
    }

    pub fn adopt(&mut self, mut batch: Self, had_changes: bool) {
        self.mark = batch.mark.take().or(self.mark.take());
        if had_changes {
            (self.rows, self.last_put) = (batch.rows, batch.last_put);
        }
    }

    pub fn forget_expired(&mut self, unix_seconds: u64) {
        self.forget(|_, expiry| expiry.is_some_and(|at| at <= unix_seconds));
    }

    fn forget(&mut self, is_gone: impl Fn(&Key, Option<u64>) -> bool) {
        self.rows.retain(|(key, expiry)| !is_gone(key, *expiry));
        (self.last_put).take_if(|(key, value)| is_gone(key, value.expires_at()));
    }

    /// Whether one of the rows is there, and the last put is as it was written.
    pub fn are_in(
        &self,
        schema: &Schema,
        connection: &mut dyn Connection,
    ) -> Result<bool, StoreError> {
        let layout = &schema.layout;
        let keys: Vec<_> = self.rows.iter().map(|(key, _)| &**key).collect();
        let rows = schema.fetch(connection, &keys)?;
        let is_stored = |(key, value): &(Key, Value)| {
            let mut stored = rows.iter().filter_map(|row| layout.read(row));
            layout.catalog.intercepts_writes || stored.any(|(k, v)| k == &**key && v == *value)
        };
        Ok((keys.is_empty() || !rows.is_empty()) && self.last_put.as_ref().is_none_or(is_stored))
    }

    /// Whether the marks are not those that went with the rows, as after a restore of both tables.
    pub fn has_mark_moved(
        &self,
        schema: &Schema,
        connection: &mut dyn Connection,
    ) -> Result<bool, StoreError> {
        let Some((name, mark)) = &self.mark else {
            return Ok(false);
        };
        let rows = connection.query(&schema.progress.read(name))?;
        Ok(rows.first().is_none_or(|row| row.text(0) != *mark))
    }
}
