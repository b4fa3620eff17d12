//! The cache and the database agree on which rows there are.

use std::path::Path;
use std::time::Duration;

use holdback::{Cache, Error, Write};
use holdback_stores::{Options, Table};
use holdback_test_databases::{Database, Kind, PATIENCE, test_on_databases, wait_until};

test_on_databases!(
    similar_keys_keep_their_values_or_are_refused_at_once,
    expired_row_is_a_miss_and_is_swept,
    coalescing_that_breaks_a_foreign_key_loses_no_write,
    row_that_breaks_a_constraint_is_set_aside_alone,
);

fn similar_keys_keep_their_values_or_are_refused_at_once(kind: Kind) {
    let (database, text) = (Database::new(kind), kind.text(255));
    database.sql(&format!("CREATE TABLE t (k {text} PRIMARY KEY, v TEXT)"));
    let [long_a, long_b] = ["a", "b"].map(|end| "k".repeat(255) + end);
    let keys = ["key", "KEY", "key ", "key\0", "key\0x", &long_a, &long_b];
    let refused_as_text: &[&str] = match kind {
        Kind::Sqlite => &[],
        Kind::Postgres => &["key\0", "key\0x", &long_a, &long_b],
        Kind::Mariadb | Kind::Mysql => &["key ", &long_a, &long_b],
    };
    let mapped = Table::new("t").flags_column(None).expiry_column(None);
    for (table, refused) in [(Table::default(), &[][..]), (mapped, refused_as_text)] {
        let (options, folder) = (
            Options::default().table(table),
            tempfile::tempdir().unwrap(),
        );
        let open = || crate::builder(folder.path()).open(database.store_with(&options));
        let cache = open().unwrap();
        for (n, key) in keys.iter().enumerate() {
            match cache.put(key, n.to_string()) {
                Err(Error::Refused(_)) if refused.contains(key) => {}
                result => assert!(result.is_ok() && !refused.contains(key), "{key:?}"),
            }
        }
        cache.checkpoint(PATIENCE).unwrap();
        drop(cache);

        let (cache, witness) = (open().unwrap(), database.store_with(&options));
        for (n, key) in keys.iter().enumerate() {
            let wanted = (!refused.contains(key)).then(|| holdback::Value::new(n.to_string()));
            assert_eq!(witness.load(key.as_bytes()).unwrap(), wanted, "{key:?}");
            assert_eq!(cache.get(key).unwrap(), wanted, "{key:?}");
        }
    }
}

fn expired_row_is_a_miss_and_is_swept(kind: Kind) {
    let (database, folder) = (Database::new(kind), tempfile::tempdir().unwrap());
    let open = |sweeps| {
        let builder = crate::builder(folder.path()).sweep_interval(sweeps);
        builder.open(database.store()).unwrap()
    };
    let cache = open(None);
    database.sql("INSERT INTO holdback_kv (k, v, expires_at) VALUES ('old', '1', 1000)");
    assert_eq!(cache.get("old").unwrap(), None);
    let day = Duration::from_secs(24 * 60 * 60);
    cache.write(Write::put("fresh", "1").ttl(day)).unwrap();
    cache.checkpoint(PATIENCE).unwrap();
    drop(cache);

    let cache = open(Some(Duration::from_millis(20)));
    let rows = || database.sql("SELECT count(*) FROM holdback_kv");
    wait_until("the expired row is swept", || rows() == ["1"]);
    assert!(cache.get("fresh").unwrap().is_some());
}

/// A cache that checkpoints only when told to, on a table whose values refer to its keys.
fn cache_on_a_tree(kind: Kind, database: &Database, folder: &Path) -> Cache {
    let text = kind.text(20);
    database.sql(&format!(
        "CREATE TABLE t (k {text} PRIMARY KEY, v {text}, FOREIGN KEY (v) REFERENCES t (k));
         INSERT INTO t VALUES ('root', NULL)"
    ));
    let table = Table::new("t").flags_column(None).expiry_column(None);
    let store = database.store_with(&Options::default().table(table));
    let builder = crate::builder(folder).max_delay(Duration::from_secs(3600));
    builder.open(store).unwrap()
}

fn coalescing_that_breaks_a_foreign_key_loses_no_write(kind: Kind) {
    let (database, folder) = (Database::new(kind), tempfile::tempdir().unwrap());
    let cache = cache_on_a_tree(kind, &database, folder.path());
    let rows = || database.sql("SELECT k, v FROM t WHERE v > '' ORDER BY k");
    for (key, parent) in [
        ("a", "root"),
        ("b", "root"),
        ("a", "b"),
        ("c", "a"),
        ("d", "c"),
    ] {
        cache.put(key, parent).unwrap();
    }
    cache.checkpoint(PATIENCE).unwrap();
    assert_eq!(rows(), ["a|b", "b|root", "c|a", "d|c"]);

    cache.put("c", "root").unwrap();
    cache.put("a", "root").unwrap();
    for key in ["d", "b", "c"] {
        cache.delete(key).unwrap();
    }
    cache.checkpoint(PATIENCE).unwrap();
    assert_eq!(rows(), ["a|root"]);
}

fn row_that_breaks_a_constraint_is_set_aside_alone(kind: Kind) {
    let (database, folder) = (Database::new(kind), tempfile::tempdir().unwrap());
    let cache = cache_on_a_tree(kind, &database, folder.path());
    for (key, parent) in [("a", "root"), ("orphan", "nobody"), ("c", "root")] {
        cache.put(key, parent).unwrap();
    }
    let error = cache.checkpoint(PATIENCE).unwrap_err();
    assert!(error.to_string().contains("orphan"), "{error}");
    let keys = || database.sql("SELECT k FROM t ORDER BY k");
    wait_until("the others are stored", || keys() == ["a", "c", "root"]);
    assert_eq!(cache.dead_letters().len(), 1);
    assert_eq!(*cache.get("orphan").unwrap().unwrap(), *b"nobody");
}
