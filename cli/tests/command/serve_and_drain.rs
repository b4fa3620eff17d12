//! `serve` and `drain`.

use crate::fixture::Site;
use crate::steps::{JOURNAL, assert_says};

#[test]
fn sigterm_delivers_pending_writes() {
    let site = Site::new();
    let server = site.serve("--max-delay 1h");
    server.set("k", "v");
    assert_eq!(site.row("k"), None);
    let log = server.terminate();
    assert_says(
        &log,
        &["on ssd", "127.0.0.1:", "every write is in the store"],
    );
    assert_eq!(site.row("k").as_deref(), Some("v"));
}

#[test]
fn what_a_locked_store_cannot_take_is_reported_and_drained_later() {
    let site = Site::new();
    let impatient = "--drain-timeout 100ms --store-timeout 100ms";
    let server = site.serve(&format!("--max-delay 1h {impatient}"));
    server.set("k", "v");
    let locker = site.database();
    locker.execute_batch("BEGIN IMMEDIATE").unwrap();

    let left = ["1 write still pending", "holdback drain"];
    assert_says(&server.terminate(), &left);
    assert_says(&site.run(&format!("drain {impatient}"), 1).stderr, &left);
    drop(locker);
    site.run("drain", 0);
    assert_eq!(site.row("k").as_deref(), Some("v"));
}

#[test]
fn drain_takes_the_name_and_policy_from_the_journal() {
    let site = Site::new();
    site.crash_with("--name orders --policy ordered", &[("k", "v")]);
    site.run("drain", 0);
    assert_eq!(site.row("k").as_deref(), Some("v"));
    let report = site.inspect(JOURNAL);
    assert_eq!(report["name"], "orders");
    assert_eq!(report["policy"], "ordered");
    assert_eq!(report["pending_writes"], 0);
}

#[test]
fn serve_writes_into_a_table_that_the_user_already_has() {
    let site = Site::new();
    let database = site.database();
    let schema = "CREATE TABLE users (login TEXT PRIMARY KEY, profile TEXT);
                  INSERT INTO users VALUES ('a', 'old')";
    database.execute_batch(schema).unwrap();
    let server = site.serve(
        "--table users --key-column login --value-column profile \
         --no-flags-column --no-expiry-column",
    );
    assert_eq!(server.ask("append a 0 0 2\r\ner\r\n"), "STORED\r\n");
    assert_says(
        &server.ask("set a 1 0 0\r\n\r\n"),
        &["SERVER_ERROR", "flags"],
    );
    server.terminate();
    let profile = database.query_row("SELECT profile FROM users", [], |row| row.get(0));
    assert_eq!(profile, Ok("older".to_string()));
}

#[test]
fn preload_caches_the_keys_with_the_prefix() {
    let site = Site::new();
    site.crash_with("", &[("a1", "x"), ("a2", "y"), ("b1", "z")]);
    site.run("drain", 0);
    for (flags, cached) in [("", 0), ("--preload a", 2), ("--preload", 3)] {
        let stats = site.serve(flags).ask("stats\r\n");
        assert_says(&stats, &[&format!("curr_items {cached}\r")]);
    }
}

#[test]
fn a_journal_drains_on_another_medium_than_wrote_it() {
    for (written, drained) in [("emulated", "auto"), ("ssd", "emulated")] {
        let site = Site::new();
        site.crash_with(&format!("--medium {written}"), &[("k", "v")]);
        site.run(&format!("drain --medium {drained}"), 0);
        assert_eq!(site.row("k").as_deref(), Some("v"));
    }
}

#[test]
fn memcached_flags_take_effect() {
    let site = Site::new();
    let server = site.serve("-l localhost -s socket -m 3 -t 3 -c 7 -I 1k --flush-all refuse");
    let oversized = format!("set k 0 0 1025\r\n{}\r\n", "x".repeat(1025));
    let replies = server.ask(&format!("{oversized}flush_all\r\nstats\r\n"));
    assert_says(&replies, &["too large", "not allowed", "threads 3\r"]);
    assert_says(&replies, &["limit_maxbytes 3145728", "max_connections 7\r"]);
    assert!(site.path("socket").exists());
    server.terminate();
    assert!(!site.path("socket").exists());
}
