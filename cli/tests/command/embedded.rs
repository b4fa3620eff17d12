//! The commands on a cache and a volume that another program has open.

use holdback::{Cache, Durability, Sql, Volume};
use holdback_monitor::Monitor;
use holdback_stores::{FileBacking, SqliteStore};
use serde_json::{Value, json};

use crate::fixture::Site;
use crate::monitoring;
use crate::steps::assert_says;

#[test]
fn an_embedded_cache_is_watched_paused_and_rid_of_a_dead_letter() {
    let site = Site::new();
    let builder = Cache::builder(site.path("journal")).journal_size(8 << 20);
    let cache = builder
        .open(SqliteStore::open(site.path("db")).unwrap())
        .unwrap();
    let monitor = Monitor::builder(&cache)
        .metrics(([127, 0, 0, 1], 0).into())
        .start()
        .unwrap();
    let run = |command: &str, code| site.run(&format!("{command} --journal journal"), code);

    run("pause", 0);
    let insert = Sql::new("INSERT INTO missing VALUES ($1, $2)")
        .bind("it's\n")
        .bind(7);
    let order = cache.session(|session| {
        session.put("order", b"\xff\x1b")?;
        session.execute(insert.clone())
    });
    order.unwrap();
    assert_says(&run("status", 0).stdout, &["paused", "1 pending write"]);
    let metrics = monitoring::Monitor(monitor.metrics_address().unwrap()).metrics();
    assert_eq!(
        metrics[r#"holdback_queue_pending_writes{queue="default"}"#],
        1.0
    );

    run("resume", 0);
    run("checkpoint", 1);
    let shown = run("dead-letters show", 0).stdout;
    assert_says(
        &shown,
        &[
            r#"put "order" "\xff\x1b""#,
            "INSERT INTO missing",
            "no such table",
        ],
    );
    let letter: Value = serde_json::from_str(&run("dead-letters show --json", 0).stdout).unwrap();
    let changes = letter["changes"].as_array().unwrap();
    assert!(
        changes
            .iter()
            .any(|change| change["value"] == json!({"base64": "/xs="}))
    );
    assert!(
        changes
            .iter()
            .any(|change| change["parameters"] == json!(["it's\n", 7]))
    );
    run("dead-letters discard --all", 0);
    assert!(cache.dead_letters().is_empty());

    drop(monitor);
    assert!(!site.path("journal.control").exists());
}

#[test]
fn an_embedded_volume_is_watched_grown_and_checkpointed() {
    let site = Site::new();
    site.write("image", "......");
    let builder = Volume::builder(site.path("journal")).journal_size(8 << 20);
    let volume = builder
        .open(FileBacking::open(site.path("image")).unwrap())
        .unwrap();
    let _monitor = Monitor::builder(&volume).start().unwrap();
    let run = |command: &str| site.run(&format!("{command} --journal journal"), 0).stdout;

    run("pause");
    volume.write(2, b"new", Durability::Durable).unwrap();
    site.run("resize journal --journal-size 64M", 0);
    assert_says(&run("pending"), &["write\t3\t2\n"]);
    assert_says(&run("status"), &["1 pending write", "64 MiB"]);
    assert_eq!(run("dead-letters list"), "");
    run("resume");
    run("checkpoint");
    assert_eq!(site.read("image"), b"..new.");
}
