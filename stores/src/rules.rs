//! What holds for every store that keeps a [`Table`](crate::Table) in a database.

use std::time::Duration;

use holdback::{StoreError, Value};

use crate::Options;

/// The table of progress marks.
pub(crate) const PROGRESS_TABLE: &str = "holdback_progress";

/// PostgreSQL cuts longer names without an error.
pub(crate) const MAX_NAME_BYTES: usize = 63;
const MAX_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);

/// Refuses options that no database could work with.
pub(crate) fn check_options(options: &Options) -> Result<(), StoreError> {
    let table = &options.table;
    let (schema, name) = (table.schema_and_name()).unwrap_or((&table.name, &table.name));
    let names = [schema, name, &table.key, &table.value].into_iter();
    let mut names = names
        .chain(table.flags.as_deref())
        .chain(table.expiry.as_deref());
    let is_bad =
        |name: &&str| name.is_empty() || name.len() > MAX_NAME_BYTES || name.contains('\0');
    let cause = if let Some(name) = names.find(is_bad) {
        format!(
            "the table or column name {name:?} must have 1 to {MAX_NAME_BYTES} bytes, none zero"
        )
    } else if name.eq_ignore_ascii_case(PROGRESS_TABLE) {
        format!("{} holds progress marks: name another table", table.name)
    } else if !(Duration::from_millis(10)..=MAX_TIMEOUT).contains(&options.timeout) {
        "the store's timeout must be from 10 ms to 24 hours".into()
    } else if options.pool_size == 0 {
        "the store's pool size must be at least 1".into()
    } else {
        return Ok(());
    };
    Err(StoreError::misconfigured(cause))
}

/// Refuses flags or an expiry for which the table has no column.
pub(crate) fn admit_extras(value: &Value, flags: bool, expiry: bool) -> Result<(), StoreError> {
    let lacking = match () {
        () if !flags && value.flags() != 0 => "flags",
        () if !expiry && value.expires_at().is_some() => "expiry",
        () => return Ok(()),
    };
    Err(StoreError::rejected(format_args!(
        "the table has no {lacking} column: write with no {lacking}, or name such a column"
    )))
}

/// Says which store failed. A database's message may quote data, so it is kept to one line.
pub(crate) fn locate(store: &str, error: &StoreError) -> StoreError {
    let mut message = String::new();
    for c in format!("{store}: {error}").chars() {
        if c.is_control() {
            message.extend(c.escape_default());
        } else {
            message.push(c);
        }
    }
    StoreError::new(error.kind(), message)
}
