//! The default table, and tables that the user already has.

use std::sync::Barrier;
use std::thread;

use holdback::Value;
use holdback::store::StoreErrorKind::{Misconfigured, Rejected};
use holdback_stores::{Options, Table, conformance};
use holdback_test_databases::{Database, Kind, test_on_databases};

use crate::calls::*;

test_on_databases!(
    and_mysql:
    default_table_conforms,
    mapped_text_table_conforms,
    mapped_binary_table_with_more_columns_conforms,
    names_are_taken_letter_for_letter,
    users_rows_and_other_columns_are_kept,
    put_never_updates_the_row_of_another_key,
    unfit_table_stops_the_start_with_the_cause,
    key_column_that_merges_keys_stops_the_start,
    what_a_column_cannot_hold_is_not_admitted,
    each_table_has_its_own_marks,
    stores_that_start_together_share_the_new_tables,
);

fn default_table_conforms(kind: Kind) {
    let database = Database::new(kind);
    let report = conformance::run(&*database.store()).unwrap();
    assert_eq!(report.skipped, [""; 0]);
}

fn mapped_text_table_conforms(kind: Kind) {
    let (database, text) = (Database::new(kind), kind.text(300));
    database.sql(&format!("CREATE TABLE t (k {text} PRIMARY KEY, v TEXT)"));
    let report = conformance::run(&*database.store_with(&plain_table("t"))).unwrap();
    assert_eq!(report.skipped, ["sweep_deletes_only_expired_rows"]);
}

fn mapped_binary_table_with_more_columns_conforms(kind: Kind) {
    let (database, binary) = (Database::new(kind), kind.binary());
    database.sql(&format!(
        "CREATE TABLE carts (code INTEGER UNIQUE, body {binary} NOT NULL, bits SMALLINT, \
         until INTEGER NOT NULL, id {binary} NOT NULL UNIQUE)"
    ));
    let table = Table::new("carts").key_column("id").value_column("body");
    let table = table
        .flags_column(Some("bits"))
        .expiry_column(Some("until"));
    let store = database.store_with(&Options::default().table(table));
    assert_eq!(conformance::run(&*store).unwrap().skipped, [""; 0]);
}

fn names_are_taken_letter_for_letter(kind: Kind) {
    let (database, text) = (Database::new(kind), kind.text(300));
    database.sql(&format!(
        r#"CREATE TABLE "a.B""; -- `?$1 :x" ("select" {text} PRIMARY KEY, "it's \" TEXT, n INTEGER)"#
    ));
    let table = Table::new("a.B\"; -- `?$1 :x").key_column("select");
    let table = table.value_column("it's \\");
    let mapped = table.flags_column(None).expiry_column(None);
    for table in [mapped, Table::new("Ä \"b\" `c` 'd'; ?")] {
        let store = database.store_with(&Options::default().table(table));
        conformance::run(&*store).unwrap();
    }
}

fn users_rows_and_other_columns_are_kept(kind: Kind) {
    let (database, text) = (Database::new(kind), kind.text(20));
    database.sql(&format!(
        "CREATE TABLE t (k {text} PRIMARY KEY, v TEXT, age INTEGER NOT NULL);
         INSERT INTO t VALUES ('a', 'old', 30), ('b', NULL, 40)"
    ));
    let store = &*database.store_with(&plain_table("t"));
    assert_eq!(load(store, "a").unwrap(), "old");
    assert_eq!(load(store, "b"), None);
    write(store, &[put("a", "é"), put("b", "2")]).unwrap();
    assert_fails(write(store, &[put("c", "3")]), Rejected, "age");
    let rows = database.sql("SELECT k, v, age FROM t ORDER BY k");
    assert_eq!(rows, ["a|é|30", "b|2|40"]);
}

fn put_never_updates_the_row_of_another_key(kind: Kind) {
    let (database, text) = (Database::new(kind), kind.text(20));
    database.sql(&format!(
        "CREATE TABLE t (k {text} PRIMARY KEY, v {text} UNIQUE)"
    ));
    let store = &*database.store_with(&plain_table("t"));
    write(store, &[put("a", "1")]).unwrap();
    assert_fails(write(store, &[put("b", "1")]), Rejected, "table t");
    assert_eq!(database.sql("SELECT k, v FROM t"), ["a|1"]);
}

fn unfit_table_stops_the_start_with_the_cause(kind: Kind) {
    let (database, text) = (Database::new(kind), kind.text(20));
    database.sql(&format!(
        "CREATE TABLE t (k {text} PRIMARY KEY, v {text}, w TEXT, price DECIMAL(8, 2));
         CREATE TABLE pairs (k {text}, v {text}, PRIMARY KEY (k, v))"
    ));
    let plain = |name| Table::new(name).flags_column(None).expiry_column(None);
    for (table, cause) in [
        (plain("missing"), "there is no table"),
        (Table::new("t"), "there is no flags column"),
        (plain("t").key_column("id"), "there is no key column"),
        (plain("t").value_column("x"), "there is no value column"),
        (plain("t").value_column("k"), "already has another use"),
        (plain("t").value_column("price"), "needs a text or binary"),
        (plain("t").expiry_column(Some("w")), "needs an integer"),
        (plain("pairs"), "no unique index of its own"),
    ] {
        let options = Options::default().table(table);
        assert_fails(start(&database.url(), &options), Misconfigured, cause);
    }
}

fn key_column_that_merges_keys_stops_the_start(kind: Kind) {
    let database = Database::new(kind);
    database.sql(match kind {
        Kind::Sqlite => "CREATE TABLE t (k TEXT COLLATE NOCASE PRIMARY KEY, v TEXT)",
        Kind::Postgres => {
            "CREATE COLLATION nocase (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
             CREATE TABLE t (k text COLLATE nocase PRIMARY KEY, v text)"
        }
        Kind::Mariadb | Kind::Mysql => "CREATE TABLE t (k VARCHAR(20) PRIMARY KEY, v TEXT)",
    });
    let started = start(&database.url(), &plain_table("t"));
    assert_fails(started, Misconfigured, "different keys for the same one");
}

fn what_a_column_cannot_hold_is_not_admitted(kind: Kind) {
    let (database, text) = (Database::new(kind), kind.text(4));
    database.sql(&match kind {
        Kind::Sqlite => "CREATE TABLE t (k TEXT PRIMARY KEY, v TEXT, flags INT) STRICT".into(),
        _ => format!("CREATE TABLE t (k {text} PRIMARY KEY, v {text}, flags SMALLINT)"),
    });
    let options = Options::default().table(Table::new("t").expiry_column(None));
    let store = &*database.store_with(&options);
    store.mark("m").unwrap();
    let one = || Value::new("1");
    let mut refusals: Vec<(&[u8], _, _)> = vec![
        (b"\xff", one(), "key: it is not UTF-8"),
        (b"a", Value::new(b"\xff"), "value: it is not UTF-8"),
        (b"a", one().with_expiry(Some(1)), "no expiry column"),
    ];
    if kind != Kind::Sqlite {
        refusals.push((b"abcde", one(), "5 characters, and the limit is 4"));
        refusals.push((b"a", Value::new("1    "), "the limit is 4"));
        refusals.push((b"a", one().with_flags(1 << 15), "the limit is 32767"));
    }
    for (key, value, cause) in refusals {
        assert_fails(store.admit(key, Some(&value)), Rejected, cause);
        let change = holdback::store::Change::Put(holdback::Key::new(key), value);
        assert_fails(write(store, &[change]), Rejected, cause);
    }
    write(store, &[put("éééé", "🍏🍏🍏🍏")]).unwrap();
    assert_eq!(database.sql("SELECT k, v FROM t"), ["éééé|🍏🍏🍏🍏"]);
}

fn each_table_has_its_own_marks(kind: Kind) {
    let database = Database::new(kind);
    let open = |name| database.store_with(&Options::default().table(Table::new(name)));
    advance(&*open("first"), (None, "1"), &[put("a", "1")]).unwrap();
    assert_eq!(open("second").mark("m").unwrap(), None);
    assert_eq!(open("first").mark("m").unwrap().unwrap(), "1");
}

fn stores_that_start_together_share_the_new_tables(kind: Kind) {
    let (database, start) = (Database::new(kind), Barrier::new(4));
    thread::scope(|scope| {
        for key in ["a", "b", "c", "d"] {
            let (database, start) = (&database, &start);
            scope.spawn(move || {
                start.wait();
                write(&*database.store(), &[put(key, "1")]).unwrap();
            });
        }
    });
    assert_eq!(database.sql("SELECT count(*) FROM holdback_kv"), ["4"]);
}
