//! Progress bars.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::process::Stdio;

use nix::fcntl::OFlag;
use nix::pty::{self, PtyMaster};

use crate::fixture::Site;
use crate::steps::assert_says;

/// Unlike those of `openpty`, these ends do not leak into the processes that other tests start.
fn open_terminal() -> (PtyMaster, File) {
    let terminal = pty::posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC).unwrap();
    pty::grantpt(&terminal).unwrap();
    pty::unlockpt(&terminal).unwrap();
    let mut options = File::options();
    options.write(true).custom_flags(OFlag::O_NOCTTY.bits());
    let device = options.open(pty::ptsname_r(&terminal).unwrap()).unwrap();
    (terminal, device)
}

#[test]
fn recovery_and_drain_show_bars_on_a_terminal() {
    let site = Site::new();
    site.crash_with("", &[("a", "1"), ("b", "2"), ("c", "3")]);
    let (mut terminal, device) = open_terminal();
    let mut command = site.command("drain");
    command.stdout(Stdio::null());
    let mut child = command.env("TERM", "xterm").stderr(device).spawn().unwrap();
    drop(command);

    // A terminal ends with an error, once nothing can write to it.
    let mut screen = Vec::new();
    terminal.read_to_end(&mut screen).unwrap_err();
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
