//! What holds for every store that keeps a [`Table`](crate::Table) in a database.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use holdback::{Shape, StoreError};

use crate::Options;

/// The table of progress marks.
pub(crate) const PROGRESS_TABLE: &str = "holdback_progress";

/// PostgreSQL cuts longer names without an error.
pub(crate) const MAX_NAME_BYTES: usize = 63;
const MAX_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);

/// The rows that a start looks at: few enough that it does not notice them.
pub(crate) const SAMPLE_ROWS: usize = 256;

/// Expiries that are not likely to be Unix seconds, and what they look like.
const OTHER_UNITS: [(Range<i64>, &str); 4] = [
    (2..10_i64.pow(8), "a duration, or a count of days"),
    (10_i64.pow(12)..10_i64.pow(13), "milliseconds"),
    (10_i64.pow(15)..10_i64.pow(16), "microseconds"),
    (10_i64.pow(18)..4 * 10_i64.pow(18), "nanoseconds"),
];

/// Logs it if the `expiries` that `place` holds do not look like Unix seconds.
pub(crate) fn warn_of_other_unit(
    place: fmt::Arguments<'_>,
    mut expiries: impl Iterator<Item = i64>,
) {
    let unit_of = |at| OTHER_UNITS.iter().find(|(range, _)| range.contains(&at));
    if let Some((_, unit)) = expiries.find_map(unit_of) {
        tracing::warn!(
            "the expiry {place} seems to hold {unit}, and Holdback reads, writes and sweeps it as \
             Unix seconds. Convert it, or turn it off"
        );
    }
}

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
        return crate::rows::parse_all(&options.rows).map(drop);
    };
    Err(StoreError::misconfigured(cause))
}

/// Refuses flags or an expiry for which the table has no column.
pub(crate) fn admit_extras(shape: Shape, flags: bool, expiry: bool) -> Result<(), StoreError> {
    let lacking = match () {
        () if !flags && shape.flags != 0 => "flags",
        () if !expiry && shape.expires_at.is_some() => "expiry",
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

/// Implements [`Store`] for a public type that wraps a database's store in an `Arc`.
macro_rules! forward_to_database {
    ($store:ident.$database:tt) => {
        const _: () = {
            use holdback::store::{Batch, Change, MarkCheck, Rehearsal};
            use holdback::{Key, Store, StoreError, Value};

            type Result<T> = std::result::Result<T, StoreError>;

            impl Store for $store {
                fn load(&self, key: &[u8]) -> Result<Option<Value>> {
                    self.$database.load(key)
                }
                fn load_many(&self, keys: &[&[u8]]) -> Result<Vec<Option<Value>>> {
                    self.$database.load_many(keys)
                }
                fn load_checked(
                    &self,
                    keys: &[&[u8]],
                    check: &MarkCheck<'_>,
                ) -> Result<Vec<Option<Value>>> {
                    self.$database.load_checked(keys, check)
                }
                fn apply(&self, batch: &mut Batch<'_>) -> Result<()> {
                    self.$database.apply(batch)
                }
                fn rehearse(
                    &self,
                    run: &mut dyn FnMut(&mut dyn Rehearsal) -> Result<()>,
                ) -> Option<Result<()>> {
                    self.$database.rehearse(run)
                }
                fn keeps_marks(&self) -> bool {
                    self.$database.keeps_marks()
                }
                fn mark(&self, name: &str) -> Result<Option<String>> {
                    self.$database.mark(name)
                }
                fn describe(&self) -> String {
                    self.$database.describe()
                }
                fn admit(&self, key: &[u8], value: Option<&Value>) -> Result<()> {
                    self.$database.admit(key, value)
                }
                fn admits_unseen(&self, key: &[u8], shape: holdback::Shape) -> bool {
                    self.$database.admits_unseen(key, shape)
                }
                fn admit_command(&self, command: &Change) -> Result<()> {
                    self.$database.admit_command(command)
                }
                fn rows(&self) -> Option<std::sync::Arc<dyn holdback::store::Rows>> {
                    $crate::rows::of(&self.$database)
                }
                fn scan(&self, prefix: &[u8], after: Option<&[u8]>, n: usize) -> Result<Vec<Key>> {
                    self.$database.scan(prefix, after, n)
                }
                fn sweep(&self, unix_seconds: u64, limit: usize) -> Result<usize> {
                    self.$database.sweep(unix_seconds, limit)
                }
            }
        };
    };
}
pub(crate) use forward_to_database;
