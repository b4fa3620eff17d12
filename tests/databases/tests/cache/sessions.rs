//! Sessions that buffer SQL, and the query results that they affect.

use std::path::Path;
use std::time::Duration;

use holdback::{Builder, Cache, Error, Merge, OnMiss, Sql, Value};
use holdback_test_databases::{Database, Kind, PATIENCE, test_on_databases};

test_on_databases!(
    and_mysql:
    miss_after_a_restart_checkpoints_first,
    miss_after_a_restart_lays_edits_over_the_result,
    sessions_share_a_transaction_with_foreign_keys_intact,
    rejected_statement_sets_its_whole_session_aside,
);

fn shop(kind: Kind) -> (Database, tempfile::TempDir) {
    let database = Database::new(kind);
    database.sql(
        "CREATE TABLE orders (id INTEGER PRIMARY KEY);
         CREATE TABLE parts (of_order INTEGER, FOREIGN KEY (of_order) REFERENCES orders (id))",
    );
    (database, tempfile::tempdir().unwrap())
}

/// A cache that checkpoints only when something asks for it.
fn builder(folder: &Path) -> Builder {
    crate::builder(folder).max_delay(Duration::from_secs(3600))
}

fn order(cache: &Cache, id: i64) {
    let ordered = cache.session(|session| {
        session.execute(Sql::new("INSERT INTO orders VALUES ($1)").bind(id))?;
        session.execute(Sql::new("INSERT INTO parts VALUES ($1), ($1)").bind(id))?;
        session.merge_derived("count", Merge::add(1))
    });
    ordered.unwrap();
}

fn count(database: &Database, table: &str) -> String {
    database
        .sql(&format!("SELECT count(*) FROM {table}"))
        .concat()
}

/// Leaves two orders in the database and three in the journal, and gives the count that the query
/// of a miss then finds in the database.
fn count_seen_after_a_restart(kind: Kind, on_miss: OnMiss) -> String {
    let (database, folder) = shop(kind);
    // Recovered sessions are sent at once, unless they wait for a consistency point.
    let open = || {
        let builder = builder(folder.path()).consistency_points(on_miss == OnMiss::Overlay);
        builder.open(database.store()).unwrap()
    };
    let cache = open();
    (1..=2).for_each(|id| order(&cache, id));
    cache.consistency_point().unwrap();
    cache.checkpoint(PATIENCE).unwrap();
    (3..=5).for_each(|id| order(&cache, id));
    drop(cache);

    let (cache, mut seen) = (open(), Vec::new());
    let mut query = || {
        let answer = cache.query("count", on_miss, || {
            seen.push(count(&database, "orders"));
            Ok::<_, Error>(seen.last().map(Value::new))
        });
        answer.unwrap()
    };
    assert_eq!(query(), Some(Value::new("5")));
    order(&cache, 6);
    assert_eq!(query(), Some(Value::new("6")));
    cache.consistency_point().unwrap();
    assert!(cache.close(PATIENCE).unwrap().is_drained());
    assert_eq!(count(&database, "orders"), "6");
    seen.join(", ")
}

fn miss_after_a_restart_checkpoints_first(kind: Kind) {
    assert_eq!(count_seen_after_a_restart(kind, OnMiss::Checkpoint), "5");
}

fn miss_after_a_restart_lays_edits_over_the_result(kind: Kind) {
    assert_eq!(count_seen_after_a_restart(kind, OnMiss::Overlay), "2");
}

fn sessions_share_a_transaction_with_foreign_keys_intact(kind: Kind) {
    let (database, folder) = shop(kind);
    let cache = builder(folder.path()).open(database.store()).unwrap();
    (1..=100).for_each(|id| order(&cache, id));
    cache.checkpoint(PATIENCE).unwrap();
    assert_eq!(cache.stats().checkpoints, 1);
    assert_eq!(count(&database, "parts"), "200");
}

fn rejected_statement_sets_its_whole_session_aside(kind: Kind) {
    for (wrong, cause) in [
        ("INSERT INTO parts VALEUS (1)", "syntax"),
        ("UPDATE parts SET colour = 1", "colour"),
        ("INSERT INTO parts VALUES (99)", "foreign key"),
    ] {
        let (database, folder) = shop(kind);
        let cache = builder(folder.path()).open(database.store()).unwrap();
        order(&cache, 1);
        let buffered = cache.session(|session| {
            let commit = session.execute(Sql::new("COMMIT"));
            assert!(matches!(commit, Err(Error::Refused(_))), "{commit:?}");
            session.execute(Sql::new("INSERT INTO orders VALUES (2)"))?;
            session.execute(Sql::new(wrong))
        });
        buffered.unwrap();
        order(&cache, 3);

        let Err(Error::DeadLetter(letter)) = cache.checkpoint(PATIENCE) else {
            panic!("{wrong} is no dead letter");
        };
        assert!(letter.reason.to_lowercase().contains(cause), "{letter}");
        cache.discard_dead_letter(letter.sequence).unwrap();
        cache.checkpoint(PATIENCE).unwrap();
        assert_eq!(
            database.sql("SELECT id FROM orders ORDER BY id"),
            ["1", "3"]
        );
    }
}
