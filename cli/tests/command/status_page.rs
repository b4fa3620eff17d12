//! The status page in a real browser. Needs chromium.

use std::process::Command;

use holdback_test_databases::wait_until;

use crate::fixture::Site;
use crate::monitoring::{IMPATIENT, Monitor};
use crate::steps::assert_says;

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync \
                     --disable-background-networking --disable-component-update \
                     --disable-dev-shm-usage --virtual-time-budget=2500 --dump-dom";

/// Waits until the page's figures have `phrase`, and gives the markup that a browser makes of them.
fn render(monitor: Monitor, phrase: &str) -> String {
    wait_until(phrase, || monitor.get("/status.json").1.contains(phrase));
    let profile = tempfile::tempdir().unwrap();
    let mut chromium = Command::new("chromium");
    chromium.args(FLAGS.split_whitespace());
    chromium.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
    chromium.arg(format!("--user-data-dir={}", profile.path().display()));
    chromium.args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
    let output = chromium
        .arg(format!("http://{}/", monitor.0))
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let page = String::from_utf8(output.stdout).unwrap();
    page.split_once("<template")
        .expect("the page loads")
        .0
        .into()
}

#[test]
fn the_page_answers_whether_it_is_safe_to_stop_and_charts_an_outage() {
    let site = Site::new();
    let (server, monitor) = site.serve_monitored(IMPATIENT);
    let page = render(monitor, "drained");
    assert_says(
        &page,
        &[
            ">Safe to stop<",
            ">Every write is in the store.<",
            ">normal<",
        ],
    );

    let _locker = site.lock_store();
    (0..10).for_each(|key| server.set(&key.to_string(), "v"));
    let page = render(
        monitor,
        "failing, so the journal has the only copy of 10 pending writes",
    );
    assert_says(
        &page,
        &[">Safe to stop, but keep the journal<", ">failed<", "locked"],
    );
    assert_eq!(page.matches(r#"class="card chart"#).count(), 9);
    // The backlog's line has gone from the floor to the top of its scale, at the right edge.
    let (_, backlog) = page.split_once(">Backlog<").unwrap();
    let (backlog, _) = backlog.split_once("</section>").unwrap();
    assert_says(backlog, &["<strong>10</strong>", ",100.0 ", "1000.0,0.0h0"]);
    assert!(
        !page.contains("NaN") && !page.contains("undefined"),
        "{page}"
    );
}

#[test]
fn the_page_says_why_writers_wait() {
    let site = Site::new();
    let (server, monitor) = site.serve_monitored("--when-full fail");
    site.run("pause", 0);
    server.fill_journal();
    let page = render(monitor, "The journal is full");
    let why = ">Writes find no room in the journal, because checkpointing is paused.<";
    assert_says(&page, &[">The journal is full<", why]);
}

#[test]
fn hostile_keys_and_reasons_stay_text() {
    let site = Site::new();
    let (server, monitor) = site.serve_monitored("--max-delay 0");
    site.reject_bad_values("<img src=x onerror=document.body.remove()>");
    for key in [
        "</td></table><script>document.body.remove()</script>",
        "&lt;\"\u{202e}\x1b[2J",
    ] {
        server.set(key, "bad");
    }
    let page = render(monitor, "2 dead letters");
    assert_says(
        &page,
        &[
            ">&lt;/td&gt;&lt;/table&gt;&lt;script&gt;document.body.remove()&lt;/script&gt;<",
            r#">&amp;lt;\"\xe2\x80\xae\x1b[2J<"#,
            "&lt;img src=x onerror=document.body.remove()&gt;",
        ],
    );
    assert!(
        !page.contains("<img") && !page.contains("<script"),
        "{page}"
    );
}
