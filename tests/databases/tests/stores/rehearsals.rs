//! Rehearsals, in which the database rejects single steps and nothing commits.

use holdback::Store;
use holdback::store::StoreErrorKind::{self, Rejected, Transient};
use holdback::store::{Batch, Change};
use holdback_test_databases::{Database, Kind, test_on_databases};

use crate::calls::*;

test_on_databases!(
    and_mysql:
    rejection_undoes_its_own_step_and_no_other,
    wrong_statement_is_rejected_and_the_rehearsal_goes_on,
);

/// A store whose values refer to its keys.
fn tree(kind: Kind, deferral: &str) -> (Database, Box<dyn Store>) {
    let (database, text) = (Database::new(kind), kind.text(20));
    database.sql(&format!(
        "CREATE TABLE t (k {text} PRIMARY KEY, v {text}, \
             FOREIGN KEY (v) REFERENCES t (k) {deferral});
         INSERT INTO t VALUES ('root', NULL)"
    ));
    let store = database.store_with(&plain_table("t"));
    (database, store)
}

/// Each change of a step is a chunk of its own, and each step has the failure that it should give.
type Step<'a> = (&'a [Change], Option<StoreErrorKind>);

/// Gives whether the store stood by its rehearsal.
#[track_caller]
fn rehearse(store: &dyn Store, steps: &[Step<'_>]) -> bool {
    let result = store.rehearse(&mut |rehearsal| {
        for (changes, wanted) in steps {
            let chunks: Vec<_> = changes.iter().map(|change| vec![change.clone()]).collect();
            let error = rehearsal.apply(&mut Batch::new(&[], &chunks)).err();
            let found = error.as_ref().map(|error| error.kind());
            assert_eq!(found, *wanted, "{changes:?}: {error:?}");
        }
        Ok(())
    });
    result.transpose().unwrap().is_some()
}

fn rejection_undoes_its_own_step_and_no_other(kind: Kind) {
    let (database, store) = tree(kind, "");
    let steps: [Step<'_>; 7] = [
        (&[put("first", "nobody")], Some(Rejected)),
        (&[put("a", "root")], None),
        (&[put("b", "a"), put("orphan", "nobody")], Some(Rejected)),
        (&[put("c", "b")], Some(Rejected)),
        (&[put("c", "a")], None),
        (&[delete("a")], Some(Rejected)),
        (&[delete("c"), delete("a")], None),
    ];
    // The second time is on a connection that has rehearsed before.
    assert!(rehearse(&*store, &steps) && rehearse(&*store, &steps[..5]));
    write(&*store, &[put("z", "root")]).unwrap();
    assert_eq!(database.sql("SELECT k FROM t ORDER BY k"), ["root", "z"]);
}

fn wrong_statement_is_rejected_and_the_rehearsal_goes_on(kind: Kind) {
    let (database, store) = tree(kind, "");
    let steps: [Step<'_>; 4] = [
        (&[sql("INSERT INTO t VALUES ('a', 'root')", [])], None),
        (&[sql("INSERT INTO t VALEUS (1)", [])], Some(Rejected)),
        (&[sql("UPDATE t SET colour = 1", [])], Some(Rejected)),
        (&[put("b", "a")], None),
    ];
    assert!(rehearse(&*store, &steps));
    assert_eq!(database.count("t"), 1);
}

fn deferred_constraint_is_checked_at_the_end_of_each_step(kind: Kind) {
    let (database, store) = tree(kind, "DEFERRABLE INITIALLY DEFERRED");
    let steps: [Step<'_>; 6] = [
        (&[put("b", "a"), put("a", "root")], None),
        (&[put("d", "c")], Some(Rejected)),
        (&[put("d", "c"), put("c", "b")], None),
        (&[put("f", "e"), put("e", "d")], None),
        (&[delete("e")], Some(Rejected)),
        (&[delete("e"), delete("f")], None),
    ];
    assert!(rehearse(&*store, &steps));
    assert_eq!(database.count("t"), 1);
}

#[test]
fn sqlite_checks_deferred_constraints_at_the_end_of_each_step() {
    deferred_constraint_is_checked_at_the_end_of_each_step(Kind::Sqlite);
}

#[cfg(feature = "services")]
#[test]
fn postgres_checks_deferred_constraints_at_the_end_of_each_step() {
    deferred_constraint_is_checked_at_the_end_of_each_step(Kind::Postgres);
}

#[test]
fn orphan_that_sqlite_held_before_is_blamed_on_no_step() {
    let (database, store) = tree(Kind::Sqlite, "");
    database.sql("PRAGMA foreign_keys = OFF; INSERT INTO t VALUES ('old', 'nobody')");
    let steps: [Step<'_>; 2] = [
        (&[put("a", "root")], None),
        (&[put("b", "nobody")], Some(Rejected)),
    ];
    assert!(rehearse(&*store, &steps));
}

#[test]
fn rejection_that_ends_the_transaction_voids_the_rehearsal_and_commits_nothing() {
    let (database, store) = tree(Kind::Sqlite, "");
    database.sql(
        "CREATE TRIGGER guard BEFORE INSERT ON t WHEN new.k = 'bad' \
         BEGIN SELECT RAISE(ROLLBACK, 'sold out'); END",
    );
    let steps: [Step<'_>; 3] = [
        (&[put("a", "root")], None),
        (&[put("bad", "root")], Some(Transient)),
        (&[put("b", "root")], Some(Transient)),
    ];
    assert!(!rehearse(&*store, &steps));
    write(&*store, &[put("z", "root")]).unwrap();
    assert_eq!(database.sql("SELECT k FROM t ORDER BY k"), ["root", "z"]);
}

/// Such an error can also mean that a statement was prepared too long ago, which is transient.
#[cfg(feature = "services")]
#[test]
fn statement_that_postgres_has_just_rejected_is_rejected_in_a_rehearsal_too() {
    let (_database, store) = tree(Kind::Postgres, "");
    let wrong = [sql("SELECT $1::text::regclass", ["nowhere".into()])];
    assert_fails(write(&*store, &wrong), Rejected, "nowhere");
    assert!(rehearse(&*store, &[(&wrong, Some(Rejected))]));
}
