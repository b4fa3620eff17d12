//! Real memcached clients work unchanged. Needs libmemcached-tools and python3-pymemcache.

mod fixture;

use std::process::Command;

use fixture::Site;

/// Runs a client, with the port as its last argument, against a new server.
fn run_against_server(client: &mut Command) -> String {
    let site = Site::new();
    let server = site.serve("--flush-all delete");
    let port = server.address.port().to_string();
    let output = client.arg(port).output().expect("the client is installed");
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{printed}");
    server.terminate();
    printed
}

#[test]
fn memccapable_passes_its_text_protocol_tests() {
    let flags = ["-a", "-v", "-t", "60", "-h", "127.0.0.1", "-p"];
    let printed = run_against_server(Command::new("memccapable").args(flags));
    assert!(printed.contains("All tests passed"), "{printed}");
}

#[test]
fn pymemcache_works_unchanged() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/pymemcache_client.py");
    let printed = run_against_server(Command::new("/usr/bin/python3").arg(script));
    assert_eq!(printed, "ok\n");
}
