//! Large sweeps, and the space that SQLite's files give back.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use holdback::store::Change;
use holdback::store::StoreErrorKind::Rejected;
use holdback::{Key, Store, Value};
use holdback_stores::{Options, Table};
use holdback_test_databases::{Database, Kind, test_on_databases, wait_until};

use crate::calls::*;

test_on_databases!(
    and_mysql:
    large_sweep_deletes_just_its_limit,
    negative_expiry_means_never,
    rows_that_a_foreign_key_holds_do_not_stop_a_sweep,
);
#[cfg(feature = "services")]
holdback_test_databases::test_on_servers!(and_mysql: large_sweep_passes_over_the_rows_of_an_open_batch);

const MIB: u64 = 1 << 20;
const NOW: u64 = 100;

fn put_expired(store: &dyn Store, rows: usize, value_bytes: usize) {
    let value = Value::new(vec![b'x'; value_bytes]).with_expiry(Some(NOW));
    let put = |n| Change::Put(Key::new(format!("{n}")), value.clone());
    write(store, &Vec::from_iter((0..rows).map(put))).unwrap();
}

fn large_sweep_deletes_just_its_limit(kind: Kind) {
    let database = Database::new(kind);
    let store = &*database.store();
    put_expired(store, 30_000, 1);
    write(store, &[put("live", "1")]).unwrap();
    let counts = [20_000, 262_144, 262_144].map(|limit| store.sweep(NOW, limit).unwrap());
    assert_eq!(counts, [20_000, 10_000, 0]);
    assert_eq!(database.count("holdback_kv"), 1);
}

fn with_expiry_column(kind: Kind) -> (Database, Box<dyn Store>) {
    let (database, text) = (Database::new(kind), kind.text(20));
    database.sql(&format!(
        "CREATE TABLE t (k {text} PRIMARY KEY, v TEXT, expires_at BIGINT);
         CREATE INDEX by_expiry ON t (expires_at)"
    ));
    let store = database.store_with(&Options::default().table(Table::new("t").flags_column(None)));
    (database, store)
}

fn negative_expiry_means_never(kind: Kind) {
    let (database, store) = with_expiry_column(kind);
    database.sql("INSERT INTO t VALUES ('a', '1', -1), ('b', '1', 0), ('expired', '1', 1)");
    if kind == Kind::Sqlite {
        database.sql("INSERT INTO t VALUES ('c', '1', 1.5), ('d', '1', 'never')");
    }
    assert_eq!(store.sweep(NOW, 1000).unwrap(), 1);
    assert_eq!(store.load(b"a").unwrap(), Some(Value::new("1")));
}

fn rows_that_a_foreign_key_holds_do_not_stop_a_sweep(kind: Kind) {
    let (database, store) = with_expiry_column(kind);
    put_expired(&*store, 1000, 1);
    // The first in any order are held, and there are more of them than one sweep steps over.
    database.sql(&format!(
        "CREATE TABLE children (k {}, FOREIGN KEY (k) REFERENCES t (k));
         INSERT INTO children SELECT k FROM t ORDER BY k LIMIT 300;
         INSERT INTO children VALUES ('777')",
        kind.text(20)
    ));
    assert_fails(store.sweep(NOW, 100), Rejected, "table t");
    let counts = [(); 7].map(|()| store.sweep(NOW, 100).unwrap());
    assert_eq!(counts, [100, 100, 100, 100, 100, 100, 99]);
    assert_eq!(database.count("t"), 301);

    database.sql("DELETE FROM children");
    assert_eq!(store.sweep(NOW, 1000).unwrap(), 301);
}

#[cfg(feature = "services")]
fn large_sweep_passes_over_the_rows_of_an_open_batch(kind: Kind) {
    let database = Database::new(kind);
    let store = &*database.store();
    put_expired(store, 10_000, 1);
    database.sql(match kind {
        Kind::Postgres => "ANALYZE holdback_kv",
        _ => "ANALYZE TABLE holdback_kv",
    });
    let fresh = Value::new("1").with_expiry(Some(NOW + 1));
    let fresh = Change::Put(Key::new("5 fresh"), fresh);
    let chunks = [vec![put("5 live", "1"), fresh, put("7", "renewed")]];
    let mut batch = holdback::store::Batch::new(&[], &chunks).followed_by(|| {
        assert_eq!(store.sweep(NOW, 262_144).unwrap(), 9_999);
        Ok(None)
    });
    store.apply(&mut batch).unwrap();
    assert_eq!(store.sweep(NOW, 262_144).unwrap(), 0);
    assert_eq!(load(store, "7").unwrap(), "renewed");
}

#[test]
fn sweeps_without_a_pause_leave_batches_their_turns() {
    let database = Database::new(Kind::Sqlite);
    let store = &*database.store();
    put_expired(store, 20_000, 1);
    let (sweeps, is_done) = (AtomicUsize::new(0), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(SeqCst) && store.sweep(NOW, 10).unwrap() > 0 {
                sweeps.fetch_add(1, SeqCst);
            }
        });
        wait_until("sweeps have begun", || sweeps.load(SeqCst) > 0);
        let passed_by = (0..41).map(|_| {
            let before = sweeps.load(SeqCst);
            write(store, &[put("live", "1")]).unwrap();
            sweeps.load(SeqCst) - before
        });
        let mut passed_by: Vec<_> = passed_by.collect();
        is_done.store(true, SeqCst);
        // The median, since this thread may lose its core between a count and its batch.
        passed_by.sort_unstable();
        assert!(passed_by[20] <= 2, "{passed_by:?}");
    });
    assert!(database.count("holdback_kv") > 1, "the sweeps ran dry");
}

#[test]
fn sweep_that_catches_up_shrinks_both_files() {
    let database = Database::new(Kind::Sqlite);
    let store = &*database.store();
    advance(store, (None, "1"), &[put("live", "1")]).unwrap();
    put_expired(store, 200, 100_000);
    assert!(database.file_bytes().iter().all(|&bytes| bytes > 16 * MIB));

    assert_eq!(store.sweep(NOW - 1, 1000).unwrap(), 0);
    assert_eq!(database.file_bytes()[1], 0);
    assert_eq!(store.sweep(NOW, 1000).unwrap(), 200);
    assert!(database.file_bytes().iter().sum::<u64>() < MIB);
    advance(store, (Some("1"), "2"), &[put("later", "1")]).unwrap();
    assert_eq!(load(store, "live").unwrap(), "1");
}

#[test]
fn file_with_other_tables_is_not_rebuilt() {
    let database = Database::new(Kind::Sqlite);
    database.sql(
        "CREATE TABLE notes (text); INSERT INTO notes (rowid, text) VALUES (7, 'known by rowid')",
    );
    let store = &*database.store();
    put_expired(store, 200, 100_000);
    assert_eq!(store.sweep(NOW, 1000).unwrap(), 200);
    assert_eq!(database.sql("SELECT rowid FROM notes"), ["7"]);
    assert!(database.file_bytes()[0] > 16 * MIB);
}

#[test]
fn log_that_a_reader_has_made_grow_is_emptied_once_it_has_gone() {
    let database = Database::new(Kind::Sqlite);
    let store = &*database.store();
    let reader = rusqlite::Connection::open(&database.url()["sqlite:".len()..]).unwrap();
    let read = "BEGIN; SELECT count(*) FROM holdback_kv";
    reader.execute_batch(read).unwrap();
    put_expired(store, 70, MIB as usize);
    write(store, &[put("a", "1")]).unwrap();
    assert!(database.file_bytes()[1] > 64 * MIB);

    reader.execute_batch("COMMIT").unwrap();
    put_expired(store, 80, MIB as usize);
    assert_eq!(database.file_bytes()[1], 0);
}
