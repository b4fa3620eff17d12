//! A command that cannot run says why, and leaves files as they were.

use crate::fixture::Site;
use crate::steps::{JOURNAL, assert_says};

#[test]
fn wrong_usage_exits_with_2_and_creates_nothing() {
    let site = Site::new();
    for (arguments, cause) in [
        ("", "Usage"),
        ("serve -p 0 --journal-size 1M", "from 8 MiB to 1 TiB"),
        ("serve -p 0 --max-delay soon", "500ms"),
        ("serve -p 0 --max-lag 0", "--max-lag"),
        ("serve -p 0 --policy fast", "journaled"),
        ("serve -p 0 --flush-all maybe", "evict"),
        ("serve -p 0 -I 1G", "16 MiB"),
        ("serve -p 0 -t 0", "--threads"),
        ("serve -p 0 -m 1 --memory 1M", "cannot be used with"),
        ("serve -p 0 --consistency-points", "cannot declare"),
        ("bench", "--workload"),
        ("bench --workload a --trace x", "cannot be used with"),
        ("bench --workload a --records 0", "--records"),
        ("dead-letters discard", "SEQUENCE"),
    ] {
        assert_says(&site.run(arguments, 2).stderr, &[cause]);
        assert_eq!(site.files(), [""; 0], "{arguments}");
    }
}

#[test]
fn a_failure_before_the_start_creates_nothing() {
    let site = Site::new();
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let serve_on_taken_port = format!("serve -p {}", taken.local_addr().unwrap().port());
    for (arguments, cause) in [
        (&*serve_on_taken_port, "cannot listen on 127.0.0.1"),
        ("serve -p 0 --store nonsense", "sqlite:"),
        ("drain", JOURNAL),
        ("dead-letters list", JOURNAL),
        ("inspect missing", "missing"),
        ("salvage missing new", "missing"),
        ("bench --trace missing.trace", "missing.trace"),
    ] {
        assert_says(&site.run(arguments, 1).stderr, &[cause]);
        assert_eq!(site.files(), [""; 0], "{arguments}");
    }
}

#[test]
fn a_second_opener_is_refused_and_the_first_carries_on() {
    let site = Site::new();
    let server = site.serve("");
    for arguments in ["serve -p 0", "drain", &format!("verify {JOURNAL}")] {
        assert_says(&site.run(arguments, 1).stderr, &[JOURNAL, "in use"]);
    }
    server.set("k", "v");
}

#[test]
fn a_file_that_is_no_journal_is_left_untouched() {
    let site = Site::new();
    for content in ["a note".into(), "a long letter\n".repeat(1 << 20)] {
        site.write("notes", &content);
        for command in [
            "serve -p 0 --journal",
            "drain --journal",
            "inspect",
            "verify",
        ] {
            let printed = site.run(&format!("{command} notes"), 1);
            assert_says(&printed.stderr, &["notes", "not a Holdback journal"]);
            assert!(site.read("notes") == content.as_bytes(), "{command}");
        }
    }
}

#[test]
fn a_journal_of_a_later_release_is_left_untouched() {
    const SUPERBLOCKS: [usize; 2] = [0, 4096];
    const VERSION_AT: usize = 12;
    let site = Site::new();
    site.crash_with("", &[("k", "v")]);
    let mut later = site.read(JOURNAL);
    for superblock in SUPERBLOCKS {
        later[superblock + VERSION_AT] = 99;
    }
    site.write(JOURNAL, &later);
    for arguments in ["serve -p 0", "drain", &format!("inspect {JOURNAL}")] {
        let printed = site.run(arguments, 1);
        assert_says(&printed.stderr, &[JOURNAL, "format version 99"]);
        assert!(site.read(JOURNAL) == later, "{arguments}");
    }
}

#[test]
fn a_journal_that_does_not_fit_leaves_no_file() {
    let site = Site::new();
    // A limit on the size of files stands in for a small disk, which only root could mount.
    let script = "trap '' XFSZ; ulimit -f 4096; exec \"$0\" serve -p 0 --journal new";
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", script, env!("CARGO_BIN_EXE_holdback")]);
    let output = shell.current_dir(&site.0).output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    let printed = String::from_utf8_lossy(&output.stderr);
    assert_says(&printed, &["journal new", "disk", "too large"]);
    assert_eq!(site.files(), ["holdback-data"]);
}

#[test]
fn drain_names_the_right_store_and_creates_no_other() {
    let site = Site::new();
    site.crash_with("--store sqlite:shop.db", &[("k", "v")]);
    assert_says(&site.run("drain", 1).stderr, &["shop.db", "--store"]);
    assert!(!site.path("holdback-data/store.db").exists());
    site.run("drain --store sqlite:shop.db", 0);
}

#[test]
fn pending_writes_go_to_another_store_only_with_take_over() {
    let site = Site::new();
    site.crash_with("--store sqlite:shop.db", &[("k", "v")]);
    let refusal = site.run("serve -p 0", 1).stderr;
    assert_says(&refusal, &["shop.db"]);
    assert_eq!(refusal.matches("for another store").count(), 1, "{refusal}");
    assert_eq!(site.row("k"), None);
    site.run("drain --take-over", 0);
    assert_eq!(site.row("k").as_deref(), Some("v"));
}

#[test]
fn store_that_has_gone_back_gets_its_writes_again_only_with_heal() {
    let site = Site::new();
    site.serve("").terminate();
    let run = |sql: &str| site.database().execute_batch(sql).unwrap();
    run("CREATE TABLE backup AS SELECT * FROM holdback_progress");
    let server = site.serve("");
    server.set("k", "v");
    server.terminate();
    run("DELETE FROM holdback_kv; REPLACE INTO holdback_progress SELECT * FROM backup");
    for command in ["serve -p 0", "drain"] {
        let refusal = site.run(command, 1).stderr;
        assert_says(&refusal, &["gone back", "--heal", "--take-over"]);
    }
    site.run("drain --heal --take-over", 2);
    assert_eq!(site.row("k"), None);
    site.run("drain --heal", 0);
    assert_eq!(site.row("k").as_deref(), Some("v"));
}
