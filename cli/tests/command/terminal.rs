//! Progress bars.

use std::fs::File;
use std::io::Read;

use crate::fixture::Site;
use crate::steps::assert_says;

#[test]
fn recovery_and_drain_show_bars_on_a_terminal() {
    let site = Site::new();
    site.crash_with("", &[("a", "1"), ("b", "2"), ("c", "3")]);
    let terminal = nix::pty::openpty(None, None).unwrap();
    let mut command = site.command("drain");
    let mut child = command
        .env("TERM", "xterm")
        .stderr(terminal.slave)
        .spawn()
        .unwrap();
    drop(command);

    // A terminal ends with an error, once nothing can write to it.
    let mut screen = Vec::new();
    File::from(terminal.master)
        .read_to_end(&mut screen)
        .unwrap_err();
    assert!(child.wait().unwrap().success());
    let screen = String::from_utf8(screen).unwrap();
    assert_says(&screen, &["recovering [", "draining [", "0 of 3 writes"]);
    assert!(screen.ends_with("\x1b[2K"), "the bar stays: {screen:?}");
}

#[test]
fn a_pipe_gets_no_bar() {
    let site = Site::new();
    site.crash_with("", &[("a", "1")]);
    let output = site.command("drain").env("TERM", "xterm").output().unwrap();
    let log = String::from_utf8(output.stderr).unwrap();
    assert_says(&log, &["draining 1 pending write"]);
    assert!(!log.contains(['\r', '\x1b', '[']), "{log:?}");
}
