//! What is particular to PostgreSQL.

use holdback::store::StoreErrorKind::{Misconfigured, Rejected, Transient};
use holdback_stores::{Options, conformance};
use holdback_test_databases::{Database, Kind};

use crate::calls::*;

#[test]
fn commits_are_synchronous_whatever_the_session_was_given() {
    let database = Database::new(Kind::Postgres);
    database.sql(
        "CREATE TABLE t (k text PRIMARY KEY, v text, \
             setting text DEFAULT current_setting('synchronous_commit'))",
    );
    for given in ["off", "remote_apply"] {
        let url = format!("{}?options=-c synchronous_commit={given}", database.url());
        let store = holdback_stores::open(&url, &plain_table("t")).unwrap();
        write(&*store, &[put(given, "1")]).unwrap();
    }
    let settings = database.sql("SELECT k, setting FROM t ORDER BY k");
    assert_eq!(settings, ["off|on", "remote_apply|remote_apply"]);
}

#[test]
fn unlogged_table_stops_the_start() {
    let database = Database::new(Kind::Postgres);
    database.sql("CREATE UNLOGGED TABLE t (k text PRIMARY KEY, v text)");
    let started = start(&database.url(), &plain_table("t"));
    assert_fails(started, Misconfigured, "SET LOGGED");
}

#[test]
fn table_on_the_search_path_with_a_linguistic_collation_conforms() {
    let database = Database::new(Kind::Postgres);
    database.sql(
        "CREATE SCHEMA sales;
         CREATE TABLE sales.t (k text COLLATE \"und-x-icu\" PRIMARY KEY, v text)",
    );
    let url = format!("{}?options=-c search_path=sales", database.url());
    let store = holdback_stores::open(&url, &plain_table("t")).unwrap();
    conformance::run(&*store).unwrap();
    assert!(!(database.sql("SELECT * FROM sales.holdback_progress")).is_empty());
}

#[test]
fn deferrable_foreign_key_is_checked_at_the_commit() {
    let database = Database::new(Kind::Postgres);
    database.sql("CREATE TABLE t (k text PRIMARY KEY, v text REFERENCES t DEFERRABLE)");
    let store = &*database.store_with(&plain_table("t"));
    let chunks = [vec![put("child", "parent")], vec![put("parent", "parent")]];
    let mut batch = holdback::store::Batch::new(&[], &chunks);
    store.apply(&mut batch).unwrap();
    assert_fails(write(store, &[put("a", "nobody")]), Rejected, "23503");
    assert_eq!(database.sql("SELECT count(*) FROM t"), ["2"]);
}

#[test]
fn read_only_server_is_an_outage() {
    let database = Database::new(Kind::Postgres);
    write(&*database.store(), &[put("a", "1")]).unwrap();
    let standby = "options=-c default_transaction_read_only=on";
    let url = format!("{}?{standby}", database.url());
    let store = &*holdback_stores::open(&url, &Options::default()).unwrap();
    assert_fails(write(store, &[put("a", "2")]), Transient, "read-only");
    assert_eq!(load(store, "a").unwrap(), "1");
}

#[test]
fn key_that_the_encoding_cannot_spell_is_a_miss() {
    let database = Database::new(Kind::Postgres);
    let server = database.server();
    server
        .administer("CREATE DATABASE latin OWNER app ENCODING LATIN1 TEMPLATE template0")
        .unwrap();
    server
        .sql("latin", "CREATE TABLE t (k text PRIMARY KEY, v text)")
        .unwrap();
    let store = &*holdback_stores::open(&server.url("latin"), &plain_table("t")).unwrap();
    write(store, &[put("é", "ü")]).unwrap();
    assert_fails(write(store, &[put("🍏", "1")]), Rejected, "LATIN1");
    let found = store.load_many(&["🍏".as_bytes(), "é".as_bytes()]).unwrap();
    assert_eq!(found, [None, Some(holdback::Value::new("ü"))]);
}
