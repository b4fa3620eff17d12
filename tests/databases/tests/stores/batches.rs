//! Batches that are large, or that the database has something to say about.

use holdback::Value;
use holdback::store::StoreErrorKind::{Fenced, Misconfigured, Rejected};
use holdback::store::{Batch, Change};
use holdback_test_databases::{Database, Kind, test_on_databases};

use crate::calls::*;

test_on_databases!(
    and_mysql:
    batch_past_the_limit_on_parameters_applies_and_clears,
    largest_admitted_value_is_stored,
    rejected_batch_changes_nothing,
    trigger_that_raises_is_a_rejection,
    fenced_batch_never_passes_for_a_rejected_one,
    ordered_batch_keeps_foreign_keys,
    dropped_table_needs_an_operator_and_then_works_again,
);

fn batch_past_the_limit_on_parameters_applies_and_clears(kind: Kind) {
    let database = Database::new(kind);
    let store = &*database.store();
    let puts: Vec<_> = (0..21_000).map(|n| put(format!("{n}"), "1")).collect();
    write(store, &puts).unwrap();
    assert_eq!(database.sql("SELECT count(*) FROM holdback_kv"), ["21000"]);
    assert_eq!(store.scan(b"", None, usize::MAX).unwrap().len(), 21_000);
    write(store, &[Change::Clear]).unwrap();
    assert_eq!(database.sql("SELECT count(*) FROM holdback_kv"), ["0"]);
}

fn largest_admitted_value_is_stored(kind: Kind) {
    let database = Database::new(kind);
    let store = &*database.store();
    store.mark("m").unwrap();
    let mut value = Value::new(vec![b'\''; 16 << 20]);
    if kind == Kind::Mariadb {
        // Its packets have at most 16 MiB.
        assert_fails(store.admit(b"a", Some(&value)), Rejected, "16773120");
        value = Value::new(&value[..16_773_120]);
    }
    let key = "k".repeat(2_000);
    store.admit(key.as_bytes(), Some(&value)).unwrap();
    write(store, &[put("a", "1"), put(&key, &value), put("b", "2")]).unwrap();
    assert_eq!(store.load(key.as_bytes()).unwrap(), Some(value));
}

fn rejected_batch_changes_nothing(kind: Kind) {
    let (database, text) = (Database::new(kind), kind.text(20));
    database.sql(&format!(
        "CREATE TABLE t (k {text} PRIMARY KEY, v TEXT, CONSTRAINT no_bad CHECK (v <> 'bad'))"
    ));
    let store = &*database.store_with(&plain_table("t"));
    let chunk = [put("a", "1"), put("b", "bad"), put("c", "3")];
    assert_fails(advance(store, (None, "1"), &chunk), Rejected, "no_bad");
    advance(store, (None, "1"), &[put("d", "4")]).unwrap();
    assert_eq!(database.sql("SELECT k FROM t"), ["d"]);
}

fn trigger_that_raises_is_a_rejection(kind: Kind) {
    let (database, text) = (Database::new(kind), kind.text(20));
    database.sql(&format!("CREATE TABLE t (k {text} PRIMARY KEY, v TEXT)"));
    let trigger = "CREATE TRIGGER guard BEFORE INSERT ON t FOR EACH ROW";
    database.sql(&match kind {
        Kind::Sqlite => format!("{trigger} BEGIN SELECT RAISE(ABORT, 'sold out'); END"),
        Kind::Postgres => format!(
            "CREATE FUNCTION guard() RETURNS trigger LANGUAGE plpgsql \
             AS $$ BEGIN RAISE 'sold out'; END $$; {trigger} EXECUTE FUNCTION guard()"
        ),
        Kind::Mariadb | Kind::Mysql => {
            format!("{trigger} SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'sold out'")
        }
    });
    let store = &*database.store_with(&plain_table("t"));
    assert_fails(write(store, &[put("a", "1")]), Rejected, "sold out");
}

/// Otherwise a batch that has committed could come back as a dead letter.
fn fenced_batch_never_passes_for_a_rejected_one(kind: Kind) {
    let (database, text) = (Database::new(kind), kind.text(20));
    database.sql(&format!(
        "CREATE TABLE t (k {text} PRIMARY KEY, v TEXT CHECK (v <> 'bad'))"
    ));
    let store = &*database.store_with(&plain_table("t"));
    advance(store, (None, "1"), &[put("a", "1")]).unwrap();
    let flagged = Change::Put(holdback::Key::new("a"), Value::new("1").with_flags(1));
    for change in [put("a", "bad"), flagged] {
        assert_fails(advance(store, (None, "1"), &[change]), Fenced, "has moved");
    }
}

fn ordered_batch_keeps_foreign_keys(kind: Kind) {
    let (database, text) = (Database::new(kind), kind.text(20));
    database.sql(&format!(
        "CREATE TABLE t (k {text} PRIMARY KEY, v {text}, FOREIGN KEY (v) REFERENCES t (k));
         INSERT INTO t VALUES ('root', NULL)"
    ));
    let store = &*database.store_with(&plain_table("t"));
    let in_order =
        |chunk: &[Change]| store.apply(&mut Batch::new(&[], &[chunk.into()]).ordered(true));
    in_order(&[put("m", "root"), put("z", "m"), put("a", "z")]).unwrap();
    assert_fails(in_order(&[put("orphan", "nobody")]), Rejected, "table t");
    assert_fails(in_order(&[delete("m")]), Rejected, "table t");
    in_order(&[delete("a"), delete("z"), delete("m"), put("b", "root")]).unwrap();
    assert_eq!(database.sql("SELECT k FROM t ORDER BY k"), ["b", "root"]);
}

fn dropped_table_needs_an_operator_and_then_works_again(kind: Kind) {
    let database = Database::new(kind);
    let store = &*database.store();
    write(store, &[put("a", "1")]).unwrap();
    database.sql("ALTER TABLE holdback_kv RENAME TO away");
    assert_fails(store.load(b"a"), Misconfigured, "holdback_kv");
    assert_fails(write(store, &[put("a", "2")]), Misconfigured, "holdback_kv");
    database.sql("ALTER TABLE away RENAME TO holdback_kv");
    write(store, &[put("b", "2")]).unwrap();
    assert_eq!(load(store, "a").unwrap(), "1");
}
