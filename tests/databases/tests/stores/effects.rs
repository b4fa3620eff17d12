//! Databases that skip a write and report success, or that refuse one with a code of their own.

use holdback::Store;
use holdback::store::StoreErrorKind::{Misconfigured, Rejected};
use holdback::store::{Batch, Change};
use holdback_test_databases::{Database, Kind, test_on_databases};

use crate::calls::*;

test_on_databases!(
    and_mysql:
    put_that_a_trigger_diverts_is_rejected,
    trigger_that_is_added_under_a_running_store_is_not_trusted,
    trigger_that_edits_a_value_is_no_failure,
    unclear_error_for_one_value_is_a_rejection,
    unclear_error_in_a_rehearsal_undoes_one_step,
    trigger_that_lacks_its_table_needs_an_operator,
);

fn with_table(kind: Kind) -> (Database, Box<dyn Store>) {
    let (database, text) = (Database::new(kind), kind.text(20));
    database.sql(&format!("CREATE TABLE t (k {text} PRIMARY KEY, v {text})"));
    let store = database.store_with(&plain_table("t"));
    (database, store)
}

fn postgres_trigger(event: &str, body: &str) -> String {
    format!(
        "CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {body}; END $$;
         CREATE TRIGGER f {event} ON t FOR EACH ROW EXECUTE FUNCTION f()"
    )
}

/// Keeps the value `lost` from its key.
fn diverting_trigger(kind: Kind) -> String {
    match kind {
        Kind::Sqlite => "CREATE TRIGGER f BEFORE INSERT ON t WHEN new.v = 'lost'
                         BEGIN SELECT RAISE(IGNORE); END"
            .into(),
        Kind::Postgres => postgres_trigger(
            "BEFORE INSERT",
            "IF new.v = 'lost' THEN RETURN NULL; END IF; RETURN new",
        ),
        _ => "CREATE TRIGGER f BEFORE INSERT ON t FOR EACH ROW
              SET new.k = if(new.v = 'lost', 'elsewhere', new.k)"
            .into(),
    }
}

fn put_that_a_trigger_diverts_is_rejected(kind: Kind) {
    let (database, store) = with_table(kind);
    database.sql(&diverting_trigger(kind));
    let store = &*store;
    let chunks = [vec![put("a", "1")], vec![put("b", "lost"), put("c", "3")]];
    for chunks in [&chunks[..], &chunks[1..]] {
        let applied = store.apply(&mut Batch::new(&[], chunks));
        assert_fails(
            applied,
            Rejected,
            "did not store the value for the key \"b\"",
        );
    }
    write(store, &[put("c", "3"), delete("absent")]).unwrap();
    assert_eq!(database.sql("SELECT k FROM t"), ["c"]);
}

fn trigger_that_is_added_under_a_running_store_is_not_trusted(kind: Kind) {
    let (database, store) = with_table(kind);
    write(&*store, &[put("a", "1")]).unwrap();
    database.sql(&diverting_trigger(kind));
    assert_fails(
        write(&*store, &[put("b", "lost")]),
        Rejected,
        "did not store",
    );
}

fn trigger_that_edits_a_value_is_no_failure(kind: Kind) {
    let (database, store) = with_table(kind);
    database.sql(&match kind {
        Kind::Sqlite => "CREATE TRIGGER f AFTER INSERT ON t
                         BEGIN UPDATE t SET v = upper(v) WHERE k = new.k; END"
            .into(),
        Kind::Postgres => postgres_trigger("BEFORE INSERT", "new.v = upper(new.v); RETURN new"),
        _ => "CREATE TRIGGER f BEFORE INSERT ON t FOR EACH ROW SET new.v = upper(new.v)".into(),
    });
    write(&*store, &[put("a", "x"), delete("absent")]).unwrap();
    assert_eq!(load(&*store, "a").unwrap(), "X");
}

/// MySQL's triggers cannot do this.
fn assert_kept_row_is_rejected(kind: Kind, trigger: &str) {
    let (database, store) = with_table(kind);
    write(&*store, &[put("kept", "1"), put("other", "2")]).unwrap();
    database.sql(trigger);
    let deletes = [delete("other"), delete("kept")];
    assert_fails(write(&*store, &deletes), Rejected, "kept the row");
    assert_fails(
        write(&*store, &[Change::Clear]),
        Rejected,
        "through a clear",
    );
    write(&*store, &[delete("other"), delete("absent")]).unwrap();
    assert_eq!(database.sql("SELECT k FROM t"), ["kept"]);
}

#[test]
fn delete_that_sqlite_skips_is_rejected() {
    let trigger =
        "CREATE TRIGGER f BEFORE DELETE ON t WHEN old.k = 'kept' BEGIN SELECT RAISE(IGNORE); END";
    assert_kept_row_is_rejected(Kind::Sqlite, trigger);
}

#[cfg(feature = "services")]
#[test]
fn delete_that_postgres_skips_is_rejected() {
    let body = "IF old.k = 'kept' THEN RETURN NULL; END IF; RETURN old";
    assert_kept_row_is_rejected(Kind::Postgres, &postgres_trigger("BEFORE DELETE", body));
}

#[test]
fn conflict_clause_neither_skips_a_put_nor_deletes_another_key() {
    for clause in ["IGNORE", "/* or else */ replace"] {
        let database = Database::new(Kind::Sqlite);
        database.sql(&format!(
            "CREATE TABLE t (k TEXT PRIMARY KEY, v TEXT UNIQUE ON CONFLICT {clause})"
        ));
        let store = &*database.store_with(&plain_table("t"));
        write(store, &[put("a", "1"), put("b", "2")]).unwrap();
        for key in ["b", "new"] {
            assert_fails(write(store, &[put(key, "1")]), Rejected, "table t");
        }
        assert_eq!(database.sql("SELECT * FROM t ORDER BY k"), ["a|1", "b|2"]);
    }
}

/// A table that fails the value `bad`, with a code that does not say who is to blame.
fn with_unclear_error(kind: Kind) -> (Database, Box<dyn Store>) {
    let (database, store) = with_table(kind);
    database.sql(&match kind {
        Kind::Sqlite => "CREATE INDEX named ON t (json_extract(v, '$.name'))".into(),
        Kind::Postgres => postgres_trigger(
            "BEFORE INSERT",
            "IF new.v = 'bad' THEN RAISE 'malformed' USING ERRCODE = 'P0002'; END IF; RETURN new",
        ),
        _ => "DELIMITER //
              CREATE TRIGGER f BEFORE INSERT ON t FOR EACH ROW IF new.v = 'bad' THEN
                  SIGNAL SQLSTATE 'U0001' SET MYSQL_ERRNO = 30001, MESSAGE_TEXT = 'malformed';
              END IF"
            .into(),
    });
    (database, store)
}

fn unclear_error_for_one_value_is_a_rejection(kind: Kind) {
    let (database, store) = with_unclear_error(kind);
    let chunks = [vec![put("a", "1")], vec![put("b", "bad")]];
    for chunks in [&chunks[..], &chunks[1..]] {
        let applied = store.apply(&mut Batch::new(&[], chunks));
        assert_fails(applied, Rejected, "malformed");
    }
    write(&*store, &[put("c", "3")]).unwrap();
    assert_eq!(database.sql("SELECT k FROM t"), ["c"]);
}

fn unclear_error_in_a_rehearsal_undoes_one_step(kind: Kind) {
    let (_database, store) = with_unclear_error(kind);
    let rehearsed = store.rehearse(&mut |rehearsal| {
        let mut step = |change| rehearsal.apply(&mut Batch::new(&[], &[vec![change]]));
        step(put("a", "1"))?;
        assert_fails(step(put("b", "bad")), Rejected, "malformed");
        let again = sql("INSERT INTO t VALUES ('a', '2')", []);
        assert_fails(step(again), Rejected, "table t");
        step(put("c", "3"))
    });
    rehearsed.unwrap().unwrap();
}

fn trigger_that_lacks_its_table_needs_an_operator(kind: Kind) {
    let (database, store) = with_table(kind);
    let (trigger, insert) = (
        "CREATE TRIGGER f AFTER INSERT ON t",
        "INSERT INTO audit VALUES (1)",
    );
    database.sql(&match kind {
        Kind::Sqlite => format!("{trigger} BEGIN {insert}; END"),
        Kind::Postgres => postgres_trigger("AFTER INSERT", &format!("{insert}; RETURN new")),
        _ => format!("{trigger} FOR EACH ROW {insert}"),
    });
    assert_fails(write(&*store, &[put("a", "1")]), Misconfigured, "audit");
    database.sql("CREATE TABLE audit (n INTEGER)");
    write(&*store, &[put("a", "1")]).unwrap();
}
