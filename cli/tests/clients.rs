//! Real memcached clients work unchanged. Needs libmemcached-tools, python3-pymemcache,
//! python3-pylibmc and libsasl2-modules.

mod fixture;

use std::process::Command;

use fixture::Site;

/// Runs a client, with the port as its last argument, against a new server.
fn run_against_server(flags: &str, client: &mut Command) -> String {
    let site = Site::new();
    let server = site.serve(format!("--flush-all delete {flags}").trim_end());
    let port = server.address.port().to_string();
    let output = client.arg(port).output().expect("the client is installed");
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{printed}");
    server.terminate();
    printed
}

#[test]
fn memccapable_passes_its_text_and_binary_tests() {
    let flags = ["-v", "-t", "60", "-h", "127.0.0.1", "-p"];
    let printed = run_against_server("", Command::new("memccapable").args(flags));
    assert!(
        printed.contains("ascii cas") && printed.contains("binary setq"),
        "{printed}"
    );
    assert!(printed.contains("All tests passed"), "{printed}");
}

#[test]
fn pymemcache_works_unchanged() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/pymemcache_client.py");
    let printed = run_against_server("", Command::new("/usr/bin/python3").arg(script));
    assert_eq!(printed, "ok\n");
}

#[test]
fn pylibmc_works_unchanged_in_text_in_binary_and_with_a_login() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/pylibmc_client.py");
    let printed = run_against_server("", Command::new("/usr/bin/python3").arg(script));
    assert_eq!(printed, "ok\n");

    let users = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&users, "ann:secret\n").unwrap();
    let flags = format!("-Y {}", users.path().display());
    let arguments = [script, "ann", "secret"];
    let printed = run_against_server(&flags, Command::new("/usr/bin/python3").args(arguments));
    assert_eq!(printed, "ok\n");
}
