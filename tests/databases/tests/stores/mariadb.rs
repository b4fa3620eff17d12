//! What is particular to MySQL and MariaDB.

use holdback::store::StoreErrorKind::{Misconfigured, Transient};
use holdback_stores::{Options, conformance};
use holdback_test_databases::{Database, Kind, Server};

use crate::calls::*;

#[test]
fn table_that_could_lose_or_change_data_stops_the_start() {
    let database = Database::new(Kind::Mariadb);
    database.sql(
        "CREATE TABLE myisam (k VARBINARY(20) PRIMARY KEY, v BLOB) ENGINE = MyISAM;
         CREATE TABLE padded (k BINARY(20) PRIMARY KEY, v BLOB);
         CREATE TABLE prefixed (k BLOB, v BLOB, PRIMARY KEY (k(255)));
         CREATE TABLE twice (k VARBINARY(20) PRIMARY KEY, v BLOB, UNIQUE (k(4)))",
    );
    for (table, cause) in [
        ("myisam", "ENGINE = InnoDB"),
        ("padded", "varying length"),
        ("prefixed", "only its start"),
        ("twice", "different keys for the same one"),
    ] {
        let started = start(&database.url(), &plain_table(table));
        assert_fails(started, Misconfigured, cause);
    }
}

#[test]
fn text_tables_of_other_character_sets_conform() {
    let database = Database::new(Kind::Mariadb);
    for collation in ["utf8mb4_nopad_bin", "utf8mb3_bin", "latin1_bin"] {
        database.sql(&format!(
            "CREATE TABLE {collation} (k VARCHAR(300) PRIMARY KEY, v TEXT) COLLATE {collation}"
        ));
        conformance::run(&*database.store_with(&plain_table(collation))).expect(collation);
    }
}

#[test]
fn server_that_cannot_keep_a_commit_gets_none() {
    let database = Database::on(&Server::start(Kind::Mariadb));
    database.sql("SET GLOBAL innodb_flush_log_at_trx_commit = 0");
    let started = start(&database.url(), &Options::default());
    assert_fails(started, Misconfigured, "innodb_flush_log_at_trx_commit = 1");

    database.sql("SET GLOBAL innodb_flush_log_at_trx_commit = 1");
    let store = &*database.store();
    write(store, &[put("a", "1")]).unwrap();
    database.sql("SET GLOBAL read_only = ON");
    assert_fails(write(store, &[put("a", "2")]), Transient, "read-only");
    assert_eq!(load(store, "a").unwrap(), "1");
}
