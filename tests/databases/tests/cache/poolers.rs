//! A cache whose PostgreSQL is behind PgBouncer.

use std::time::Duration;

use holdback_stores::Options;
use holdback_test_databases::{Database, Kind, PATIENCE, Pooler, Server};

#[test]
fn cache_restarts_while_the_database_behind_its_pooler_is_down() {
    let (server, folder) = (Server::start(Kind::Postgres), tempfile::tempdir().unwrap());
    let database = Database::on(&server);
    let open = |url: &str| {
        let store = holdback_stores::open(url, &Options::default()).unwrap();
        crate::builder(folder.path()).open(store).unwrap()
    };
    let cache = open(&database.url());
    cache.put("a", "1").unwrap();
    cache.checkpoint(PATIENCE).unwrap();
    server.kill();
    cache.put("a", "2").unwrap();
    assert!(!cache.close(Duration::ZERO).unwrap().is_drained());

    // The pooler gives up before the store would, so that the store has its error to judge.
    let pooler = Pooler::start(&database, &["client_login_timeout = 2"]);
    let cache = open(&pooler.url());
    assert_eq!(cache.get("a").unwrap().as_deref(), Some(&b"2"[..]));
    server.restart();
    assert!(cache.close(PATIENCE).unwrap().is_drained());
    let stored = database.sql("SELECT convert_from(v, 'UTF8') FROM holdback_kv");
    assert_eq!(stored, ["2"]);
}
