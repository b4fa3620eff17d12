//! A bad request gets the protocol's error, and the connection stays in step or is closed.

use std::io::Write;

use holdback::{Cache, Store, StoreError, Value};
use holdback_memcached::{Config, Listener, Server};

use crate::fixture::{Fixture, set};

const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format\r\n";
const BAD_TIME: &str = "CLIENT_ERROR invalid exptime argument\r\n";
const BAD_DELTA: &str = "CLIENT_ERROR invalid numeric delta argument\r\n";
const TOO_LARGE: &str = "SERVER_ERROR object too large for cache\r\n";

#[test]
fn a_malformed_request_changes_nothing_and_the_next_is_understood() {
    let fixture = Fixture::new();
    let mut client = fixture.client();
    client.set("k", "1");
    let long = "k".repeat(251);
    let usage = "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]\r\n";
    for (request, reply) in [
        ("", "ERROR\r\n"),
        ("GET k", "ERROR\r\n"),
        ("get ", "ERROR\r\n"),
        ("incr k", "ERROR\r\n"),
        ("stats nonsense", "ERROR\r\n"),
        ("delete k a b c", "ERROR\r\n"),
        ("cas k 0 0 8\r\ndelete k", "ERROR\r\n"),
        (&format!("get k {long}"), BAD_FORMAT),
        (&format!("set {long} 0 0 8\r\ndelete k"), BAD_FORMAT),
        ("set k 4294967296 0 8\r\ndelete k", BAD_FORMAT),
        ("set k 0 soon 8\r\ndelete k", BAD_FORMAT),
        (&format!("ms {long} 8\r\ndelete k"), BAD_FORMAT),
        ("delete k 5", usage),
        ("incr k -1", BAD_DELTA),
        ("decr k 18446744073709551616", BAD_DELTA),
        ("touch k soon", BAD_TIME),
        ("gat k k", BAD_TIME),
        ("flush_all soon", BAD_TIME),
    ] {
        client.check(&format!("{request}\r\n"), reply);
        client.check_value("k", Some("1"));
    }
}

#[test]
fn a_stream_that_is_out_of_step_is_closed_before_data_runs_as_commands() {
    let fixture = Fixture::new();
    fixture.client().set("k", "old");
    for (request, reply) in [
        ("set k 0 0 1\r\nxyz", "CLIENT_ERROR bad data chunk\r\n"),
        ("set k 0 0 -1", BAD_FORMAT),
        ("set k 0 0", "ERROR\r\n"),
        ("ms k", BAD_FORMAT),
        ("ms k 5000000000 q", TOO_LARGE),
        (
            &format!("mg k {}", "P".repeat(3000)),
            "CLIENT_ERROR line too long\r\n",
        ),
        ("set a b 0 0 8", BAD_FORMAT),
        ("set k 0 0 5000000000", TOO_LARGE),
        ("POST / HTTP/1.1", "ERROR\r\n"),
        (&"x".repeat(3000), "CLIENT_ERROR line too long\r\n"),
    ] {
        let mut client = fixture.client();
        client.check(&format!("{request}\r\ndelete k\r\n"), reply);
        client.expect_closed();
    }
    fixture.client().check_value("k", Some("old"));
}

#[test]
fn an_oversized_set_leaves_the_old_value() {
    let fixture = Fixture::new();
    let mut client = fixture.client();
    let largest = "x".repeat(1 << 20);
    client.set("k", &largest);
    client.check(&set("k", &"y".repeat((1 << 20) + 1)), TOO_LARGE);
    client.check_value("k", Some(&largest));
}

#[test]
fn a_refused_set_is_answered_only_after_its_data() {
    let fixture = Fixture::new();
    let socket = fixture.folder.path().join("socket");
    for (line, reply) in [
        ("set k 4294967296 0 4", BAD_FORMAT),
        ("cas k 0 0 4", "ERROR\r\n"),
        ("ms k 4 Fx", BAD_FORMAT),
    ] {
        let replies = |data| crate::sockets::converse(&socket, &format!("{line}\r\n{data}"));
        assert_eq!(replies("half"), "", "{line}");
        assert_eq!(replies("full\r\n"), reply, "{line}");
    }
}

#[test]
fn an_endless_list_of_keys_is_cut_off() {
    let fixture = Fixture::new();
    let mut client = fixture.client();
    client.send("get");
    let keys = " key".repeat(1 << 18);
    let sent = (0..100).try_for_each(|_| client.socket().write_all(keys.as_bytes()));
    assert!(sent.is_err(), "the server took 100 MiB of one line");
    fixture.client().check_in_step();
}

#[test]
fn a_value_cut_short_is_not_stored() {
    let fixture = Fixture::new();
    let mut client = fixture.client();
    client.send("set k 0 0 10\r\nhalf");
    client.socket().shutdown(std::net::Shutdown::Write).unwrap();
    client.expect_closed();
    fixture.client().check_value("k", None);
}

/// Holds only `good`, and fails in words that imitate replies.
struct RudeStore;

impl Store for RudeStore {
    fn load(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        let message = format!("no\r\nEND\r\nSTORED\r\n\0{}", "é".repeat(9000));
        match key {
            b"good" => Ok(Some(Value::new("x"))),
            _ => Err(StoreError::rejected(message)),
        }
    }

    fn apply(&self, _: &mut holdback::store::Batch<'_>) -> Result<(), StoreError> {
        Err(StoreError::transient("read-only"))
    }
}

#[test]
fn a_failed_load_is_one_line_of_error_and_not_a_miss() {
    let folder = tempfile::tempdir().unwrap();
    let builder = Cache::builder(folder.path().join("journal")).journal_size(8 << 20);
    let cache = builder.open(RudeStore).unwrap();
    let socket = folder.path().join("socket");
    let listeners = vec![Listener::unix(&socket).unwrap()];
    let _server = Server::start(cache.clone(), listeners, Config::default()).unwrap();
    assert!(cache.get("good").unwrap().is_some());

    let replies = crate::sockets::converse(&socket, "get bad good\r\nverbosity 0\r\n");
    let lines: Vec<_> = replies.split_terminator("\r\n").collect();
    let ["VALUE good 0 1", "x", error, "OK"] = lines[..] else {
        panic!("{lines:?}");
    };
    assert!(error.starts_with("SERVER_ERROR ") && error.contains("no END STORED"));
    assert!(error.len() < 1000 && error.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
}
