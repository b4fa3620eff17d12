//! A commit whose reply is lost takes effect once.

use holdback::{Cache, Merge, Policy, Sql};
use holdback_stores::Options;
use holdback_test_databases::{Database, Kind, PATIENCE, Pooler, Proxy, test_on_servers};

test_on_servers!(
    and_mysql:
    journaled_increments_apply_once,
    write_through_increments_apply_once,
);

fn journaled_increments_apply_once(kind: Kind) {
    let database = Database::new(kind);
    let proxy = Proxy::start(&database);
    assert_increments_apply_once(&database, &proxy, proxy.url(), Policy::Journaled);
}

fn write_through_increments_apply_once(kind: Kind) {
    let database = Database::new(kind);
    let proxy = Proxy::start(&database);
    assert_increments_apply_once(&database, &proxy, proxy.url(), Policy::WriteThrough);
}

#[test]
fn journaled_increments_apply_once_through_a_transaction_pooler() {
    assert_increments_apply_once_pooled("pool_mode = transaction", Policy::Journaled);
}

#[test]
fn write_through_increments_apply_once_through_a_transaction_pooler() {
    assert_increments_apply_once_pooled("pool_mode = transaction", Policy::WriteThrough);
}

#[test]
fn journaled_increments_apply_once_through_a_session_pooler() {
    assert_increments_apply_once_pooled("pool_mode = session", Policy::Journaled);
}

/// The reply is lost between the server and the pooler, which then has an error of its own.
fn assert_increments_apply_once_pooled(mode: &str, policy: Policy) {
    let database = Database::new(Kind::Postgres);
    let (proxy, pooler) = (Proxy::start(&database), Pooler::start(&database, &[mode]));
    pooler.point_to(proxy.address());
    assert_increments_apply_once(&database, &proxy, &pooler.url(), policy);
}

/// Adds 1 in each of the three ways: by a merge, by reading and writing, and by SQL.
const INCREMENTS: [fn(&Cache); 3] = [
    |cache| cache.merge("merged", Merge::add(1)).unwrap(),
    |cache| assert!(cache.increment("read", 1).unwrap().is_some()),
    |cache| {
        let sql = || Sql::new("UPDATE counter SET n = n + $1").bind(1);
        cache.session(|session| session.execute(sql())).unwrap();
    },
];

fn assert_increments_apply_once(database: &Database, proxy: &Proxy, url: &str, policy: Policy) {
    let folder = tempfile::tempdir().unwrap();
    database.sql("CREATE TABLE counter (n INTEGER); INSERT INTO counter VALUES (0)");
    let store = holdback_stores::open(url, &Options::default()).unwrap();
    let builder = crate::builder(folder.path()).policy(policy);
    let cache = builder.sweep_interval(None).open(store).unwrap();
    cache.put("read", "0").unwrap();
    cache.checkpoint(PATIENCE).unwrap();

    let (witness, mut lost) = (database.store(), 0);
    for round in 1..=4 {
        for increment in INCREMENTS {
            // Every other round also loses the reply to whatever the cache commits next.
            for _ in 0..=round % 2 {
                proxy.drop_next_commit_reply();
            }
            increment(&cache);
            cache.checkpoint(PATIENCE).unwrap();
            lost += 1;
            assert!(proxy.replies_dropped() >= lost);
        }
        let count = round.to_string();
        for key in ["merged", "read"] {
            let stored = witness.load(key.as_bytes()).unwrap().unwrap();
            assert_eq!(*stored, *count.as_bytes(), "{key}");
            assert_eq!(cache.get(key).unwrap(), Some(stored), "{key}");
        }
        assert_eq!(database.sql("SELECT n FROM counter"), [count]);
    }
}
