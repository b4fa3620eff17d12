//! Changes to a server that its clients do not notice: growth, a reload, and a restart under systemd.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use holdback_test_databases::{PATIENCE, wait_until};
use rustix::process::Signal;

use crate::fixture::{Serving, Site};
use crate::steps::{JOURNAL, assert_says};

/// Starts a server as systemd does, with `socket` as its descriptor 3.
fn activate(site: &Site, socket: &TcpListener) -> Serving {
    let mut shell = Command::new("sh");
    let script = r#"LISTEN_PID=$$ LISTEN_FDS=1 exec "$0" serve --config config 3<&0 </dev/null"#;
    shell.args(["-c", script, env!("CARGO_BIN_EXE_holdback")]);
    shell
        .current_dir(&site.0)
        .env("NOTIFY_SOCKET", site.path("notify"));
    shell.stdin(OwnedFd::from(socket.try_clone().unwrap()));
    Serving::start(shell)
}

#[test]
fn counted_increments_go_on_through_growth_a_reload_and_restarts() {
    let (site, socket) = (Site::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let systemd = UnixDatagram::bind(site.path("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let is_told = |state: &str| {
        let mut message = [0; 100];
        let len = systemd.recv(&mut message).unwrap();
        assert_says(str::from_utf8(&message[..len]).unwrap(), &[state]);
    };
    site.write("config", "journal-size = '8M'");
    let server = activate(&site, &socket);
    is_told("READY=1");
    server.set("n", "0");

    let (counted, is_done) = (AtomicU64::new(0), AtomicBool::new(false));
    // A stop answers all that it has carried out, so a request without an answer is sent again.
    let count = || {
        let mut stream = TcpStream::connect(socket.local_addr().unwrap()).expect("none is refused");
        let mut replies = BufReader::new(stream.try_clone().unwrap()).lines();
        while !is_done.load(Relaxed)
            && stream.write_all(b"incr n 1\r\n").is_ok()
            && let Some(Ok(reply)) = replies.next()
        {
            reply.parse::<u64>().expect(&reply);
            counted.fetch_add(1, Relaxed);
        }
    };
    let await_more = || {
        let before = counted.load(Relaxed);
        wait_until("clients are served", || counted.load(Relaxed) > before + 50);
    };
    let change = |mut server: Serving| {
        await_more();
        site.run(&format!("resize {JOURNAL} --journal-size 64M"), 0);
        await_more();
        site.write("config", "memory = '5M'");
        server.signal(Signal::HUP);
        is_told("RELOADING=1");
        is_told("READY=1");
        let status = site.status("");
        assert_eq!(
            [&status["journal_bytes"], &status["memory_bytes"]],
            [64 << 20, 5 << 20]
        );
        for signal in [Signal::TERM, Signal::USR1, Signal::TERM] {
            await_more();
            server.stop_with(signal);
            is_told("STOPPING=1");
            server = activate(&site, &socket);
            is_told("READY=1");
        }
        await_more();
        server
    };
    let server = std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                while !is_done.load(Relaxed) {
                    count();
                }
            });
        }
        let server = scope.spawn(|| change(server)).join();
        is_done.store(true, Relaxed);
        // Otherwise a failure would leave the clients waiting.
        server
            .inspect_err(|_| rustix::net::shutdown(&socket, rustix::net::Shutdown::Both).unwrap())
            .unwrap()
    });
    server.terminate();
    assert_eq!(site.row("n"), Some(counted.into_inner().to_string()));
}

fn logs_in(server: &Serving, password: &str) -> bool {
    let login = format!("set login 0 0 {}\r\napp {password}\r\n", 4 + password.len());
    server.ask(&login).starts_with("STORED")
}

#[test]
fn a_reload_takes_new_users_names_what_it_cannot_change_and_fails_as_a_whole() {
    let site = Site::new();
    site.write("users", "app:old\n");
    site.write("config", "auth-file = 'users'\nthreads = 1");
    let mut server = site.serve("--config config");

    site.write("users", "app:new\n");
    site.write("config", "auth-file = 'users'\nthreads = 2");
    server.signal(Signal::HUP);
    server.logged_after("reloaded");
    assert_says(
        &server.log,
        &["threads has changed, and that needs a restart"],
    );
    assert!(logs_in(&server, "new") && !logs_in(&server, "old"));

    for (users, config, cause) in [
        ("no colon", "auth-file = 'users'\nmemory = '5M'", "line 1"),
        (
            "app:newer",
            "auth-file = 'users'\nmemory = 'much'",
            "line 2: memory",
        ),
    ] {
        site.write("users", users);
        site.write("config", config);
        server.log.clear();
        server.signal(Signal::HUP);
        assert_says(&server.logged_after("the old settings stay"), &[cause]);
        assert!(logs_in(&server, "new") && site.status("")["memory_bytes"] == 64 << 20);
    }
    server.terminate();
}

#[test]
fn a_check_says_what_a_start_would_do_and_changes_nothing() {
    let site = Site::new();
    assert_says(
        &site.run("serve --check", 0).stdout,
        &["would create the journal", "is good"],
    );
    assert_says(&site.run("serve --check -Y users", 1).stderr, &["users"]);
    assert_eq!(site.files(), [""; 0]);

    site.crash_with("", &[("k", "v")]);
    let journal = site.read(JOURNAL);
    assert_says(
        &site.run("serve --check", 0).stdout,
        &["1 pending write", "its table can be used"],
    );
    site.database()
        .execute_batch("CREATE TABLE other (x)")
        .unwrap();
    assert_says(
        &site.run("serve --check --table other", 1).stderr,
        &["other"],
    );
    assert_says(
        &site.run("serve --check --table new", 0).stdout,
        &["would create"],
    );
    assert!(site.database().prepare("SELECT * FROM new").is_err());
    assert!(site.read(JOURNAL) == journal && site.row("k").is_none());

    let _server = site.serve("");
    assert_says(&site.run("serve --check", 0).stdout, &["in use"]);
}

#[test]
fn an_option_that_has_no_effect_is_named() {
    let site = Site::new();
    site.serve("").terminate();
    let mut command = site.command("serve -p 0 --journal-size 1G -a 0770 --recovery tar");
    command.env("HOLDBACK_MEMROY", "1G");
    let log = Serving::start(command).terminate();
    assert_says(
        &log,
        &[
            "resize",
            "--unix-mask has no effect",
            "--recovery has no effect",
            "HOLDBACK_MEMORY?",
        ],
    );
    assert_eq!(site.read(JOURNAL).len(), 8 << 20);
}
