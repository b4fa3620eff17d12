//! Tables that work, but not as their user may expect.

use holdback_stores::{Options, Table};
use holdback_test_databases::{Database, Kind, test_on_databases};

use crate::calls::*;

test_on_databases!(
    and_mysql:
    table_that_can_take_no_new_key_is_warned_of,
    expiry_in_another_unit_is_warned_of,
);

fn table_that_can_take_no_new_key_is_warned_of(kind: Kind) {
    let (database, text) = (Database::new(kind), kind.text(20));
    let id = match kind {
        Kind::Sqlite => "INTEGER NOT NULL PRIMARY KEY",
        Kind::Postgres => "integer GENERATED ALWAYS AS IDENTITY",
        _ => "SERIAL",
    };
    database.sql(&format!(
        "CREATE TABLE t (id {id}, k {text} NOT NULL UNIQUE, v {text} NOT NULL, note TEXT, \
             visits INTEGER NOT NULL DEFAULT 0, age INTEGER NOT NULL, \
             months INTEGER GENERATED ALWAYS AS (age * 12) STORED);
         INSERT INTO t (k, v, age) VALUES ('a', 'old', 30)"
    ));
    let log = log_of(|| write(&*database.store_with(&plain_table("t")), &[put("a", "1")]).unwrap());
    let [warning] = log.lines().collect::<Vec<_>>()[..] else {
        panic!("{log}");
    };
    assert!(warning.contains("no new key") && warning.contains("age"));
    assert_eq!(database.sql("SELECT v FROM t"), ["1"]);
}

fn expiry_in_another_unit_is_warned_of(kind: Kind) {
    let (database, text) = (Database::new(kind), kind.text(20));
    database.sql(&format!(
        "CREATE TABLE t (k {text} PRIMARY KEY, v TEXT, until BIGINT);
         INSERT INTO t VALUES ('a', '', NULL), ('b', '', -1), ('c', '', 1800000000),
             ('d', '', 253402300799), ('e', '', 9223372036854775807)"
    ));
    let table = Table::new("t").flags_column(None);
    let options = Options::default().table(table.expiry_column(Some("until")));
    let warnings = || log_of(|| start(&database.url(), &options).unwrap());
    assert_eq!(warnings(), "");
    for (expiry, unit) in [(1_800_000_000_000_i64, "milliseconds"), (3600, "duration")] {
        database.sql(&format!("UPDATE t SET until = {expiry} WHERE k = 'c'"));
        let log = warnings();
        assert!(log.contains("until") && log.contains(unit), "{log}");
    }
}
