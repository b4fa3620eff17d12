//! The `compare` program, as its user runs it. Nothing here looks at a speed.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

use tempfile::TempDir;

const PAGE: &str = include_str!("../../docs/results.md");

/// A folder with a copy of the page of results, and a small trace.
fn project() -> TempDir {
    let root = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    for folder in ["docs", "traces"] {
        fs::create_dir(root.path().join(folder)).unwrap();
    }
    fs::write(root.path().join("docs/results.md"), PAGE).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let keys = (0..5000).flat_map(|_| (random.u32(..40) * random.u32(..40)).to_be_bytes());
    fs::write(
        root.path().join("traces/made-up.trace"),
        Vec::from_iter(keys),
    )
    .unwrap();
    root
}

fn compare(root: &Path, arguments: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_compare"));
    command.current_dir(root).args(arguments.split(' '));
    if !arguments.starts_with("report") {
        // TMPDIR may be on tmpfs.
        command.arg("--ssd").arg(root);
    }
    command.output().unwrap()
}

#[track_caller]
fn succeeds(root: &Path, arguments: &str) -> String {
    let output = compare(root, arguments);
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn fails(arguments: &str, cause: &str) {
    let output = compare(project().path(), arguments);
    let error = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1), "{error}");
    assert!(error.contains(cause), "{error}");
}

fn read(root: &Path, file: &str) -> String {
    fs::read_to_string(root.join(file)).unwrap()
}

#[test]
fn every_line_runs_and_has_its_place_on_the_page() {
    let root = project();
    let root = root.path();
    succeeds(root, "--quick --traces traces --record --root .");
    let (results, page) = (
        read(root, "benches/results.jsonl"),
        read(root, "docs/results.md"),
    );
    for run in results.lines() {
        let run: serde_json::Value = serde_json::from_str(run).unwrap();
        let line = run["line"].as_str().unwrap();
        assert!(
            PAGE.contains(&format!("<!-- results: {line} -->")),
            "{line}"
        );
        assert!(page.contains(&format!("(charts/{line}.svg)")), "{line}");
        assert!(read(root, &format!("docs/charts/{line}.svg")).ends_with("</svg>\n"));
    }
    // Two more pairs of markers hold the summary and the line of the next test.
    assert_eq!(
        results.lines().count() + 2,
        PAGE.matches("<!-- results:").count()
    );
    assert!(!results.contains(root.to_str().unwrap()));

    fs::write(root.join("docs/results.md"), PAGE).unwrap();
    succeeds(root, "report --root .");
    assert_eq!(read(root, "docs/results.md"), page);
}

#[test]
#[ignore = "needs MongoDB; tests/conda-forge/run runs it"]
fn mongodb_line_runs_and_has_its_place_on_the_page() {
    let root = project();
    succeeds(root.path(), "drain-mongodb --quick --record --root .");
    assert!(PAGE.contains("<!-- results: drain-mongodb -->"));
    let page = read(root.path(), "docs/results.md");
    assert!(page.contains("(charts/drain-mongodb.svg)"));
}

#[test]
fn rerun_replaces_only_its_own_results() {
    let root = project();
    let results = |arguments| {
        succeeds(
            root.path(),
            &format!("{arguments} --quick --record --root ."),
        );
        let results = read(root.path(), "benches/results.jsonl");
        results.lines().map(String::from).collect::<Vec<_>>()
    };
    let (before, after) = (results("session append"), results("session --rounds 2"));
    assert!(
        after[0].contains("session --quick --rounds 2"),
        "{}",
        after[0]
    );
    assert_eq!(before[1..], after[1..]);
}

#[test]
fn one_side_runs_alone() {
    let printed = succeeds(
        project().path(),
        "put-pmem --quick --bytes 100 --side fjall",
    );
    assert!(
        printed.contains("100 B") && printed.contains("fjall"),
        "{printed}"
    );
    assert!(!printed.contains("Holdback,"), "{printed}");
}

#[test]
fn bad_requests_name_their_cause() {
    fails("hit-ratio --quick", "needs --traces DIR");
    fails(
        "hit-ratio --quick --traces nowhere",
        "cannot read the folder of traces nowhere",
    );
    fails("hit-ratio --quick --traces docs", "holds no .trace");
    fails("session --quick --side nobody", "select nothing");
    fails("session --quick --record", "mean nothing");
    fails(
        "session --quick --record --root . --bytes 100",
        "whole lines",
    );
    fails(
        "overload --quick --side nowhere --holdback ./nowhere",
        "cannot start ./nowhere",
    );
}
