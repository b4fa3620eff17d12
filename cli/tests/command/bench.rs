//! `bench`.

use crate::fixture::Site;
use crate::steps::{JOURNAL, assert_says};

const BRIEF: &str = "--records 200 --seconds 0.1 --journal-size 8M";

fn percent(report: &str, label: &str) -> f64 {
    let row = report.lines().find_map(|line| line.strip_prefix(label));
    let (figure, _) = row.and_then(|row| row.split_once('%')).expect(report);
    figure.trim().parse().unwrap()
}

#[test]
fn each_workload_reports_its_figures_and_leaves_no_file() {
    let site = Site::new();
    for flags in [
        "a --threads 3",
        "B --consistency-points",
        "ycsb-c",
        "f --journal new",
    ] {
        let report = site
            .run(&format!("bench {BRIEF} --workload {flags}"), 0)
            .stdout;
        assert_says(&report, &["operations/s", "p99.9", "backlog"]);
        assert_eq!(site.files(), [""; 0], "{flags}");
    }
}

#[test]
fn a_trace_with_scans_hits_more_often_than_lru() {
    let site = Site::new();
    let hot_set_then_scan = |round: u32| {
        let hot_set = (0..3).flat_map(|_| 0..100);
        hot_set.chain((1..=500).map(move |step| round * 500 + step))
    };
    let keys = (1..=20).flat_map(hot_set_then_scan);
    site.write("t.trace", Vec::from_iter(keys.flat_map(u32::to_be_bytes)));

    let report = site
        .run("bench --trace t.trace --journal-size 8M --memory 400K", 0)
        .stdout;
    assert_says(&report, &["10,100 records", "16,000 in"]);
    assert_eq!(percent(&report, "LRU hit ratio"), 25.0);
    assert!(percent(&report, "hit ratio") > 25.0, "{report}");
}

#[test]
fn a_trace_that_rereads_recent_keys_hits_as_often_as_lru() {
    let site = Site::new();
    let old_favourites = (0..800).flat_map(|key| [key, key]);
    let recent = (1000..6000).flat_map(|key| [key + 40, key]);
    let keys = old_favourites.chain(recent);
    site.write("t.trace", Vec::from_iter(keys.flat_map(u32::to_be_bytes)));

    let bench = "bench --trace t.trace --journal-size 8M --memory 800K";
    let report = site.run(bench, 0).stdout;
    let lru = percent(&report, "LRU hit ratio");
    assert!(lru > 49.0, "{report}");
    assert!(percent(&report, "hit ratio") >= lru, "{report}");
}

#[test]
fn bench_leaves_the_users_data_alone() {
    let site = Site::new();
    site.crash_with("", &[("0", "mine")]);
    let before = site.read(JOURNAL);
    let bench = |flags: &str, code| site.run(&format!("bench --workload a {BRIEF} {flags}"), code);

    bench("", 0);
    let refusal = bench(&format!("--journal {JOURNAL}"), 2);
    assert_says(&refusal.stderr, &["temporary store"]);
    for _ in 0..2 {
        bench("--store sqlite:holdback-data/store.db", 0);
    }
    assert!(site.read(JOURNAL) == before);
    site.run("drain", 0);
    bench("--dir holdback-data", 0);
    assert_eq!(site.row("0").as_deref(), Some("mine"));
}
