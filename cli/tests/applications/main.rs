//! Stock applications, set up by the manual's recipes, before, during and after an outage of PostgreSQL.
//! Needs python3-django, php-cli, php-memcached, ruby-dalli and memcached-tool.

#[path = "../fixture/mod.rs"]
mod fixture;

use std::process::Command;

use fixture::Site;
use holdback_test_databases::{Database, Kind, Server, wait_until};

fn output(command: &mut Command) -> String {
    let output = command.output().expect("it is installed");
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// The script gets the port and a phase. It finds none of what it wrote in the first phase cached.
fn run_through_an_outage(program: &str, script: &str, flags: &str) {
    let (site, postgres) = (Site::new(), Server::start(Kind::Postgres));
    let database = Database::on(&postgres);
    let flags = format!("--store {} {flags}", database.url());
    let script = format!("{}/tests/applications/{script}", env!("CARGO_MANIFEST_DIR"));
    let serve = || site.serve(&format!("{flags} --hot-keys 0 --max-backoff 100ms"));
    let run = |port: u16, phase: &str| {
        let mut command = Command::new(program);
        command
            .args([&script, &port.to_string(), phase])
            .current_dir(&site.0);
        assert_eq!(output(&mut command), "ok\n", "{phase}");
    };
    let server = serve();
    run(server.address.port(), "before");
    server.terminate();

    let server = serve();
    postgres.kill();
    run(server.address.port(), "outage");
    postgres.restart();
    let is_back =
        || output(&mut site.command("status --json")).contains(r#""store_mode": "normal""#);
    wait_until("the store is back", is_back);
    server.terminate();
    run(serve().address.port(), "after");
}

#[test]
fn django_caches_and_keeps_sessions() {
    run_through_an_outage(
        "/usr/bin/python3",
        "django_site.py",
        "--volatile :1:limit: --max-ttl 30d",
    );
}

#[test]
fn php_keeps_sessions() {
    run_through_an_outage(
        "php",
        "sessions.php",
        "--volatile memc.sess.key.lock. --hang-up-on-failed-get",
    );
}

#[test]
fn dalli_stays_in_step() {
    run_through_an_outage("ruby", "dalli_client.rb", "--volatile limit:");
}

#[test]
fn memcached_tool_dumps_what_is_stored_and_what_is_pending() {
    let site = Site::new();
    let set = |server: &fixture::Serving, key| {
        let script = format!(
            "from pymemcache import Client; Client('{}').set('{key}', 'v', noreply=False)",
            server.address
        );
        output(Command::new("/usr/bin/python3").args(["-c", &script]));
    };
    let server = site.serve("");
    set(&server, "stored");
    server.terminate();
    let server = site.serve("--max-delay 1h --hot-keys 0");
    set(&server, "pending");
    let dump = output(Command::new("memcached-tool").args([&server.address.to_string(), "dump"]));
    for key in ["stored", "pending"] {
        assert!(
            dump.contains(&format!("add {key} 0 0 1\r\nv\r\n")),
            "{dump}"
        );
    }
}
