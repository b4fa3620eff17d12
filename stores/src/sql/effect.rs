//! Checks that the database has done what it reported. A trigger, a rule or a conflict clause can
//! make a statement succeed and leave its rows as they were.
//!
//! Counts of rows cost nothing, so rows are read back only if a count is short, or if the table
//! has something that could send a write elsewhere.

use std::collections::HashMap;

use holdback::StoreError;
use holdback::store::Change;

use super::Connection;
use super::schema::Schema;

const CAUSE: &str = "look for a trigger, a rule, a row security policy or a conflict clause";

pub(super) fn skipped(failure: &str, key: &[u8]) -> StoreError {
    StoreError::rejected(format_args!(
        "the database reported success, but {failure} for the key \"{}\": {CAUSE}",
        key.escape_ascii()
    ))
}

impl Schema {
    /// Rejects `chunk` unless each key's last change shows. Its puts have counted `rows_written`.
    pub fn check_effect(
        &self,
        connection: &mut dyn Connection,
        chunk: &[Change],
        rows_written: u64,
    ) -> Result<(), StoreError> {
        let puts = chunk.iter().filter(|c| matches!(c, Change::Put(..)));
        let is_short = rows_written < puts.count() as u64;
        if !is_short && !self.layout.catalog.intercepts_writes {
            return Ok(());
        }
        let wanted: HashMap<&[u8], _> = (chunk.iter())
            .filter_map(|change| match change {
                Change::Put(key, value) => Some((&**key, Some(value))),
                Change::Delete(key) => Some((&**key, None)),
                _ => None,
            })
            .collect();
        let rows = self.fetch(connection, &Vec::from_iter(wanted.keys().copied()))?;
        let mut stored: HashMap<_, Vec<_>> = HashMap::new();
        for row in &rows {
            let key = self.layout.read_key(row);
            stored.entry(key).or_default().push(row);
        }
        for (key, value) in wanted {
            let rows = stored.get(&Some(key)).map_or(&[][..], Vec::as_slice);
            let failure = match (value, rows) {
                (None, []) => continue,
                (None, _) => "kept the row that was deleted",
                // A trigger may edit a row that is written, and may skip one that would not change.
                (Some(_), [_]) if !is_short => continue,
                (Some(value), [row]) if self.layout.read(row).is_some_and(|(_, v)| v == *value) => {
                    continue;
                }
                (Some(_), [] | [_]) => "did not store the value",
                (Some(_), _) => "now has several rows",
            };
            return Err(skipped(failure, key));
        }
        Ok(())
    }

    pub fn check_cleared(&self, connection: &mut dyn Connection) -> Result<(), StoreError> {
        if !self.layout.catalog.intercepts_writes || self.is_empty(connection)? {
            return Ok(());
        }
        Err(StoreError::rejected(format_args!(
            "the database reported success, but kept rows through a clear: {CAUSE}"
        )))
    }
}
