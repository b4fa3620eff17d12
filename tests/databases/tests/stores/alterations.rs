//! Tables that are altered or replaced under a running store.

use holdback::store::StoreErrorKind::{Fenced, Misconfigured, Rejected};
use holdback::{Store, Value};
use holdback_test_databases::{Database, Kind, Proxy, Server, test_on_databases, test_on_servers};

use crate::calls::*;

test_on_databases!(
    and_mysql:
    new_table_under_the_old_name_is_refused_until_the_old_is_back,
    table_that_is_dropped_and_created_again_is_refused,
    store_that_has_only_read_notices_a_new_table,
    copy_with_the_same_rows_is_followed,
    harmless_alterations_go_unnoticed,
    restore_of_both_tables_is_left_to_the_marks,
    column_that_no_longer_fits_is_refused,
    table_that_loses_its_unique_index_takes_no_write,
);
test_on_servers!(and_mysql: narrowed_column_limits_what_is_admitted, watching_costs_a_load_no_round_trip);

struct Running {
    database: Database,
    store: Box<dyn Store>,
    /// Creates a table like `t`, whose name replaces the `%`.
    create: String,
}

impl Running {
    /// A store that has written `a` and read it back, so that it has connections of both kinds.
    fn new(kind: Kind) -> Self {
        let (database, text) = (Database::new(kind), kind.text(20));
        let create = format!("CREATE TABLE % (k {text} PRIMARY KEY, v {text})");
        database.sql(&create.replace('%', "t"));
        let store = database.store_with(&plain_table("t"));
        advance(&*store, (None, "1"), &[put("a", "1")]).unwrap();
        assert_eq!(load(&*store, "a").unwrap(), "1");
        Self {
            database,
            store,
            create,
        }
    }

    /// Puts a new table in the place of `t`, which becomes `old`, and fills it with `rows`.
    fn swap(&self, rows: &str) {
        let create = self.create.replace('%', "fresh");
        self.database.sql(&format!(
            "{create}; INSERT INTO fresh {rows};
             ALTER TABLE t RENAME TO old; ALTER TABLE fresh RENAME TO t"
        ));
    }

    #[track_caller]
    fn assert_refused(&self, cause: &str) {
        // First on open connections, and then on new ones.
        for _ in 0..2 {
            assert_fails(self.store.load(b"a"), Misconfigured, cause);
            self.assert_takes_no_write(cause);
        }
    }

    #[track_caller]
    fn assert_takes_no_write(&self, cause: &str) {
        let applied = advance(&*self.store, (Some("1"), "2"), &[put("b", "2")]);
        assert_fails(applied, Misconfigured, cause);
    }

    #[track_caller]
    fn assert_goes_on(&self) {
        assert_eq!(load(&*self.store, "a").unwrap(), "1");
        advance(&*self.store, (Some("1"), "2"), &[put("b", "2")]).unwrap();
        assert_eq!(self.database.count("t"), 2);
    }
}

const NO_ROWS: &str = "SELECT * FROM t WHERE 1 = 0";

fn new_table_under_the_old_name_is_refused_until_the_old_is_back(kind: Kind) {
    for writes_first in [false, true] {
        let running = Running::new(kind);
        running.swap(NO_ROWS);
        if writes_first {
            running.assert_takes_no_write("has been replaced");
        }
        running.assert_refused("has been replaced");
        (running.database).sql("DROP TABLE t; ALTER TABLE old RENAME TO t");
        running.assert_goes_on();
    }
}

fn table_that_is_dropped_and_created_again_is_refused(kind: Kind) {
    let running = Running::new(kind);
    let create = running.create.replace('%', "t");
    running.database.sql(&format!("DROP TABLE t; {create}"));
    running.assert_refused("has been replaced");
}

fn store_that_has_only_read_notices_a_new_table(kind: Kind) {
    let running = Running::new(kind);
    let reader = running.database.store_with(&plain_table("t"));
    assert_eq!(load(&*reader, "a").unwrap(), "1");
    running.swap(NO_ROWS);
    assert_fails(reader.load(b"a"), Misconfigured, "has been replaced");
}

/// MySQL tells tables apart by the second in which they were created.
fn wait_for_a_new_second(running: &Running, kind: Kind) {
    if matches!(kind, Kind::Mariadb | Kind::Mysql) {
        let is_old = "information_schema.tables WHERE table_schema = DATABASE() \
                      AND table_name = 't' AND create_time < now() - INTERVAL 1 SECOND";
        holdback_test_databases::wait_until("the table has aged", || {
            running.database.count(is_old) == 1
        });
    }
}

/// As an online migration does it. An older copy has the same keys, and must not pass.
fn copy_with_the_same_rows_is_followed(kind: Kind) {
    let running = Running::new(kind);
    wait_for_a_new_second(&running, kind);
    running.swap("VALUES ('a', 'older')");
    running.assert_refused("has been replaced");
    running.database.sql("UPDATE t SET v = '1'");
    running.assert_goes_on();
}

fn harmless_alterations_go_unnoticed(kind: Kind) {
    let running = Running::new(kind);
    for change in ["ALTER TABLE t ADD note TEXT", "CREATE INDEX by_v ON t (v)"] {
        running.database.sql(change);
        assert_eq!(load(&*running.store, "a").unwrap(), "1");
    }
    running.assert_goes_on();
}

fn restore_of_both_tables_is_left_to_the_marks(kind: Kind) {
    let running = Running::new(kind);
    running.swap(NO_ROWS);
    (running.database).sql("UPDATE holdback_progress SET mark = '0'");
    let store = &*running.store;
    assert_fails(advance(store, (Some("1"), "2"), &[]), Fenced, "moved");
    advance(store, (Some("0"), "1"), &[put("a", "1")]).unwrap();
    running.assert_goes_on();
}

fn column_that_no_longer_fits_is_refused(kind: Kind) {
    let running = Running::new(kind);
    running.database.sql(match kind {
        Kind::Sqlite => "ALTER TABLE t DROP v; ALTER TABLE t ADD v NUMERIC",
        Kind::Postgres => "ALTER TABLE t ALTER v TYPE char(20)",
        _ => "ALTER TABLE t MODIFY v BINARY(20)",
    });
    running.assert_refused("has been altered: the value column");
}

fn table_that_loses_its_unique_index_takes_no_write(kind: Kind) {
    let running = Running::new(kind);
    running.database.sql(match kind {
        Kind::Sqlite => "ALTER TABLE t RENAME TO old; CREATE TABLE t AS SELECT * FROM old",
        Kind::Postgres => "ALTER TABLE t DROP CONSTRAINT t_pkey",
        _ => "ALTER TABLE t DROP PRIMARY KEY",
    });
    running.assert_takes_no_write("no unique index");
}

#[cfg_attr(not(feature = "services"), expect(dead_code))]
fn narrowed_column_limits_what_is_admitted(kind: Kind) {
    let running = Running::new(kind);
    running.database.sql(match kind {
        Kind::Postgres => "ALTER TABLE t ALTER v TYPE varchar(2)",
        _ => "ALTER TABLE t MODIFY v VARCHAR(2)",
    });
    // Both databases cut trailing spaces to fit, without an error.
    let cut = write(&*running.store, &[put("b", "2   ")]);
    assert_fails(cut, Rejected, "the limit is 2");
    let admitted = running.store.admit(b"b", Some(&Value::new("222")));
    assert_fails(admitted, Rejected, "the limit is 2");
    running.assert_goes_on();
}

#[cfg_attr(not(feature = "services"), expect(dead_code))]
fn watching_costs_a_load_no_round_trip(kind: Kind) {
    // Of its own, since other tests' tables could push this one out of the server's cache.
    let database = Database::on(&Server::start(kind));
    let (text, proxy) = (kind.text(20), Proxy::start(&database));
    database.sql(&format!("CREATE TABLE t (k {text} PRIMARY KEY, v TEXT)"));
    let store = &*holdback_stores::open(proxy.url(), &plain_table("t")).unwrap();
    write(store, &[put("é🍏", "1")]).unwrap();
    load(store, "first");
    let before = proxy.requests();
    for _ in 0..10 {
        assert_eq!(load(store, "é🍏").unwrap(), "1");
        assert_eq!(load(store, "é?"), None);
    }
    assert_eq!(proxy.requests() - before, 20);
}

#[test]
fn file_that_is_replaced_takes_no_commit() {
    let running = Running::new(Kind::Sqlite);
    let path = running.database.url().replace("sqlite:", "");
    let aside = format!("{path}.aside");
    std::fs::rename(&path, &aside).unwrap();
    let applied = advance(&*running.store, (Some("1"), "2"), &[put("b", "2")]);
    assert!(applied.unwrap_err().to_string().contains("has been moved"));
    running.store.load(b"a").unwrap_err();
    assert!(!std::fs::exists(&path).unwrap());

    std::fs::copy(&aside, &path).unwrap();
    running.assert_refused("has been moved");
    std::fs::rename(&aside, &path).unwrap();
    running.assert_goes_on();
}
