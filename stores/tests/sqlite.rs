//! What is particular to SQLite. `tests/databases` has what the SQL stores have in common.

use std::fs;
use std::time::Duration;

use holdback::store::{Batch, Change, StoreErrorKind};
use holdback::{Key, Store, StoreError, Value};
use holdback_stores::{Options, SqliteStore, conformance};
use rusqlite::Connection;

fn put(store: &SqliteStore, key: &str, value: &str) -> Result<(), StoreError> {
    let chunks = [vec![Change::Put(Key::new(key), Value::new(value))]];
    store.apply(&mut Batch::new(&[], &chunks))
}

#[test]
fn default_table_conforms() {
    let folder = tempfile::tempdir().unwrap();
    let store = SqliteStore::open(folder.path().join("shop.db")).unwrap();
    assert_eq!(conformance::run(&store).unwrap().skipped, [""; 0]);
}

#[test]
fn key_has_one_row_whether_it_was_stored_as_text_or_blob() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("shop.db");
    let store = SqliteStore::open(&path).unwrap();
    let user = Connection::open(&path).unwrap();
    let rows = "INSERT INTO holdback_kv (k, v) VALUES ('a', 'old'), (CAST('b' AS BLOB), 'old')";
    user.execute_batch(rows).unwrap();
    for key in ["a", "b"] {
        assert_eq!(store.load(key.as_bytes()).unwrap(), Some(Value::new("old")));
        put(&store, key, "new").unwrap();
        assert_eq!(store.load(key.as_bytes()).unwrap(), Some(Value::new("new")));
    }
    assert_eq!(store.scan(b"", None, 9).unwrap(), ["a", "b"].map(Key::new));
    let twin = user.execute_batch("INSERT INTO holdback_kv (k, v) VALUES ('b', 'twin')");
    assert!(twin.unwrap_err().to_string().contains("has a row already"));
}

#[test]
fn puts_are_sorted_only_where_their_order_cannot_matter() {
    for (is_ordered, alteration, expected) in [
        (false, "", "abc"),
        (true, "", "cab"),
        (false, "CREATE UNIQUE INDEX one ON holdback_kv (v)", "cab"),
        (
            false,
            "CREATE UNIQUE INDEX one ON holdback_kv (v) WHERE flags",
            "cab",
        ),
        (
            false,
            "CREATE TRIGGER own AFTER INSERT ON holdback_kv BEGIN SELECT 1; END",
            "cab",
        ),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("shop.db");
        let (store, user) = (
            SqliteStore::open(&path).unwrap(),
            Connection::open(&path).unwrap(),
        );
        user.execute_batch(alteration).unwrap();
        let puts = ["c", "a", "b"].map(|key| Change::Put(Key::new(key), Value::new(key)));
        (store.apply(&mut Batch::new(&[], &[puts.into()]).ordered(is_ordered))).unwrap();
        let keys = "SELECT group_concat(k, '' ORDER BY rowid) FROM holdback_kv";
        let keys: String = user.query_row(keys, [], |row| row.get(0)).unwrap();
        assert_eq!(keys, expected, "{alteration}");
    }
}

#[test]
fn put_that_breaks_a_partial_unique_index_is_rejected_and_changes_no_other_row() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("shop.db");
    let (store, user) = (
        SqliteStore::open(&path).unwrap(),
        Connection::open(&path).unwrap(),
    );
    put(&store, "a", "1").unwrap();
    (user.execute_batch("CREATE UNIQUE INDEX one ON holdback_kv (flags) WHERE k < 'c'")).unwrap();
    let error = put(&store, "b", "2").unwrap_err();
    assert_eq!(error.kind(), StoreErrorKind::Rejected, "{error}");
    assert_eq!(
        store.load_many(&[b"a", b"b"]).unwrap(),
        [Some(Value::new("1")), None]
    );
}

#[test]
fn locked_database_fails_writes_as_transient_and_answers_loads() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("shop.db");
    let options = Options::default().timeout(Duration::from_millis(50));
    let store = SqliteStore::open_with(&path, &options).unwrap();
    let user = Connection::open(&path).unwrap();
    user.execute_batch("BEGIN IMMEDIATE").unwrap();
    let error = put(&store, "a", "1").unwrap_err();
    assert_eq!(error.kind(), StoreErrorKind::Transient, "{error}");
    assert_eq!(store.load(b"a").unwrap(), None);
    user.execute_batch("COMMIT").unwrap();
    put(&store, "a", "1").unwrap();
}

#[test]
fn unusable_path_is_refused_with_the_cause_and_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    let (notes, text) = (folder.path().join("notes"), "not a database ".repeat(99));
    fs::write(&notes, &text).unwrap();
    for (path, cause) in [
        (notes.clone(), "not a database"),
        (folder.path().join("missing/shop.db"), "folder exists"),
        (":memory:".into(), "path of a file"),
        ("".into(), "path of a file"),
    ] {
        let error = SqliteStore::open(path).unwrap_err();
        assert_eq!(error.kind(), StoreErrorKind::Misconfigured, "{error}");
        assert!(error.to_string().contains(cause), "{error}");
    }
    assert_eq!(fs::read_to_string(notes).unwrap(), text);
}

#[test]
fn url_takes_the_parameters_that_other_clients_do() {
    let folder = tempfile::tempdir().unwrap();
    let open = |start: &str, end: &str| {
        let url = format!("{start}{}/{end}", folder.path().display());
        holdback_stores::open(&url, &Options::default()).map(|store| store.describe())
    };
    let refusal = |end| open("sqlite:", end).unwrap_err().to_string();
    assert!(refusal("s.db?mode=rw").contains("cannot open the file"));
    assert!(refusal("s.db?mode=ro").contains("parameter \"mode\""));
    assert!(refusal("s.db?mode=rwc&vfs=memdb").contains("parameter \"vfs\""));
    assert!(!refusal("s.db?key=s3cret").contains("s3cret"));
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);

    let created = open("sqlite:", "s.db?mode=rwc").unwrap();
    for (start, end) in [
        ("sqlite:", "s.db"),
        ("sqlite://", "s.db?mode=rw&cache=private"),
        ("sqlite:file:", "s.db?mode=rw"),
    ] {
        assert_eq!(open(start, end).unwrap(), created);
    }
}

#[test]
fn file_that_has_the_whole_url_as_its_name_is_the_one_meant() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("s.db?mode=rwc");
    put(&SqliteStore::open(&path).unwrap(), "a", "1").unwrap();
    let url = format!("sqlite:{}", path.display());
    let store = holdback_stores::open(&url, &Options::default()).unwrap();
    assert_eq!(store.load(b"a").unwrap(), Some(Value::new("1")));
}
