//! Warming the cache after a restart.

use holdback_test_databases::wait_until;

use crate::fixture::Site;
use crate::steps::assert_says;

const LIST: &str = "holdback-data/journal.hot-keys";

/// Leaves a store with three keys, and a list of the two that were read.
fn stop_with_two_hot_keys(site: &Site) {
    site.crash_with("", &[("a", "1"), ("b", "2"), ("cold", "3")]);
    site.run("drain", 0);
    let server = site.serve("");
    server.ask("get a b\r\n");
    server.terminate();
}

#[test]
fn a_restart_loads_the_keys_that_were_cached_with_the_values_of_now() {
    let site = Site::new();
    stop_with_two_hot_keys(&site);
    site.database()
        .execute("UPDATE holdback_kv SET v = 'new'", [])
        .unwrap();
    let mut server = site.serve("");
    assert_eq!(server.logged_after("warmed the cache with "), "2 hot keys");
    assert_says(&server.ask("get a\r\n"), &["new"]);
    let status = site.status("");
    assert_eq!([&status["cached_entries"], &status["hits"]], [2, 1]);
    assert_eq!(status["misses"], 0);
    drop(server);

    let warmed = site
        .serve("--hot-keys 1")
        .logged_after("warmed the cache with ");
    assert_eq!(warmed, "1 hot key");
    assert!(!site.serve("--hot-keys 0").terminate().contains("warmed"));
}

#[test]
fn the_list_is_saved_as_the_server_runs_and_so_outlives_a_kill() {
    let site = Site::new();
    let server = site.serve("--hot-keys-interval 20ms");
    server.set("popular", "v");
    wait_until("it is saved", || {
        std::fs::read(site.path(LIST))
            .is_ok_and(|list| String::from_utf8_lossy(&list).contains("popular"))
    });
    drop(server);
    assert_eq!(
        site.serve("").logged_after("warmed the cache with "),
        "1 hot key"
    );
}

#[test]
fn a_damaged_list_means_a_cold_start_and_is_replaced() {
    let site = Site::new();
    stop_with_two_hot_keys(&site);
    site.write(LIST, &site.read(LIST)[..25]);
    let mut server = site.serve("");
    assert_says(&server.logged_after("starting cold"), &[LIST, "damaged"]);
    assert_says(&server.ask("get cold\r\n"), &["VALUE"]);
    server.terminate();
    assert_eq!(
        site.serve("").logged_after("warmed the cache with "),
        "1 hot key"
    );
}

#[cfg(feature = "services")]
#[test]
fn with_the_store_down_service_starts_and_the_list_is_kept_for_its_return() {
    use holdback_test_databases::{Database, Kind, Server};

    let (site, database) = (Site::new(), Database::on(&Server::start(Kind::Postgres)));
    let flags = format!("--store {} --drain-timeout 0", database.url());
    let server = site.serve(&flags);
    server.set("a", "1");
    site.run("checkpoint", 0);
    server.terminate();

    database.server().kill();
    let server = site.serve(&flags);
    server.set("b", "2");
    server.set("c", "3");
    assert!(!server.terminate().contains("warmed"));
    let mut server = site.serve(&flags);
    database.server().restart();
    assert_eq!(server.logged_after("warmed the cache with "), "1 hot key");
}
