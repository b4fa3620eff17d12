//! The commands that steer a running server.

use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};

use holdback_test_databases::wait_until;

use crate::fixture::Site;
use crate::steps::assert_says;

#[test]
fn checkpoint_returns_once_the_store_has_every_write() {
    let site = Site::new();
    let server = site.serve("--max-delay 1h");
    server.set("k", "v");
    assert_says(
        &site.run("status", 0).stdout,
        &["Safe to stop. A stop first delivers 1 pending write"],
    );
    site.run("checkpoint", 0);
    assert_eq!(site.row("k").as_deref(), Some("v"));
    assert_says(
        &site.run("status", 0).stdout,
        &["Safe to stop. Every write is in the store."],
    );
}

#[test]
fn status_has_every_figure_of_the_cache() {
    let site = Site::new();
    let server = site.serve("--max-delay 1h --medium ssd");
    assert!(site.status("")["commit_latency_seconds"]["p99"].is_null());
    for value in ["1", "2", "3"] {
        server.set("k", value);
    }
    server.ask("get absent\r\n");
    assert_eq!(site.status("")["pending_keys"], 1);
    site.run("checkpoint", 0);
    let status = site.status("");
    for (name, figure) in [
        ("pending_keys", 0),
        ("loads", 1),
        ("evictions", 0),
        ("compactions", 0),
        ("checkpoints", 1),
        ("checkpointed_changes", 3),
        ("store_failures", 0),
        ("healings", 0),
        ("sweep_failures", 0),
    ] {
        assert_eq!(status[name], figure, "{name}");
    }
    assert!(status["retained_bytes"].as_u64() > Some(0));
    assert!(status["syncs"].as_u64() >= Some(3));
    let latency = &status["commit_latency_seconds"];
    assert_eq!(latency["count"], 3);
    let figures = ["p50", "p99", "p999"].map(|name| latency[name].as_f64().unwrap());
    assert!(figures.is_sorted() && latency["sum"].as_f64() > Some(0.0));
}

#[test]
fn the_limit_on_stale_marks_reaches_the_server() {
    let site = Site::new();
    for (flags, bytes) in [("", 32 << 20), ("--max-stale-mark-bytes 1M", 1 << 20)] {
        let settings = site.serve(flags).ask("stats settings\r\n");
        assert_says(&settings, &[&format!("max_stale_mark_bytes {bytes}\r")]);
    }
    site.run("serve -p 0 --max-stale-mark-bytes 32", 2);
}

#[test]
fn in_an_outage_status_says_to_keep_the_journal_and_checkpoint_says_why() {
    let site = Site::new();
    let server = site.serve("--max-delay 0 --store-timeout 50ms --max-backoff 50ms");
    let locker = site.lock_store();
    server.set("k", "v");
    wait_until("the store fails", || {
        site.status("")["store_mode"] == "failed"
    });
    assert_says(
        &site.run("status", 0).stdout,
        &["keep the journal", "The store is failing", "locked"],
    );
    assert_says(
        &site.run("checkpoint --drain-timeout 100ms", 1).stderr,
        &["timed out", "locked"],
    );
    drop(locker);
    site.run("checkpoint", 0);
    assert_eq!(site.status("")["verdict"], "drained");
}

#[test]
fn a_pause_holds_writes_back_until_resume() {
    let site = Site::new();
    let server = site.serve("--max-delay 0");
    site.run("pause", 0);
    server.set("k", "v");
    wait_until("the write is overdue", || {
        site.status("")["oldest_pending_seconds"].as_f64() > Some(0.2)
    });
    assert_says(&site.run("checkpoint", 1).stderr, &["holdback resume"]);
    assert_eq!(site.row("k"), None);
    site.run("resume", 0);
    wait_until("it is in the store", || site.row("k").is_some());
}

#[test]
fn a_lower_memory_limit_evicts_and_loses_nothing() {
    let site = Site::new();
    let server = site.serve("");
    let value = "x".repeat(10_000);
    let sets = (0..300).map(|key| format!("set {key} 0 0 10000\r\n{value}\r\n"));
    server.ask(&sets.collect::<String>());
    assert!(site.status("")["cached_bytes"].as_u64() > Some(2 << 20));
    site.run("set-memory 1M", 0);
    let status = site.status("");
    assert_eq!(status["memory_bytes"], 1 << 20);
    assert!(status["cached_bytes"].as_u64().unwrap() <= 1 << 20);
    assert_says(&server.ask("get 0\r\n"), &[&value]);
    site.run("set-memory 512", 2);
}

#[test]
fn each_journal_has_its_own_socket_however_long_its_path() {
    let site = Site::new();
    let deep = format!("--dir {}", "d".repeat(200));
    let _servers = [
        site.serve(&format!("{deep} --name a")),
        site.serve("--journal other --name b"),
        site.serve("--control-socket mine --name c"),
    ];
    assert_eq!(site.status(&deep)["name"], "a");
    assert_eq!(site.status("--journal other")["name"], "b");
    assert_eq!(site.status("--control-socket mine")["name"], "c");
    let refusal = site.run(
        "serve -p 0 --dir d --journal-size 8M --control-socket mine",
        1,
    );
    assert_says(&refusal.stderr, &["another server"]);
    assert_eq!(site.status("--control-socket mine")["name"], "c");
}

#[test]
fn a_server_waits_for_the_socket_of_one_that_is_stopping() {
    let site = Site::new();
    let path = site.path("journal.control");
    let stopping = UnixListener::bind(&path).unwrap();
    std::thread::spawn(move || {
        // It goes only after the new server has found it listening.
        stopping.accept().unwrap();
        std::fs::remove_file(path).unwrap();
    });
    let _server = site.serve("--journal journal --name new");
    assert_eq!(site.status("--journal journal")["name"], "new");
}

#[test]
fn the_socket_of_a_killed_server_is_no_obstacle() {
    let site = Site::new();
    drop(site.serve(""));
    assert_says(
        &site.run("status", 1).stderr,
        &["no server listens", "journal.control"],
    );
    let server = site.serve("");
    site.run("status", 0);
    server.terminate();
    assert!(!site.path("holdback-data/journal.control").exists());
}

#[test]
fn a_silent_or_garbled_client_holds_up_no_other() {
    let site = Site::new();
    let _server = site.serve("");
    let connect = || UnixStream::connect(site.path("holdback-data/journal.control")).unwrap();
    let (_silent, mut garbled, mut answer) = (connect(), connect(), String::new());
    garbled.write_all(b"stats\r\n").unwrap();
    garbled.read_to_string(&mut answer).unwrap();
    assert_says(&answer, &["does not understand"]);
    site.run("status", 0);
}

#[test]
fn max_lag_refuses_writes_while_a_pending_one_is_too_old() {
    let site = Site::new();
    site.write("h.toml", "max-lag = \"200ms\"");
    let server = site.serve("--config h.toml --when-full fail");
    site.run("pause", 0);
    server.set("k", "old");
    wait_until("it is too old", || {
        site.status("")["oldest_pending_seconds"].as_f64() > Some(0.4)
    });
    assert_says(&server.ask("set k 0 0 3\r\nnew\r\n"), &["SERVER_ERROR"]);
    site.run("resume", 0);
    site.run("checkpoint", 0);
    assert_eq!(site.row("k").as_deref(), Some("old"));
    server.set("k", "new");
}

#[test]
fn the_bottleneck_is_not_the_store_when_a_rate_limit_holds_writers_up() {
    let site = Site::new();
    let server = site.serve("--max-rate 10");
    let (value, mut keys) = ("v".repeat(50_000), 0..);
    holdback_test_databases::wait_until("it names the limit", || {
        server.set(&keys.next().unwrap().to_string(), &value);
        site.status("")["bottleneck"]
            .as_str()
            .unwrap()
            .contains("max-rate")
    });
}
