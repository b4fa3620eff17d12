//! With a file of users, nothing runs until the client has logged in.

use holdback_memcached::Users;

use crate::fixture::{Fixture, set};
use crate::packet::*;

const REFUSED: &str = "CLIENT_ERROR unauthenticated\r\n";
const WRONG: &str = "CLIENT_ERROR authentication failure\r\n";
const UNREADABLE: &str = "CLIENT_ERROR bad authentication token format\r\n";

fn guarded() -> Fixture {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "ann:secret\nbob:other\n").unwrap();
    let users = Users::from_file(&file).unwrap();
    let fixture = Fixture::with(|builder| builder, |config| config.users = Some(users));
    fixture.cache.put("k", "1").unwrap();
    fixture
}

#[test]
fn no_text_command_runs_before_a_login() {
    let fixture = guarded();
    let mut client = fixture.client();
    for request in [
        "get k k",
        "gat 1 k",
        "delete k noreply",
        "incr k 1",
        "append k 0 0 10\r\nann secret",
        "flush_all",
        "stats",
        "version",
        "mg k v",
        "md k",
        "mn",
    ] {
        client.check(&format!("{request}\r\n"), REFUSED);
    }
    client.check(&set("k", "ann other"), WRONG);
    client.check(&set("k", "ann"), UNREADABLE);
    client.check(&set("k", &"ann secret".repeat(9000)), UNREADABLE);
    client.check("get k\r\n", REFUSED);

    // The login is not stored, and what follows it in the same packet runs.
    client.check(
        &(set("k", "ann secret") + "incr k 1\r\n"),
        "STORED\r\n2\r\n",
    );
    fixture.client().check("get k\r\n", REFUSED);
    let counters = fixture.server.monitor().counters();
    assert_eq!((counters.auth_cmds, counters.auth_errors), (2, 1));
}

#[test]
fn a_stranger_cannot_make_the_server_hold_a_long_line() {
    let fixture = guarded();
    let mut client = fixture.client();
    let line = format!("get{}", " k".repeat(1500));
    client.check(&line, "CLIENT_ERROR line too long\r\n");
    client.expect_closed();
}

#[test]
fn no_binary_command_runs_before_a_login() {
    const FORBIDDEN: u16 = 0x20;
    let fixture = guarded();
    let get = Packet::new(GET, &[], "k", "");
    for packet in [
        &get,
        &Packet::new(SET_QUIETLY, &[0; 8], "k", "2"),
        &Packet::bare(STAT),
        &Packet::bare(FLUSH),
    ] {
        let mut client = fixture.client();
        assert_eq!(client.ask(packet).status, FORBIDDEN);
        client.expect_closed();
    }

    let mut client = fixture.client();
    assert_eq!(client.ask(&Packet::bare(LIST_MECHANISMS)).value, b"PLAIN");
    for (mechanism, login, status) in [
        ("PLAIN", "\0ann\0other", FORBIDDEN),
        ("PLAIN", "ann\0secret", FORBIDDEN),
        ("CRAM-MD5", "\0ann\0secret", FORBIDDEN),
        ("PLAIN", "\0ann\0secret", 0),
    ] {
        assert_eq!(
            client
                .ask(&Packet::new(LOG_IN, &[], mechanism, login))
                .status,
            status
        );
    }
    assert_eq!(client.ask(&get).value, b"1");
}
