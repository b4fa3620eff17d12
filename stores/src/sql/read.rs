//! Loads and scans.

use std::collections::HashMap;

use holdback::store::{MarkCheck, StoreErrorKind};
use holdback::{Key, StoreError, Value};

use super::progress::Progress;
use super::schema::Schema;
use super::{Connection, Role, Row, SqlStore, Statement};

/// Keeps each statement of a scan short, however rare the prefix.
const MAX_PAGE_ROWS: usize = 10_000;

impl Schema {
    fn loads<'a>(&'a self, keys: &[&'a [u8]]) -> Vec<Statement<'a>> {
        let mut possible = keys.to_vec();
        possible.retain(|key| self.layout.holds_key(key));
        match possible.is_empty() {
            true => Vec::new(),
            false => self.dialect.load(&possible),
        }
    }

    /// The rows of `keys`, for a caller that has made sure of the table.
    pub fn fetch(
        &self,
        connection: &mut dyn Connection,
        keys: &[&[u8]],
    ) -> Result<Vec<Row>, StoreError> {
        let mut rows = Vec::new();
        for statement in self.loads(keys) {
            rows.extend(connection.query(&statement)?);
        }
        Ok(rows)
    }

    /// The same from a table that may have been replaced, in a database that may have gone back.
    fn fetch_watching(
        &self,
        connection: &mut dyn Connection,
        keys: &[&[u8]],
        check: Option<&MarkCheck<'_>>,
    ) -> Result<Vec<Row>, StoreError> {
        let mut statements = Vec::from_iter(self.loads(keys).into_iter().map(Statement::watching));
        if statements.is_empty() && check.is_some() {
            statements.push(Statement::plain(""));
        }
        let (mut rows, last) = (Vec::new(), statements.len());
        for (number, mut statement) in (1..).zip(statements) {
            let check = check.filter(|_| number == last || self.layout.syntax.is_remote);
            check.inspect(|check| self.progress.add_marks(&mut statement, check, 0));
            let found = connection.query(&statement)?;
            check.map_or(Ok(()), |check| Progress::verify(&found, check))?;
            rows.extend(found);
        }
        Ok(rows)
    }

    pub fn is_empty(&self, connection: &mut dyn Connection) -> Result<bool, StoreError> {
        Ok(connection.query(&self.dialect.page(None, 1))?.is_empty())
    }
}

impl SqlStore {
    pub(super) fn load_any(
        &self,
        keys: &[&[u8]],
        check: Option<&MarkCheck<'_>>,
    ) -> Result<Vec<Option<Value>>, StoreError> {
        let plain = |keys: &[&[u8]]| self.load_values(keys, check);
        (self
            .patterns
            .load(keys, plain, |keys| self.load_rows(keys, check)))
        .map_err(|error| self.locate(error))
    }

    fn load_values(
        &self,
        keys: &[&[u8]],
        check: Option<&MarkCheck<'_>>,
    ) -> Result<Vec<Option<Value>>, StoreError> {
        let layout = &self.schema()?.layout;
        if !keys.iter().any(|key| layout.holds_key(key)) && (check.is_none() || !keys.is_empty()) {
            return Ok(vec![None; keys.len()]);
        }
        let loaded = self.start(Role::Reader, |schema, reader| {
            schema.fetch_watching(reader, keys, check)
        });
        let (loan, (schema, rows)) = match loaded {
            Err(error) if error.kind() == StoreErrorKind::Rejected && !keys.is_empty() => {
                return self.load_around_untranslatable(keys, check, error);
            }
            loaded => loaded?,
        };
        loan.give_back();
        let found: HashMap<_, _> = (rows.iter())
            .filter_map(|row| schema.layout.read(row))
            .collect();
        Ok(keys.iter().map(|key| found.get(key).cloned()).collect())
    }

    /// A database in a legacy encoding rejects even a question about a key that it cannot spell.
    /// Such a key has no row. A row whose value it cannot send is an error.
    fn load_around_untranslatable(
        &self,
        keys: &[&[u8]],
        check: Option<&MarkCheck<'_>>,
        error: StoreError,
    ) -> Result<Vec<Option<Value>>, StoreError> {
        let [key] = keys else {
            let alone = |key: &&[u8]| Ok(self.load_values(&[key], check)?.pop().flatten());
            return keys.iter().map(alone).collect();
        };
        match self.query(&self.schema()?.dialect.page(Some(key), 0)) {
            Err(error) if error.kind() == StoreErrorKind::Rejected => Ok(vec![None]),
            Err(error) => Err(error),
            Ok(_) => Err(StoreError::misconfigured(error)),
        }
    }

    pub(super) fn scan_keys(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Key>, StoreError> {
        let schema = self.schema()?;
        let seeks = schema.layout.can_seek(prefix);
        let page_rows = if seeks || prefix.is_empty() {
            limit.clamp(1, MAX_PAGE_ROWS) + 1
        } else {
            MAX_PAGE_ROWS
        };
        let mut last = after.map(Key::new);
        let mut keys = Vec::new();
        loop {
            let mut from = last.as_deref();
            if seeks {
                from = from.max(Some(prefix));
            }
            let rows = self.query(&schema.dialect.page(from, page_rows))?;
            let page = rows.iter().filter_map(|row| schema.layout.read_key(row));
            for key in page.clone().filter(|&key| Some(key) != last.as_deref()) {
                if keys.len() == limit || seeks && !key.starts_with(prefix) {
                    return Ok(keys);
                }
                if key.starts_with(prefix) {
                    keys.push(Key::new(key));
                }
            }
            if rows.len() < page_rows || keys.len() == limit {
                return Ok(keys);
            }
            last = page.map(Key::new).next_back();
        }
    }
}
