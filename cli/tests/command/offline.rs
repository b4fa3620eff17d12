//! `inspect`, `verify` and `salvage`.

use crate::fixture::Site;
use crate::steps::{JOURNAL, assert_says};

const WRITES: [(&str, &str); 4] = [("a", "1"), ("b", "will-rot"), ("c", "3"), ("c", "4")];

#[test]
fn inspect_and_verify_report_the_backlog_and_change_nothing() {
    let site = Site::new();
    site.crash_with("", &WRITES);
    let before = site.read(JOURNAL);

    let report = site.inspect(JOURNAL);
    assert_eq!(report["size_bytes"], 8 << 20);
    assert_eq!(report["pending_writes"], 4);
    assert_eq!(report["pending_keys"], 3);
    let text = site.run(&format!("inspect {JOURNAL}"), 0).stdout;
    assert_says(&text, &["8 MiB", "store.db", "pending writes      4\n"]);
    let verdict = site.run(&format!("verify {JOURNAL}"), 0).stdout;
    assert_says(&verdict, &["intact", "4 pending writes"]);
    assert!(site.read(JOURNAL) == before);
}

#[test]
fn verify_names_damage_and_salvage_saves_the_rest() {
    let site = Site::new();
    site.crash_with("", &WRITES);
    let mut damaged = site.read(JOURNAL);
    let rotten = damaged.windows(8).position(|bytes| bytes == b"will-rot");
    damaged[rotten.unwrap()] ^= 1;
    site.write(JOURNAL, &damaged);

    let damage = &site.inspect(JOURNAL)["damage"][0];
    let [offset, sequence] = ["offset", "first_sequence"].map(|name| damage[name].to_string());
    let verdict = site.run(&format!("verify {JOURNAL}"), 1);
    assert_says(&verdict.stdout, &[&offset, "sequence", &sequence]);
    assert_says(&verdict.stderr, &["holdback salvage"]);
    site.run("drain", 1);

    let salvage = format!("salvage {JOURNAL} new");
    assert_says(
        &site.run(&salvage, 0).stdout,
        &[&offset, "3 pending writes"],
    );
    site.run(&salvage, 1);
    assert!(site.read(JOURNAL) == damaged);
    site.run("verify new", 0);
    site.run("drain --journal new", 0);
    let rows = ["a", "b", "c"].map(|key| site.row(key));
    assert_eq!(rows, [Some("1".into()), None, Some("4".into())]);
}

#[test]
fn drain_finds_the_file_of_a_sqlite_url_with_parameters() {
    let site = Site::new();
    site.crash_with("", &WRITES);
    site.run("drain --store sqlite:holdback-data/store.db?mode=rwc", 0);
    assert_eq!(site.row("c"), Some("4".into()));
}
