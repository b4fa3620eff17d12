//! Short forms of store calls.

use std::fmt::Debug;
use std::fs;
use std::sync::OnceLock;

use holdback::store::{Batch, Change, MarkMove, Param, Sql, StoreErrorKind};
use holdback::{Key, Store, StoreError, Value};
use holdback_stores::{Options, Table};
use tracing::Dispatch;

pub fn put(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Change {
    Change::Put(Key::new(key), Value::new(value))
}

pub fn delete(key: &str) -> Change {
    Change::Delete(Key::new(key))
}

pub fn sql<const N: usize>(text: &str, params: [Param; N]) -> Change {
    Change::Sql(params.into_iter().fold(Sql::new(text), Sql::bind))
}

pub fn write(store: &dyn Store, chunk: &[Change]) -> Result<(), StoreError> {
    store.apply(&mut Batch::new(&[], &[chunk.into()]))
}

/// Applies `chunk`, and moves the mark `m`.
pub fn advance(
    store: &dyn Store,
    (from, to): (Option<&str>, &str),
    chunk: &[Change],
) -> Result<(), StoreError> {
    let marks = [MarkMove::new("m", from, to)];
    store.apply(&mut Batch::new(&marks, &[chunk.into()]))
}

pub fn load(store: &dyn Store, key: &str) -> Option<String> {
    let value = store.load(key.as_bytes()).unwrap()?;
    Some(String::from_utf8(value.to_vec()).unwrap())
}

/// What a cache does first.
pub fn start(url: &str, options: &Options) -> Result<(), StoreError> {
    holdback_stores::open(url, options)?.mark("m").map(drop)
}

/// For the table `name`, which has the columns `k` and `v` but none for flags or expiry.
pub fn plain_table(name: &str) -> Options {
    let table = Table::new(name).flags_column(None).expiry_column(None);
    Options::default().table(table)
}

/// What `work` logs on this thread.
pub fn log_of(work: impl FnOnce()) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    let log = tracing_subscriber::fmt().with_writer(file.reopen().unwrap());
    // While there is only one subscriber, tracing turns a line off for good if a thread without it
    // comes there first.
    static SECOND: OnceLock<Dispatch> = OnceLock::new();
    SECOND.get_or_init(|| Dispatch::new(tracing_subscriber::fmt().finish()));
    tracing::subscriber::with_default(log.finish(), work);
    fs::read_to_string(file).unwrap()
}

#[track_caller]
pub fn assert_fails(result: Result<impl Debug, StoreError>, kind: StoreErrorKind, cause: &str) {
    let error = result.expect_err(cause);
    let shown = format!("{error} {error:?}");
    assert_eq!(error.kind(), kind, "{error}");
    assert!(shown.contains(cause), "{error}");
    assert!(!shown.contains("s3cret"), "{error}");
}
