//! What stock applications count on.

use std::time::Duration;

use holdback::{Value, unix_time};

use crate::fixture::{Client, Fixture, PATIENCE, set, wait_until};

fn with_volatile_keys() -> Fixture {
    Fixture::with(
        |builder| builder,
        |config| config.volatile_prefixes = vec!["v:".into(), "lock".into()],
    )
}

fn ask(client: &mut Client, request: &str) -> String {
    client.send(request);
    client.line()
}

#[test]
fn volatile_keys_need_neither_the_journal_nor_the_store_and_a_flush_clears_them() {
    let fixture = with_volatile_keys();
    let mut client = fixture.client();
    client.set("kept", "1");
    fixture.cache.checkpoint(PATIENCE).unwrap();
    fixture.store.insert("v:n", Value::new("hidden"));
    fixture.store.set_down(true);
    client.check_value("v:n", None);
    client.check(
        "add lock 0 9 1\r\na\r\nadd lock 0 9 1\r\nb\r\n",
        "STORED\r\nNOT_STORED\r\n",
    );
    client.set("v:n", "1");
    client.check(
        "incr v:n 4\r\nappend v:n 0 0 1\r\n0\r\ntouch v:n 9\r\n",
        "5\r\nSTORED\r\nTOUCHED\r\n",
    );
    let version = ask(&mut client, "mg v:n c\r\n");
    let swap = format!("cas v:n 0 0 1 {}\r\n7\r\n", version[4..].trim());
    client.check(&swap.repeat(2), "STORED\r\nEXISTS\r\n");
    client.check("delete lock\r\ndelete lock\r\n", "DELETED\r\nNOT_FOUND\r\n");
    client.check_value("v:n", Some("7"));
    assert_eq!(
        (
            fixture.cache.stats().writes,
            &*client.stats()["volatile_items"]
        ),
        (1, "1")
    );

    fixture.store.set_down(false);
    client.check("flush_all\r\n", "OK\r\n");
    client.check_value("v:n", None);
    client.check_value("kept", Some("1"));
}

#[test]
fn a_volatile_lock_is_released_only_after_the_write_that_was_sent_before() {
    let fixture = with_volatile_keys();
    let (mut first, mut second) = (fixture.client(), fixture.client());
    first.set("lock", "1");
    let hold = fixture.store.hold_load("session");
    first.send("add session 0 0 1\r\nx\r\ndelete lock\r\n");
    hold.wait_until_held();
    second.check_value("lock", Some("1"));
    hold.release();
    first.expect("STORED\r\nDELETED\r\n");
}

#[test]
fn no_value_outlives_its_expiry_or_the_longest_life() {
    let fixture = Fixture::with(
        |builder| builder,
        |config| config.max_ttl = Some(Duration::from_secs(100)),
    );
    let mut client = fixture.client();
    for (request, longest) in [
        ("set k 0 5 1\r\n1\r\n", 5),
        ("touch k 0\r\n", 100),
        ("set k 0 4000000000 1\r\n1\r\n", 100),
        ("ma k T7\r\n", 7),
        ("mg k T999\r\n", 100),
        ("delete k noreply\r\nma k N0\r\n", 100),
        ("set k 0 0 1\r\n1\r\n", 100),
    ] {
        let before = unix_time().as_secs();
        ask(&mut client, request);
        let expires_at = fixture
            .cache
            .get("k")
            .unwrap()
            .unwrap()
            .expires_at()
            .unwrap();
        assert!(
            (before..=unix_time().as_secs()).contains(&(expires_at - longest)),
            "{request}"
        );
    }
}

#[test]
fn a_logout_in_an_outage_holds() {
    let fixture = Fixture::new();
    for key in ["a", "b", "c"] {
        fixture.store.insert(key, Value::new("session"));
    }
    let mut client = fixture.client();
    fixture.store.set_down(true);
    client.send("delete a noreply\r\n");
    client.check_value("a", None);
    assert_eq!(fixture.cache.stats().load_latency.count(), 0);
    for request in ["delete b\r\n", "md c q\r\n"] {
        assert!(ask(&mut client, request).starts_with("SERVER_ERROR the key is deleted, but"));
    }
    fixture.store.set_down(false);
    fixture.cache.checkpoint(PATIENCE).unwrap();
    assert!(fixture.store.is_empty());
}

#[test]
fn the_newer_meta_flags_work_and_a_chosen_version_is_refused_by_name() {
    let fixture = Fixture::new();
    let mut client = fixture.client();
    client.check("ms k 2 MA s\r\nab\r\n", "NS\r\n");
    client.check(
        "ms k 2 MA N90 F5 s\r\nab\r\nms k 1 MP N1 s\r\nc\r\n",
        "HD s2\r\nHD s3\r\n",
    );
    let version = ask(&mut client, "mg k c\r\n");
    client.check(
        &format!("mg k v f C{}\r\n", version[4..].trim()),
        "HD f5\r\n",
    );
    client.check("mg k v C1\r\n", "VA 3\r\ncab\r\n");
    client.check(
        "md k x C1\r\nmd none x\r\nmd k x\r\nmg k v\r\n",
        "EX\r\nNF\r\nHD\r\nVA 0\r\n\r\n",
    );
    client.set("k", "old");
    client.check("md k x I\r\nmg k s\r\n", "HD\r\nHD s0 X W\r\n");
    for request in [
        "ms k 1 E7\r\nx\r\n",
        "mg k E7\r\n",
        "md k E7\r\n",
        "ma k E7\r\n",
    ] {
        assert!(ask(&mut client, request).starts_with("CLIENT_ERROR the E flag is not supported"));
    }
    client.check_value("k", Some(""));
}

#[test]
fn the_last_access_counts_writes_and_classic_reads_and_the_version_is_memcached_s() {
    let fixture = Fixture::new();
    let mut client = fixture.client();
    client.set("k", "v");
    wait_until(|| ask(&mut client, "mg k u h l\r\n") != "HD h0 l0\r\n");
    assert!(ask(&mut client, "mg k u h\r\n") == "HD h0\r\n");
    client.check_value("k", Some("v"));
    client.check("mg k h\r\nversion\r\n", "HD h1\r\nVERSION 1.6.18\r\n");
}

#[test]
fn a_dump_lists_stored_and_pending_keys_and_keeps_the_client_in_step() {
    let fixture = Fixture::new();
    (0..3000).for_each(|key| fixture.store.insert(format!("row {key}"), Value::new("v")));
    fixture.cache.pause();
    let mut client = fixture.client();
    client.check(
        &(set("new", "v") + "lru_crawler metadump all\r\nmn\r\n"),
        "STORED\r\n",
    );
    let lines = std::iter::repeat_with(|| client.line()).take_while(|line| line != "END\r\n");
    let lines: Vec<_> = lines.collect();
    assert_eq!(lines.len(), 3001);
    for start in ["key=new exp=-1 ", "key=row%202999 exp=-1 "] {
        assert!(lines.iter().any(|line| line.starts_with(start)));
    }
    client.expect("MN\r\n");
}
