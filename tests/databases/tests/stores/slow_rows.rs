//! The timeout holds for each statement, so work that cannot be cut gets through slow rows.

use std::time::Duration;

use holdback::store::StoreErrorKind::{Rejected, Transient};
use holdback::store::{Batch, Change};
use holdback::{Store, StoreError};
use holdback_stores::Options;
use holdback_test_databases::{Database, Kind, test_on_servers, wait_until};

use crate::calls::*;

test_on_servers!(
    batch_of_quick_chunks_may_outlast_the_timeout,
    timeout_is_never_a_rejection,
    clear_of_slow_rows_gets_through,
);

const TIMEOUT: Duration = Duration::from_millis(500);
const ROW: Duration = Duration::from_millis(10);
/// Together they take three timeouts.
const ROWS: usize = 150;

fn impatient(database: &Database) -> Box<dyn Store> {
    database.store_with(&Options::default().timeout(TIMEOUT))
}

fn puts() -> Vec<Change> {
    (0..ROWS).map(|n| put(format!("{n}"), "1")).collect()
}

fn small_chunks() -> Vec<Vec<Change>> {
    puts().chunks(3).map(Vec::from).collect()
}

fn rehearse(store: &dyn Store, chunks: &[Vec<Change>]) -> Result<(), StoreError> {
    let result = store.rehearse(&mut |rehearsal| rehearsal.apply(&mut Batch::new(&[], chunks)));
    result.unwrap()
}

fn batch_of_quick_chunks_may_outlast_the_timeout(kind: Kind) {
    let database = Database::new(kind);
    database.slow_down("INSERT", ROW);
    let (store, chunks) = (impatient(&database), small_chunks());
    // With a short time limit, any call can fail on a loaded machine.
    wait_until("it is rehearsed", || rehearse(&*store, &chunks).is_ok());
    wait_until("it commits", || {
        store.apply(&mut Batch::new(&[], &chunks)).is_ok()
    });
    assert_eq!(database.count("holdback_kv"), ROWS);
}

fn timeout_is_never_a_rejection(kind: Kind) {
    let database = Database::new(kind);
    database.slow_down("INSERT", TIMEOUT * 2);
    let store = &*impatient(&database);
    let statement = sql("INSERT INTO holdback_kv (k, v) VALUES ('b', '1')", []);
    for change in [put("a", "1"), statement] {
        let chunks = [vec![change]];
        assert_fails(write(store, &chunks[0]), Transient, "holdback_kv");
        assert_fails(rehearse(store, &chunks), Transient, "holdback_kv");
    }
    assert_eq!(database.count("holdback_kv"), 0);
}

fn clear_of_slow_rows_gets_through(kind: Kind) {
    let database = Database::new(kind);
    database.slow_down("DELETE", ROW);
    write(&*database.store(), &puts()).unwrap();
    let store = &*impatient(&database);
    assert!((0..12).any(|_| write(store, &[Change::Clear]).is_ok()));
    assert_eq!(database.count("holdback_kv"), 0);
}

#[test]
fn deferred_checks_that_outlast_the_timeout_come_to_their_verdict() {
    let database = Database::new(Kind::Postgres);
    database.store().mark("m").unwrap();
    database.sql(&format!(
        "CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             PERFORM pg_sleep({});
             IF new.k = '{}' THEN RAISE 'sold out'; END IF;
             RETURN NULL;
         END $$;
         CREATE CONSTRAINT TRIGGER audit AFTER INSERT ON holdback_kv INITIALLY DEFERRED
         FOR EACH ROW EXECUTE FUNCTION audit()",
        ROW.as_secs_f64() / 2.0,
        ROWS - 1,
    ));
    let chunks = small_chunks();
    let is_rejected = |result: Result<(), StoreError>| result.unwrap_err().kind() == Rejected;
    let store = impatient(&database);
    assert!((0..8).any(|_| is_rejected(rehearse(&*store, &chunks))));
    let store = impatient(&database);
    assert!((0..8).any(|_| is_rejected(store.apply(&mut Batch::new(&[], &chunks)))));
}
