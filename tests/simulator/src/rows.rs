//! Row patterns that each match one key, and take any value.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use holdback::StoreError;
use holdback::store::{Operation, Plain, Rows};

/// A text and a counter.
const ROWS: [&str; 2] = ["c", "n"];

pub(crate) fn is_row(key: &[u8]) -> bool {
    ROWS.iter().any(|row| row.as_bytes() == key)
}

/// Its columns change at each look, so that each opening rewrites the journal's memory of them.
pub(crate) struct SimulatedRows {
    pub migrations: AtomicU64,
    pub is_salvaged: bool,
}

impl Rows for SimulatedRows {
    fn is_row(&self, key: &[u8]) -> bool {
        is_row(key)
    }

    fn normalize(&self, _: &[u8], value: &[u8]) -> Result<Vec<u8>, StoreError> {
        Ok(value.into())
    }

    fn has_version(&self, _: &[u8]) -> bool {
        false
    }

    fn replacement(&self, _: &[u8], _: &[u8], _: Option<&[u8]>) -> Result<Vec<u8>, StoreError> {
        unreachable!("no row has a version")
    }

    fn check(&self, _: &[u8], _: Operation<'_>, _: Plain<'_>) -> Result<(), StoreError> {
        Ok(())
    }

    fn apply(
        &self,
        _: &[u8],
        operation: Operation<'_>,
        base: Option<&[u8]>,
        plain: Plain<'_>,
    ) -> Result<Vec<u8>, StoreError> {
        plain(operation, base)
    }

    fn is_object(&self, _: &[u8]) -> bool {
        false
    }

    fn split(&self, _: &[u8], _: &[u8]) -> Result<Vec<(String, Vec<u8>)>, StoreError> {
        unreachable!("no row is an object")
    }

    fn join(&self, _: &[u8], _: &[(&[u8], &[u8])], _: bool) -> Result<String, StoreError> {
        unreachable!("no row is an object")
    }

    fn patterns(&self) -> Vec<String> {
        ROWS.map(String::from).into()
    }

    fn columns(&self) -> Option<String> {
        Some(self.migrations.load(Relaxed).to_string())
    }

    fn recall(&self, patterns: &[String], columns: &str, has_pending: bool) {
        assert!(
            !has_pending || self.is_salvaged || patterns == self.patterns(),
            "the journal has writes of rows, and has forgotten their patterns"
        );
        self.migrations.store(columns.parse().unwrap_or(0), Relaxed);
    }

    fn has_moved(&self, key: &[u8]) -> bool {
        is_row(key)
    }

    fn inspect(&self) -> Result<(), StoreError> {
        self.migrations.fetch_add(1, Relaxed);
        Ok(())
    }
}
