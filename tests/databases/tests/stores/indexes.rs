//! No call for a few keys reads a whole table, also one that has grown since the call was planned.

use holdback::Store;
use holdback_stores::{Options, Table};
use holdback_test_databases::{Database, Kind, test_on_servers, wait_until};

use crate::calls::*;

test_on_servers!(
    default_table_is_read_by_index,
    mapped_table_is_read_by_index
);

const ROWS: usize = 20_000;
/// Enough for PostgreSQL to settle on one plan for each statement.
const ROUNDS: usize = 8;

fn default_table_is_read_by_index(kind: Kind) {
    assert_read_by_index(
        kind,
        &Database::new(kind),
        &Options::default().table(Table::new("t")),
    );
}

fn mapped_table_is_read_by_index(kind: Kind) {
    let database = Database::new(kind);
    database.sql(match kind {
        Kind::Postgres => "CREATE TABLE t (k varchar(20) PRIMARY KEY, v text, n serial)",
        _ => "CREATE TABLE t (k VARCHAR(20) PRIMARY KEY, v TEXT, n SERIAL) COLLATE latin1_bin",
    });
    assert_read_by_index(kind, &database, &plain_table("t"));
}

fn make_every_call(store: &dyn Store) {
    for _ in 0..ROUNDS {
        write(store, &[put("a", "1")]).unwrap();
        write(store, &[put("a", "2"), put("b", "2"), put("c", "2")]).unwrap();
        store.load(b"a").unwrap();
        store.load_many(&[b"a", b"b", b"c"]).unwrap();
        assert_eq!(store.scan(b"", Some(b"a"), 2).unwrap().len(), 2);
        store.sweep(100, 10).unwrap();
        write(store, &[delete("a")]).unwrap();
        write(store, &[delete("b"), delete("c")]).unwrap();
    }
}

fn assert_read_by_index(kind: Kind, database: &Database, options: &Options) {
    let (fill, counts) = match kind {
        Kind::Postgres => (
            format!("SELECT ('k' || n)::bytea, '' FROM generate_series(1, {ROWS}) AS n"),
            "SELECT n_tup_del, seq_tup_read + idx_tup_fetch FROM pg_stat_user_tables \
             WHERE relname = 't'",
        ),
        _ => {
            database.sql("SET GLOBAL userstat = ON");
            (
                format!("SELECT concat('k', seq), '' FROM seq_1_to_{ROWS}"),
                "SELECT rows_changed, rows_read FROM information_schema.table_statistics \
                 WHERE table_schema = DATABASE() AND table_name = 't'",
            )
        }
    };
    let store = database.store_with(options);
    make_every_call(&*store);
    database.sql(&format!("INSERT INTO t (k, v) {fill}"));
    make_every_call(&*store);
    drop(store);
    if kind == Kind::Postgres {
        // A connection reports its counts at the latest as it ends.
        let open = "SELECT pid FROM pg_stat_activity \
                    WHERE datname = current_database() AND usename = 'app'";
        wait_until("the connections end", || database.sql(open).is_empty());
    }
    let counts = database.sql(counts).remove(0);
    let counts: Vec<usize> = counts.split('|').map(|n| n.parse().unwrap()).collect();
    assert!(counts[0] >= 6 * ROUNDS, "the counts are incomplete");
    assert!(counts[1] < ROWS, "{} rows were read", counts[1]);
}
