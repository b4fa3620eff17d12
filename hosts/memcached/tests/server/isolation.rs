//! Whatever one connection waits for, the others carry on.

use std::io::{ErrorKind, Write};
use std::time::Duration;

use holdback::{Policy, Value};

use crate::fixture::{Fixture, PATIENCE, set, value_block, wait_until};

#[test]
fn a_held_load_stalls_no_other_connection() {
    let fixture = Fixture::new();
    let (mut waiting, mut other) = (fixture.client(), fixture.client());
    for (key, request, reply) in [
        ("read", "get read\r\n", "VALUE read 0 1\r\n1\r\nEND\r\n"),
        ("count", "incr count 1\r\n", "2\r\n"),
    ] {
        fixture.store.insert(key, Value::new("1"));
        let hold = fixture.store.hold_load(key);
        waiting.send(request);
        hold.wait_until_held();

        other.set("k", key);
        other.check_value("k", Some(key));
        other.check_value(&format!("not-{key}"), None);
        assert!(!waiting.has_reply());
        hold.release();
        waiting.expect(reply);
    }
}

#[test]
fn a_write_is_not_answered_before_its_commit_and_stalls_nobody() {
    let fixture = Fixture::with(|builder| builder.policy(Policy::WriteThrough), |_| {});
    let (mut waiting, mut other) = (fixture.client(), fixture.client());
    other.set("k", "x");
    let hold = fixture.store.hold_apply();
    waiting.send(&set("held", "y"));
    hold.wait_until_held();

    other.check_value("k", Some("x"));
    other.check_value("missing", None);
    assert!(!waiting.has_reply());
    hold.release();
    waiting.expect("STORED\r\n");
}

#[test]
fn a_full_journal_holds_back_writers_and_not_readers() {
    const WRITES: usize = 200;
    let fixture = Fixture::with(|builder| builder.timeout(PATIENCE), |_| {});
    let (mut writer, mut reader) = (fixture.client(), fixture.client());
    reader.set("k", "x");
    fixture.store.pause();

    let mut socket = writer.socket().try_clone().unwrap();
    let sending = std::thread::spawn(move || {
        let value = "v".repeat(100_000);
        let request = |index| set(&format!("large{index}"), &value);
        (0..WRITES).try_for_each(|index| socket.write_all(request(index).as_bytes()))
    });
    wait_until(|| fixture.cache.stats().pending_writes >= 30);
    for _ in 0..200 {
        reader.check_value("k", Some("x"));
    }
    assert!(fixture.cache.stats().writes < WRITES as u64);

    fixture.store.resume();
    writer.expect(&"STORED\r\n".repeat(WRITES));
    sending.join().unwrap().unwrap();
}

#[test]
fn a_multiget_of_large_values_goes_no_faster_than_its_client_reads() {
    const KEYS: usize = 300;
    let fixture = Fixture::new();
    let (mut slow, mut other) = (fixture.client(), fixture.client());
    let value = "v".repeat(1 << 20);
    other.set("large", &value);
    slow.send(&format!("get{}\r\n", " large".repeat(KEYS)));
    wait_until(|| slow.has_reply());

    for _ in 0..KEYS {
        other.check_in_step();
    }
    let served: usize = other.stats()["cmd_get"].parse().unwrap();
    assert!(served < KEYS / 4, "{served} MiB are buffered");
    let block = value_block("large", &value);
    (0..KEYS).for_each(|_| slow.expect(&block));
    slow.expect("END\r\n");
}

#[test]
fn a_client_that_never_reads_is_no_longer_read() {
    let fixture = Fixture::new();
    let (deaf, mut other) = (fixture.client(), fixture.client());
    let mut socket = deaf.socket();
    (socket.set_write_timeout(Some(Duration::from_millis(200)))).unwrap();
    let requests = "version\r\n".repeat(1 << 17);
    let sent = (0..200).try_for_each(|_| socket.write_all(requests.as_bytes()));
    assert_eq!(sent.unwrap_err().kind(), ErrorKind::WouldBlock);
    other.set("k", "x");
}

#[test]
fn a_client_that_never_pauses_leaves_room_for_others() {
    let fixture = Fixture::new();
    let (greedy, mut other) = (fixture.client(), fixture.client());
    let mut socket = greedy.socket();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let requests = "verbosity 0 noreply\r\n".repeat(1 << 16);
            while socket.write_all(requests.as_bytes()).is_ok() {}
        });
        (0..200).for_each(|_| other.check_in_step());
        greedy.socket().shutdown(std::net::Shutdown::Both).unwrap();
    });
}
