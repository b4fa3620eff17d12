//! Databases that lose their last commits, or are replaced, under a running cache.

use holdback::{Cache, Merge, Policy};
use holdback_test_databases::{Database, Kind, PATIENCE, test_on_databases};

test_on_databases!(
    and_mysql:
    restored_dump_is_healed_before_a_load_is_answered,
);

fn deliver(cache: &Cache, key: &str, value: &str) {
    cache.put(key, value).unwrap();
    cache.checkpoint(PATIENCE).unwrap();
}

fn miss(cache: &Cache, key: &str) -> String {
    cache.invalidate(key);
    cache.get(key).unwrap().unwrap().escape_ascii().to_string()
}

fn stored(database: &Database, key: &str) -> String {
    let value = database.store().load(key.as_bytes()).unwrap();
    value.unwrap().escape_ascii().to_string()
}

fn restored_dump_is_healed_before_a_load_is_answered(kind: Kind) {
    for policy in [Policy::Journaled, Policy::Unordered] {
        let (database, folder) = (Database::new(kind), tempfile::tempdir().unwrap());
        let builder = crate::builder(folder.path()).policy(policy);
        let cache = builder.open(database.store()).unwrap();
        let keys = ["a", "b", "c", "d", "e"];
        let add = |amount| {
            (keys.iter()).for_each(|key| cache.merge(key, Merge::add(amount)).unwrap());
            cache.checkpoint(PATIENCE).unwrap();
        };
        let on_both_tables = |script: &str| {
            let scripts = ["holdback_kv", "holdback_progress"].map(|it| script.replace('%', it));
            database.sql(&format!("BEGIN; {}; COMMIT", scripts.join("; ")));
        };
        add(1);
        on_both_tables("CREATE TABLE dump_% AS SELECT * FROM %");
        add(99);
        on_both_tables("DELETE FROM %; INSERT INTO % SELECT * FROM dump_%");
        let values = cache.get_many(&keys).unwrap();
        assert!(values.iter().all(|it| it.as_deref() == Some(b"100")));
        assert_eq!([miss(&cache, "a"), stored(&database, "e")], ["100"; 2]);
    }
}

#[cfg(feature = "services")]
mod postgres {
    use holdback::Error;
    use holdback_stores::Options;
    use holdback_test_databases::{Pooler, Proxy, Server, wait_until};

    use super::*;

    fn open(folder: &tempfile::TempDir, url: &str) -> Cache {
        let store = holdback_stores::open(url, &Options::default()).unwrap();
        let builder = crate::builder(folder.path()).timeout(PATIENCE);
        builder.open(store).unwrap()
    }

    /// A replica that has all that `database` has now, and gets no more.
    fn lagging(database: &Database) -> Database {
        let replica = database.server().replica();
        replica.catch_up_with(database.server());
        replica.stop_following();
        database.on_replica(&replica)
    }

    #[test]
    fn promoted_replica_gets_the_commits_that_it_lacks_though_a_pooler_hides_the_change() {
        let folder = tempfile::tempdir().unwrap();
        let database = Database::on(&Server::start(Kind::Postgres));
        let pooler = Pooler::start(&database, &[]);
        let cache = open(&folder, &pooler.url());
        deliver(&cache, "n", "1");
        let replica = lagging(&database);
        deliver(&cache, "n", "100");
        assert_eq!(miss(&cache, "n"), "100");

        replica.server().promote();
        assert_eq!(stored(&replica, "n"), "1");
        pooler.point_to(replica.server().address());
        assert_eq!([miss(&cache, "n"), stored(&replica, "n")], ["100"; 2]);
        wait_until("it has counted that", || cache.stats().healings == 1);
    }

    #[test]
    fn replica_that_lags_by_more_than_the_journal_stops_the_cache_and_one_that_is_a_standby_does_not()
     {
        let folder = tempfile::tempdir().unwrap();
        let database = Database::on(&Server::start(Kind::Postgres));
        let pooler = Pooler::start(&database, &[]);
        let cache = open(&folder, &pooler.url());
        deliver(&cache, "n", "1");
        let replica = lagging(&database);
        deliver(&cache, "n", "100");
        (0..10).for_each(|_| deliver(&cache, "large", &"x".repeat(1 << 20)));

        pooler.point_to(replica.server().address());
        cache.invalidate("n");
        assert!(matches!(cache.get("n"), Err(Error::Store(_))));
        assert!(!cache.stats().stopped);

        replica.server().promote();
        wait_until("it stops", || {
            matches!(cache.get("n").unwrap_err(), Error::Mismatch(_))
        });
        let failure = cache.stats().failure.unwrap();
        assert!(failure.contains("has lost writes 2 to 12"), "{failure}");
    }

    #[test]
    fn reader_that_has_stayed_on_the_former_primary_answers_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let database = Database::on(&Server::start(Kind::Postgres));
        let proxy = Proxy::start(&database);
        let cache = open(&folder, proxy.url());
        deliver(&cache, "n", "10");
        assert_eq!(miss(&cache, "n"), "10");

        let replica = lagging(&database);
        replica.server().promote();
        proxy.point_to(replica.server().address());
        let writers = database.sql(
            "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE query = 'COMMIT'",
        );
        assert_eq!(writers, ["t"]);
        deliver(&cache, "n", "100");
        cache.invalidate("n");
        cache.increment("n", 1).unwrap();
        cache.checkpoint(PATIENCE).unwrap();
        assert_eq!(
            [stored(&replica, "n"), stored(&database, "n")],
            ["101", "10"]
        );
        assert_eq!(cache.stats().healings, 0);
    }
}
