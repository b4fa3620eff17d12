//! What only PostgreSQL's tables have: partitions, children, rules and row security.

use holdback::Store;
use holdback::store::Change;
use holdback::store::StoreErrorKind::{Misconfigured, Rejected};
use holdback_stores::{Options, Table, conformance};
use holdback_test_databases::{Database, Kind, PASSWORD, Pooler, Server};

use crate::calls::*;

const PLAIN: &str = "CREATE TABLE t (k text PRIMARY KEY, v varchar(20))";
const PARTITIONED: &str = "
    CREATE TABLE t (k text PRIMARY KEY, v varchar(20)) PARTITION BY RANGE (k);
    CREATE TABLE low PARTITION OF t FOR VALUES FROM (MINVALUE) TO ('m');
    CREATE TABLE high PARTITION OF t DEFAULT PARTITION BY HASH (k)";
const UNLOGGED_PARTITION: &str =
    "CREATE UNLOGGED TABLE leaf PARTITION OF high FOR VALUES WITH (MODULUS 1, REMAINDER 0)";

/// A store that has written and loaded `a` in the table that `create` makes, and has marks.
fn running(create: &str) -> (Database, Box<dyn Store>) {
    let database = Database::new(Kind::Postgres);
    database.sql(create);
    let store = database.store_with(&plain_table("t"));
    advance(&*store, (None, "1"), &[put("a", "1")]).unwrap();
    assert_eq!(load(&*store, "a").unwrap(), "1");
    (database, store)
}

fn trigger(event: &str, table: &str, body: &str) -> String {
    format!(
        "CREATE OR REPLACE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {body}; END $$;
         CREATE OR REPLACE TRIGGER f {event} ON {table} FOR EACH ROW EXECUTE FUNCTION f()"
    )
}

#[test]
fn part_that_is_not_durable_stops_the_start() {
    let child = "CREATE TABLE child () INHERITS (t)";
    for (create, cause) in [
        (
            format!("{PARTITIONED}; {UNLOGGED_PARTITION}"),
            "ALTER TABLE leaf SET LOGGED",
        ),
        (
            format!("{PLAIN}; {child}; CREATE UNLOGGED TABLE leaf () INHERITS (child)"),
            "ALTER TABLE leaf SET LOGGED",
        ),
        (
            format!(
                "{PLAIN}; RESET ROLE; CREATE FOREIGN DATA WRAPPER w;
                 CREATE SERVER s FOREIGN DATA WRAPPER w;
                 CREATE FOREIGN TABLE far () INHERITS (t) SERVER s"
            ),
            "foreign",
        ),
        (
            format!(
                "{PLAIN}; CREATE TABLE holdback_progress (data_table text, name text, mark text,
                     PRIMARY KEY (data_table, name)) PARTITION BY LIST (data_table);
                 CREATE UNLOGGED TABLE marks PARTITION OF holdback_progress DEFAULT"
            ),
            "ALTER TABLE marks SET LOGGED",
        ),
    ] {
        let database = Database::new(Kind::Postgres);
        database.sql(&create);
        let started = start(&database.url(), &plain_table("t"));
        assert_fails(started, Misconfigured, cause);
    }
}

#[test]
fn unlogged_partition_that_comes_later_stops_writes_but_not_a_restart() {
    let (database, store) = running(PARTITIONED);
    database.sql(UNLOGGED_PARTITION);
    assert_fails(write(&*store, &[put("z", "1")]), Misconfigured, "leaf");
    write(&*database.store_with(&plain_table("t")), &[put("b", "2")]).unwrap();
    database.sql("ALTER TABLE leaf SET LOGGED");
    write(&*store, &[put("z", "1")]).unwrap();
    assert_eq!(database.count("t"), 3);
}

#[test]
fn table_that_is_made_unlogged_takes_no_write() {
    let (database, store) = running(PLAIN);
    database.sql("ALTER TABLE t SET UNLOGGED");
    assert_fails(
        write(&*store, &[put("b", "2")]),
        Misconfigured,
        "SET LOGGED",
    );
}

#[test]
fn partitioned_table_and_tables_with_children_or_rules_conform() {
    let wide = "CREATE TABLE t (k text PRIMARY KEY, v text, note text)";
    for create in [
        "CREATE TABLE t (k text PRIMARY KEY, v text) PARTITION BY HASH (k);
         CREATE TABLE p0 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE p1 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 1)"
            .into(),
        format!(
            "{wide}; CREATE TABLE child (PRIMARY KEY (k)) INHERITS (t); {}",
            trigger(
                "BEFORE INSERT",
                "t",
                "INSERT INTO child SELECT new.*; RETURN NULL"
            )
        ),
        format!(
            "{wide}; CREATE TABLE audit (k text);
             CREATE RULE r AS ON UPDATE TO t DO ALSO INSERT INTO audit VALUES (new.k)"
        ),
    ] {
        let database = Database::new(Kind::Postgres);
        database.sql(&create);
        conformance::run(&*database.store_with(&plain_table("t"))).unwrap();
    }
}

#[test]
fn row_that_a_trigger_sends_to_a_child_is_stored_once() {
    let (database, store) = running(PLAIN);
    let route = "INSERT INTO child SELECT new.*; RETURN NULL";
    database.sql("CREATE TABLE child () INHERITS (t)");
    database.sql(&trigger("BEFORE INSERT", "t", route));
    for value in ["1", "2"] {
        write(&*store, &[put("b", value)]).unwrap();
        write(&*store, &[put("c", value), put("a", value)]).unwrap();
    }
    let rows = database.sql("SELECT tableoid::regclass, * FROM t ORDER BY k");
    assert_eq!(rows, ["t|a|2", "child|b|2", "child|c|2"]);
}

#[test]
fn update_that_is_skipped_as_needless_is_no_failure() {
    let (database, store) = running("CREATE TABLE t (k text PRIMARY KEY, v text, note text)");
    database.sql(
        "CREATE TRIGGER f BEFORE UPDATE ON t FOR EACH ROW
         EXECUTE FUNCTION suppress_redundant_updates_trigger()",
    );
    write(&*store, &[put("a", "1"), put("b", "2")]).unwrap();
    assert_eq!(database.count("t"), 2);
}

#[test]
fn delete_that_does_not_last_is_rejected() {
    let without_deletes = "
        ALTER TABLE t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
        CREATE POLICY reads ON t FOR SELECT USING (true)";
    let bring_back = "INSERT INTO t SELECT old.*; RETURN NULL";
    for (create, hindrance) in [
        (PLAIN, without_deletes),
        (PLAIN, "CREATE RULE r AS ON DELETE TO t DO INSTEAD NOTHING"),
        (PLAIN, &trigger("AFTER DELETE", "t", bring_back)),
        (PARTITIONED, &trigger("BEFORE DELETE", "low", "RETURN NULL")),
    ] {
        let (database, store) = running(create);
        database.sql(hindrance);
        assert_fails(write(&*store, &[delete("a")]), Rejected, "kept the row");
        assert_fails(write(&*store, &[Change::Clear]), Rejected, "a clear");
        write(&*store, &[delete("absent")]).unwrap();
    }
}

#[test]
fn row_that_a_policy_or_a_trigger_refuses_is_rejected_whatever_the_code() {
    let (database, store) = running(PLAIN);
    database.sql(
        "ALTER TABLE t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
         CREATE POLICY p ON t USING (true) WITH CHECK (v <> 'barred')",
    );
    assert_fails(write(&*store, &[put("b", "barred")]), Rejected, "42501");
    let raise = "IF new.v <> '1' THEN RAISE 'no' USING ERRCODE = new.v; END IF; RETURN new";
    database.sql(&trigger("BEFORE INSERT", "t", raise));
    for code in ["P0002", "U1234", "42501", "55000"] {
        assert_fails(write(&*store, &[put("b", code)]), Rejected, code);
    }
    database.sql(
        "DROP TRIGGER f ON t;
         CREATE CONSTRAINT TRIGGER f AFTER INSERT ON t DEFERRABLE FOR EACH ROW EXECUTE FUNCTION f()",
    );
    assert_fails(write(&*store, &[put("b", "P0002")]), Rejected, "P0002");
    write(&*store, &[put("b", "1")]).unwrap();
}

#[test]
fn trigger_that_lacks_a_right_needs_an_operator() {
    let (database, store) = running(PLAIN);
    let audit = trigger(
        "AFTER INSERT",
        "t",
        "INSERT INTO audit VALUES (1); RETURN new",
    );
    database.sql(&format!("{audit}; RESET ROLE; CREATE TABLE audit (n int)"));
    assert_fails(write(&*store, &[put("b", "2")]), Misconfigured, "audit");
}

#[test]
fn rights_to_single_columns_are_enough_for_puts() {
    let database = Database::on(&Server::start(Kind::Postgres));
    let create = format!("CREATE USER clerk PASSWORD '{PASSWORD}'");
    database.server().administer(&create).unwrap();
    database.sql("CREATE TABLE t (k text PRIMARY KEY, v text, private text)");
    start(&database.url(), &plain_table("t")).unwrap();
    database.sql(
        "GRANT SELECT (k, v), INSERT (k, v), UPDATE (v) ON t TO clerk;
         GRANT ALL ON holdback_progress TO clerk",
    );
    let url = database.url().replace("//app", "//clerk");
    let store = &*holdback_stores::open(&url, &plain_table("t")).unwrap();
    for value in ["1", "2"] {
        write(store, &[put("a", value)]).unwrap();
        assert_eq!(load(store, "a").unwrap(), value);
    }
}

#[test]
fn rewrite_that_keeps_the_rows_is_followed_and_a_truncation_is_refused() {
    let (database, store) = running(PLAIN);
    for harmless in [
        "VACUUM FULL t",
        "ALTER TABLE t ALTER v TYPE varchar(30)",
        "ALTER TABLE t ALTER v TYPE varchar(30) COLLATE \"C\"",
        "ALTER TABLE t ALTER v TYPE bytea USING v::bytea",
    ] {
        database.sql(harmless);
        assert_eq!(load(&*store, "a").unwrap(), "1", "{harmless}");
        write(&*store, &[put("a", "1")]).unwrap();
    }
    database.sql("TRUNCATE t");
    assert_fails(store.load(b"a"), Misconfigured, "emptied");
}

#[test]
fn updates_go_on_when_a_partitioned_table_gains_a_required_column_or_narrows_one() {
    let (database, store) = running(PARTITIONED);
    database.sql("ALTER TABLE t ADD n int NOT NULL DEFAULT 0; ALTER TABLE t ALTER n DROP DEFAULT");
    write(&*store, &[put("a", "2")]).unwrap();
    database.sql("ALTER TABLE t ALTER v TYPE varchar(2)");
    assert_fails(
        write(&*store, &[put("a", "3  ")]),
        Rejected,
        "the limit is 2",
    );
}

#[test]
fn changed_table_is_noticed_through_a_pooler_and_leaves_nothing_in_its_sessions() {
    let database = Database::new(Kind::Postgres);
    let pooler = Pooler::start(&database, &["default_pool_size = 1"]);
    let options = Options::default().table(Table::new("it's a \\ \"table\""));
    let table = "\"it's a \\ \"\"table\"\"\"";
    let store = &*holdback_stores::open(&pooler.url(), &options).unwrap();
    write(store, &[put("a", "1")]).unwrap();
    database.sql(&format!(
        "ALTER TABLE {table} RENAME TO old; CREATE TABLE {table} (LIKE old INCLUDING ALL)"
    ));
    assert_fails(store.load(b"a"), Misconfigured, "has been replaced");
    assert_fails(
        write(store, &[put("b", "2")]),
        Misconfigured,
        "has been replaced",
    );
    database.sql(&format!(
        "DROP TABLE {table}; ALTER TABLE old RENAME TO {table}; CREATE TYPE digit AS ENUM ('1');
         ALTER TABLE {table} ALTER v TYPE digit USING '1'"
    ));
    assert_fails(store.load(b"a"), Misconfigured, "has the type digit");
    let prepared = pooler.sql("SELECT count(*) FROM pg_prepared_statements");
    assert_eq!(prepared, ["0"]);
}
