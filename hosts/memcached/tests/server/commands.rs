//! Each command answers as memcached does.

use std::time::SystemTime;

use holdback::Value;
use holdback_memcached::FlushAll;

use crate::fixture::{Client, Fixture, PATIENCE, wait_until};

fn flushing(mode: FlushAll) -> Fixture {
    Fixture::with(|builder| builder, |config| config.flush_all = mode)
}

fn version_of(client: &mut Client, request: &str) -> String {
    client.send(request);
    let header = client.line();
    client.line();
    client.expect("END\r\n");
    header.split_whitespace().nth(4).unwrap().into()
}

#[test]
fn stored_values_read_back_and_reach_the_store() {
    let fixture = Fixture::new();
    let mut client = fixture.client();
    client.check("set a 4294967295 0 4\r\n\r\n\0x\r\n", "STORED\r\n");
    client.check("set  empty 0 0 0\n\r\n", "STORED\r\n");
    let a = "VALUE a 4294967295 4\r\n\r\n\0x\r\n";
    let reply = format!("{a}VALUE empty 0 0\r\n\r\n{a}END\r\n");
    client.check("get a missing  empty a \r\n", &reply);

    fixture.cache.checkpoint(PATIENCE).unwrap();
    let expected = Value::new("\r\n\0x").with_flags(u32::MAX);
    assert_eq!(fixture.store.get("a"), Some(expected));
}

#[test]
fn conditional_writes_see_rows_that_are_only_in_the_store() {
    let fixture = Fixture::new();
    for key in ["add", "replace", "append", "delete", "incr"] {
        fixture.store.insert(key, Value::new("5").with_flags(7));
    }
    let mut client = fixture.client();
    client.check("add add 0 0 1\r\nx\r\n", "NOT_STORED\r\n");
    client.check("replace replace 0 0 1\r\nx\r\n", "STORED\r\n");
    client.check("append append 1 -1 1\r\n>\r\n", "STORED\r\n");
    client.check("prepend append 1 -1 1\r\n<\r\n", "STORED\r\n");
    client.check("get append\r\n", "VALUE append 7 3\r\n<5>\r\nEND\r\n");
    client.check("delete delete 0\r\n", "DELETED\r\n");
    client.check("incr incr 1\r\n", "6\r\n");
}

#[test]
fn conditional_writes_leave_an_absent_key_absent() {
    let fixture = Fixture::new();
    let mut client = fixture.client();
    for name in ["replace", "append", "prepend"] {
        client.check(&format!("{name} k 0 0 1\r\nx\r\n"), "NOT_STORED\r\n");
    }
    for request in [
        "cas k 0 0 1 1\r\nx",
        "delete k",
        "incr k 1",
        "decr k 1",
        "touch k 1",
    ] {
        client.check(&format!("{request}\r\n"), "NOT_FOUND\r\n");
    }
    client.check("gat 1 k\r\n", "END\r\n");
    client.check("add k 0 0 1\r\nx\r\n", "STORED\r\n");
}

#[test]
fn a_version_works_for_one_compare_and_swap() {
    let fixture = Fixture::new();
    let mut client = fixture.client();
    client.set("k", "a");
    for read in ["gets k\r\n", "gats 1000 k\r\n"] {
        let swap = format!("cas k 0 0 1 {}\r\nb\r\n", version_of(&mut client, read));
        client.check(&swap, "STORED\r\n");
        client.check(&swap, "EXISTS\r\n");
    }
    client.check_value("k", Some("b"));
}

#[test]
fn counters_wrap_upwards_and_stop_at_zero() {
    let fixture = Fixture::new();
    let mut client = fixture.client();
    client.set("n", "18446744073709551615");
    client.check("incr n 3\r\n", "2\r\n");
    client.check("decr n 9\r\n", "0\r\n");
    client.set("n", "many");
    let refusal = "CLIENT_ERROR cannot increment or decrement non-numeric value\r\n";
    client.check("incr n 1\r\n", refusal);
    client.check_value("n", Some("many"));
}

#[test]
fn exptime_is_relative_up_to_thirty_days_and_then_absolute() {
    let fixture = Fixture::new();
    let mut client = fixture.client();
    let expiry = || fixture.cache.get("k").unwrap().unwrap().expires_at();
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();

    client.check("set k 0 2592000 1\r\nx\r\n", "STORED\r\n");
    assert!(expiry().unwrap() >= now + 2_592_000);
    client.check("touch k 0\r\n", "TOUCHED\r\n");
    assert_eq!(expiry(), None);
    client.check("gat 9000000000 k\r\n", "VALUE k 0 1\r\nx\r\nEND\r\n");
    assert_eq!(expiry(), Some(9_000_000_000));
    for past in ["2592001", "-1"] {
        client.set("k", "old");
        client.check(&format!("set k 0 {past} 1\r\nx\r\n"), "STORED\r\n");
        client.check_value("k", None);
    }
}

#[test]
fn noreply_hides_results_and_errors() {
    let fixture = Fixture::new();
    let mut client = fixture.client();
    client.send("set n 0 0 1 noreply\r\n1\r\nadd n 0 0 1 noreply\r\n9\r\nincr n 4 noreply\r\n");
    client.send("incr n x noreply\r\ndelete gone noreply\r\ntouch n 0 noreply\r\n");
    client.send("verbosity noreply\r\nflush_all noreply\r\n");
    client.check_value("n", Some("5"));
    client.check("delete noreply\r\n", "NOT_FOUND\r\n");
}

#[test]
fn flush_all_drops_only_cached_copies_by_default() {
    let fixture = Fixture::new();
    let mut client = fixture.client();
    fixture.store.insert("row", Value::new("old"));
    client.check_value("row", Some("old"));
    client.set("pending", "kept");
    fixture.store.insert("row", Value::new("new"));

    client.check("flush_all\r\n", "OK\r\n");
    client.check_value("row", Some("new"));
    client.check_value("pending", Some("kept"));
}

#[test]
fn flush_all_can_be_refused() {
    let fixture = flushing(FlushAll::Refuse);
    let refusal = "CLIENT_ERROR flush_all not allowed\r\n";
    (fixture.client()).check("flush_all\r\nflush_all 5\r\n", &refusal.repeat(2));
}

#[test]
fn a_deleting_flush_all_takes_earlier_writes_and_spares_later_ones() {
    let fixture = flushing(FlushAll::Delete);
    fixture.store.insert("row", Value::new("x"));
    fixture.client().check(
        "add a 0 0 1\r\nx\r\nflush_all\r\nset b 0 0 1\r\ny\r\nget row a b\r\n",
        "STORED\r\nOK\r\nSTORED\r\nVALUE b 0 1\r\ny\r\nEND\r\n",
    );
    fixture.cache.checkpoint(PATIENCE).unwrap();
    assert_eq!(Vec::from_iter(fixture.store.snapshot().keys()), [b"b"]);
}

#[test]
fn a_delayed_flush_all_waits_for_its_time() {
    let fixture = flushing(FlushAll::Delete);
    let mut client = fixture.client();
    client.set("k", "x");
    client.check("flush_all 100000\r\n", "OK\r\n");
    client.check("flush_all 9223372036854775807\r\n", "OK\r\n");
    client.check_value("k", Some("x"));
    client.check("flush_all 1\r\n", "OK\r\n");
    wait_until(|| fixture.cache.get("k").unwrap().is_none());
}

#[test]
fn stats_count_what_clients_did() {
    let fixture = Fixture::new();
    let mut client = fixture.client();
    client.set("k", "1");
    client.check("get a k b\r\n", "VALUE k 0 1\r\n1\r\nEND\r\n");
    client.check("decr k 1\r\ndelete a\r\n", "0\r\nNOT_FOUND\r\n");
    let stats = client.stats();
    for (name, figure) in [
        ("cmd_set", "1"),
        ("cmd_get", "3"),
        ("get_hits", "1"),
        ("get_misses", "2"),
        ("decr_hits", "1"),
        ("delete_misses", "1"),
        ("curr_connections", "1"),
        ("medium", "ssd"),
    ] {
        assert_eq!(stats[name], figure, "{name}");
    }
    let version = format!("VERSION {}\r\n", stats["version"]);
    client.check("version\r\n", &version);
}
