//! What holds in every format: quiet writes are durable, and clients cost bounded memory.

use std::io::Write;

use holdback::Policy;

use crate::fixture::{Fixture, wait_until};
use crate::packet::*;

#[test]
fn a_barrier_waits_for_the_quiet_writes_before_it() {
    let packets = [
        Packet::new(SET_QUIETLY, &[0; 8], "k", "x"),
        Packet::bare(NOOP),
    ];
    for request in [
        b"ms k 1 q\r\nx\r\nmn\r\n".into(),
        packets.map(|packet| packet.bytes()).concat(),
    ] {
        // Under this policy a write is durable when the store says so, which a test can delay.
        let fixture = Fixture::with(|builder| builder.policy(Policy::WriteThrough), |_| {});
        fixture.client().set("first", "x");
        let (client, hold) = (fixture.client(), fixture.store.hold_apply());
        client.socket().write_all(&request).unwrap();
        hold.wait_until_held();
        fixture.client().check_in_step();
        assert!(!client.has_reply());
        drop(hold);
        wait_until(|| client.has_reply());
    }
}

#[test]
fn a_client_that_never_reads_is_served_no_further_in_any_format() {
    for request in [
        b"mg k v\r\n".into(),
        Packet::new(GET_QUIETLY, &[], "k", "").bytes(),
    ] {
        let fixture = Fixture::new();
        fixture.cache.put("k", vec![b'x'; 1 << 20]).unwrap();
        let (deaf, monitor) = (fixture.client(), fixture.server.monitor());
        deaf.socket().write_all(&request.repeat(1000)).unwrap();
        wait_until(|| monitor.counters().cmd_get > 0);
        let mut other = fixture.client();
        (0..20).for_each(|_| other.check_in_step());
        assert!(monitor.counters().cmd_get < 100);
    }
}

#[test]
fn a_client_that_never_reads_its_touches_has_few_values_waiting() {
    let fixture = Fixture::with(|builder| builder.journal_size(64 << 20), |_| {});
    fixture.cache.put("k", vec![b'x'; 1 << 20]).unwrap();
    let (mut deaf, monitor) = (fixture.client(), fixture.server.monitor());
    deaf.send(&"gat 100 k\r\n".repeat(100));
    wait_until(|| monitor.counters().cmd_touch > 0);
    let mut other = fixture.client();
    (0..20).for_each(|_| other.check_in_step());
    fixture.cache.sync().unwrap();
    let started = fixture.cache.stats().writes - 1;
    let waiting = started.saturating_sub(monitor.counters().cmd_touch);
    assert!(waiting <= 2, "{waiting} MiB wait for the client");
}

#[test]
fn idle_connections_hold_no_buffers() {
    const IDLE: usize = 5000;
    let wanted = 2 * IDLE as u64 + 1000;
    assert!(
        rlimit::increase_nofile_limit(wanted).unwrap() >= wanted,
        "raise `ulimit -n`"
    );
    let fixture = Fixture::with(
        |builder| builder,
        |config| config.max_connections = IDLE + 1,
    );
    let mut idle: Vec<_> = (0..IDLE).map(|_| fixture.client()).collect();
    idle.iter_mut()
        .for_each(|client| client.check_value("k", None));
    let stats = fixture.client().stats();
    assert_eq!(stats["curr_connections"], (IDLE + 1).to_string());
    assert_eq!(stats["read_buf_count"], "1");
}

#[test]
fn stats_reset_leaves_the_hosts_counters() {
    let fixture = Fixture::new();
    let mut client = fixture.client();
    client.check("mg k\r\nstats reset\r\nmg k\r\n", "EN\r\nRESET\r\nEN\r\n");
    assert_eq!(client.stats()["get_misses"], "1");
    let counters = fixture.server.monitor().counters();
    assert_eq!((counters.get_misses, counters.bytes_read), (2, 32));
}

#[test]
fn cache_memlimit_sets_the_caches_memory() {
    let fixture = Fixture::new();
    fixture.client().check("cache_memlimit 16\r\n", "OK\r\n");
    assert_eq!(fixture.cache.stats().memory_bytes, 16 << 20);
}
