//! What changes around a server that is running. Needs libfaketime and qemu-utils.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use holdback::Volume;
use holdback_stores::FileBacking;
use holdback_test_databases::wait_until;
use nix::unistd::{Uid, User, geteuid};
use rustix::process::{Pid, Signal, kill_process};

use crate::fixture::{Serving, Site};
use crate::monitoring::IMPATIENT;
use crate::steps::{JOURNAL, assert_says};

#[test]
fn with_a_replaced_journal_the_status_says_when_a_restart_loses_nothing() {
    let site = Site::new();
    let server = site.serve(IMPATIENT);
    let locker = site.lock_store();
    std::fs::copy(site.path(JOURNAL), site.path("copy")).unwrap();
    server.set("k", "v");
    std::fs::rename(site.path("copy"), site.path(JOURNAL)).unwrap();
    wait_until("it notices", || {
        site.status("")["headline"] == "Do not stop it yet"
    });
    assert_says(&server.ask("set k 0 0 1\r\nw\r\n"), &["SERVER_ERROR"]);
    drop(locker);
    wait_until("it delivers", || {
        site.run("status", 0)
            .stdout
            .contains("a restart loses none")
    });
    assert_eq!(site.row("k").as_deref(), Some("v"));
}

#[test]
fn a_log_that_nobody_reads_stops_neither_delivery_nor_a_stop() {
    let site = Site::new();
    let (log, mut filler) = std::io::pipe().unwrap();
    let mut command = site.command(&format!("serve -s socket --journal-size 8M {IMPATIENT}"));
    let mut server = command.stderr(filler.try_clone().unwrap()).spawn().unwrap();
    let mut lines = BufReader::new(&log).lines();
    assert!(lines.any(|line| line.unwrap().contains("listening on")));
    // It ends with the pipe.
    std::thread::spawn(move || while filler.write_all(b".").is_ok() {});

    let locker = site.lock_store();
    let mut client = std::os::unix::net::UnixStream::connect(site.path("socket")).unwrap();
    client.write_all(b"set k 0 0 1\r\nv\r\n").unwrap();
    wait_until("warnings are due", || {
        site.status("")["store_failures"].as_u64() > Some(3)
    });
    drop(locker);
    wait_until("it is delivered", || site.row("k").is_some());
    kill_process(Pid::from_child(&server), Signal::TERM).unwrap();
    assert!(server.wait().unwrap().success());
}

#[test]
fn a_brief_step_of_the_clock_changes_no_expiry() {
    let site = Site::new();
    site.write("offset", "+0");
    let mut command = site.command("serve -p 0 --journal-size 8M --sweep-interval 100ms");
    command.env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1");
    command.env("FAKETIME_TIMESTAMP_FILE", site.path("offset"));
    command.envs([
        ("FAKETIME_NO_CACHE", "1"),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
    ]);
    let mut server = Serving::start(command);
    for offset in ["+2h", "-2h"] {
        server.ask("set long 0 3600 1\r\nv\r\nset short 0 2 1\r\nv\r\n");
        site.run("checkpoint", 0);
        server.log.clear();
        site.write("next", offset);
        std::fs::rename(site.path("next"), site.path("offset")).unwrap();
        server.logged_after("the clock has stepped");
        let old = "INSERT INTO holdback_kv (k, v, flags, expires_at) VALUES ('old', 'v', 0, 1)";
        site.database().execute_batch(old).unwrap();
        wait_until("a sweep has come", || site.row("old").is_none());
        wait_until("one expires", || server.ask("get short\r\n") == "END\r\n");
        assert_says(&server.ask("get long\r\n"), &["VALUE"]);
        assert!(site.row("long").is_some());
    }
}

/// Makes the site nobody's if this is root, and gives its owner.
fn unprivileged(site: &Site) -> User {
    let own = || User::from_uid(Uid::current());
    let user = if geteuid().is_root() {
        User::from_name("nobody")
    } else {
        own()
    };
    let user = user.unwrap().unwrap();
    std::os::unix::fs::chown(&site.0, Some(user.uid.as_raw()), None).unwrap();
    user
}

#[test]
fn a_stop_needs_no_new_thread() {
    let site = Site::new();
    let user = unprivileged(&site);
    let server = site.serve(&format!("--max-delay 1h -u {}", user.name));
    server.set("k", "v");
    let mut limit = Command::new("prlimit");
    limit.args(["--nproc=1", "--pid", &server.child.id().to_string()]);
    // Only root may name its own limits for a process that has changed its user.
    if geteuid().is_root() {
        limit.uid(user.uid.as_raw()).gid(user.gid.as_raw());
    }
    assert!(limit.status().unwrap().success());
    assert_says(&server.terminate(), &["every write is in the store"]);
}

#[test]
fn a_take_over_leaves_files_that_the_service_can_open() {
    let site = Site::new();
    let user = unprivileged(&site);
    let server = site.serve(&format!("-u {}", user.name));
    server.set("k", "v");
    server.terminate();
    std::fs::remove_file(site.path(JOURNAL)).unwrap();
    site.run("take-over --journal-size 8M", 0);
    assert_eq!(
        site.path(JOURNAL).metadata().unwrap().uid(),
        user.uid.as_raw()
    );
    let server = site.serve(&format!("-u {}", user.name));
    assert_says(&server.ask("get k\r\n"), &["VALUE"]);
    server.terminate();
}

#[test]
fn qemu_and_a_volume_refuse_each_other() {
    let site = Site::new();
    site.write("image", [0; 4096]);
    let qemu = || {
        let mut qemu = Command::new("qemu-io");
        qemu.args(["--format", "raw", "image"]).current_dir(&site.0);
        qemu.stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap()
    };
    let builder = Volume::builder(site.path("journal")).journal_size(8 << 20);
    let volume = builder
        .open(FileBacking::open(site.path("image")).unwrap())
        .unwrap();
    let refusal = qemu().wait_with_output().unwrap().stderr;
    assert_says(&String::from_utf8(refusal).unwrap(), &["lock"]);
    drop(volume);

    let mut holder = qemu();
    let prompt = BufReader::new(holder.stdout.as_mut().unwrap()).skip_until(b'>');
    assert!(prompt.unwrap() > 0);
    assert_says(
        &site.run("volume drain journal image", 1).stderr,
        &["in use"],
    );
    assert!(holder.wait().unwrap().success());
}
