//! A server that is asked for more than its store takes: writers wait, and every wait has an end.

use std::io::Write;
use std::thread;
use std::time::Duration;

use holdback::Policy;

use crate::fixture::{Client, Fixture, PATIENCE, set, wait_until};

/// Sends `requests` from a thread of its own, since the server may stop reading, and runs `then`.
fn while_sending(client: &mut Client, requests: &str, then: impl FnOnce(&mut Client)) {
    let mut socket = client.socket().try_clone().unwrap();
    thread::scope(|scope| {
        scope.spawn(move || socket.write_all(requests.as_bytes()).unwrap());
        then(client);
    });
}

fn sets(prefix: &str, count: usize, value: &str) -> String {
    let request = |index| set(&format!("{prefix}{index}"), value);
    (0..count).map(request).collect()
}

#[test]
fn pipelined_writes_time_out_together_and_never_take_effect() {
    const WRITES: usize = 15;
    for bytes in [3000, 100_000] {
        let timeout = Duration::from_secs(1);
        let fixture = Fixture::with(|builder| builder.timeout(timeout), |_| {});
        let mut client = fixture.client();
        fixture.cache.pause();
        let mut fillers = (0..).map(|index| format!("filler{index}"));
        let value = "v".repeat(bytes);
        for size in [50_000, 1000] {
            while (fixture.cache.put(fillers.next().unwrap(), vec![0; size])).is_ok() {}
        }

        while_sending(&mut client, &sets("late", WRITES, &value), |client| {
            for index in 0..WRITES {
                let reply = client.line();
                assert!(reply.starts_with("SERVER_ERROR"), "{index}: {reply}");
                if index == 0 {
                    // A write whose timeout began only at its turn would now find room.
                    thread::sleep(timeout);
                    fixture.cache.resume();
                }
            }
        });
        fixture.cache.checkpoint(PATIENCE).unwrap();
        assert!((0..WRITES).all(|index| fixture.store.get(format!("late{index}")).is_none()));
        client.set("afterwards", &value);
    }
}

#[test]
fn a_request_has_arrived_only_with_its_last_byte() {
    let timeout = Duration::from_millis(300);
    let fixture = Fixture::with(|builder| builder.timeout(timeout), |_| {});
    let mut client = fixture.client();
    client.check("verbosity 0\r\nset k 0 0 2\r\nx", "OK\r\n");
    thread::sleep(2 * timeout);
    client.check("y\r\n", "STORED\r\n");
}

#[test]
fn a_client_that_hangs_up_behind_a_waiting_write_is_still_answered() {
    let fixture = Fixture::with(|builder| builder.policy(Policy::WriteThrough), |_| {});
    let mut client = fixture.client();
    client.set("first", "x");
    let hold = fixture.store.hold_apply();
    client.send(&sets("k", 3, "x"));
    hold.wait_until_held();
    client.socket().shutdown(std::net::Shutdown::Write).unwrap();
    fixture.client().check_in_step();
    hold.release();
    client.expect(&"STORED\r\n".repeat(3));
    client.expect_closed();
}

#[test]
fn many_writers_of_large_values_wait_and_none_is_refused() {
    const CLIENTS: usize = 32;
    const WRITES: usize = 2;
    let fixture = Fixture::with(|builder| builder.timeout(PATIENCE), |_| {});
    let (value, monitor) = ("v".repeat(1_000_000), fixture.server.monitor());
    fixture.cache.pause();
    thread::scope(|scope| {
        for index in 0..CLIENTS {
            let requests = sets(&format!("{index}:"), WRITES, &value);
            let mut client = fixture.client();
            scope.spawn(move || {
                let replies = "STORED\r\n".repeat(WRITES);
                while_sending(&mut client, &requests, |client| client.expect(&replies));
            });
        }
        // More writes now wait for room than the cache queues for callers that set no bound.
        let sent = (CLIENTS * WRITES * value.len()) as u64;
        wait_until(|| monitor.counters().bytes_read > sent * 7 / 8);
        fixture.cache.resume();
    });
    fixture.cache.checkpoint(PATIENCE).unwrap();
    assert_eq!(fixture.store.len(), CLIENTS * WRITES);
}

#[test]
fn paced_writes_share_syncs_and_hold_up_no_reader() {
    const WRITES: usize = 6000;
    let fixture = Fixture::with(|builder| builder.timeout(PATIENCE).max_rate(3000), |_| {});
    let (mut writer, mut reader) = (fixture.client(), fixture.client());
    reader.set("k", "x");
    // Half as much again as the journal holds, so most of it is written above the half.
    let requests = sets("paced", WRITES, &"v".repeat(2000));
    while_sending(&mut writer, &requests, |writer| {
        for _ in 0..WRITES / 100 {
            writer.expect(&"STORED\r\n".repeat(100));
            reader.check_value("k", Some("x"));
        }
    });
    let syncs = fixture.cache.stats().syncs;
    assert!(syncs < WRITES as u64 / 4, "{WRITES} took {syncs} syncs");
}
