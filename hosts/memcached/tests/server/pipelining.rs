//! Pipelined commands overlap, and behave as if they ran one by one.

use std::collections::HashMap;
use std::io::Write;
use std::time::Duration;

use fastrand::Rng;
use holdback::{Medium, Value};
use holdback_memcached::FlushAll;

use crate::fixture::{Fixture, set, value_block};

#[test]
fn pipelined_writes_share_syncs() {
    let fixture = Fixture::new();
    let mut client = fixture.client();
    for name in ["set", "add"] {
        let request = |index| format!("{name} {name}{index} 0 0 1\r\nx\r\n");
        let requests: String = (0..1000).map(request).collect();
        let before = fixture.cache.stats().syncs;
        client.check(&requests, &"STORED\r\n".repeat(1000));
        let syncs = fixture.cache.stats().syncs - before;
        assert!(syncs < 500, "1,000 of {name} took {syncs} syncs");
    }
}

#[test]
fn a_hit_is_answered_after_the_miss_before_it() {
    let fixture = Fixture::new();
    let mut client = fixture.client();
    client.set("hit", "1");
    fixture.store.insert("miss", Value::new("2"));
    let hold = fixture.store.hold_load("miss");
    client.send("get miss hit\r\nbogus\r\nset miss 0 0 1\r\n3\r\n");
    hold.wait_until_held();
    fixture.client().check_in_step();
    assert!(!client.has_reply());

    hold.release();
    client.expect("VALUE miss 0 1\r\n2\r\nVALUE hit 0 1\r\n1\r\nEND\r\nERROR\r\nSTORED\r\n");
}

#[test]
fn a_write_does_not_overtake_one_that_waits_for_a_load() {
    let fixture = Fixture::new();
    let (mut client, mut other) = (fixture.client(), fixture.client());
    let hold = fixture.store.hold_load("parent");
    client.send("add parent 0 0 1\r\np\r\nset child 0 0 1\r\nc\r\n");
    hold.wait_until_held();
    other.set("after", "a sync");
    other.check_value("child", None);

    hold.release();
    client.expect("STORED\r\nSTORED\r\n");
}

/// A random request, and the reply of a server that runs requests one at a time.
fn exchange(random: &mut Rng, model: &mut HashMap<String, u64>) -> (String, String) {
    let (key, number) = (format!("k{}", random.u8(..12)), random.u64(..100));
    let (request, reply) = match (random.u8(..100), model.get_mut(&key)) {
        (0, _) => {
            model.clear();
            ("flush_all\r\n".into(), "OK".into())
        }
        (..25, _) => {
            model.insert(key.clone(), number);
            (set(&key, &number.to_string()), "STORED".into())
        }
        (..45, Some(count)) => {
            *count += number;
            (format!("incr {key} {number}\r\n"), count.to_string())
        }
        (..45, None) => (format!("incr {key} 1\r\n"), "NOT_FOUND".into()),
        (..55, _) => {
            let reply = model.remove(&key).map_or("NOT_FOUND", |_| "DELETED");
            (format!("delete {key}\r\n"), reply.into())
        }
        (kind, count) => {
            let block = count.map(|count| value_block(&key, &count.to_string()));
            let name = if kind < 60 { "gat 0" } else { "get" };
            (
                format!("{name} {key}\r\n"),
                block.unwrap_or_default() + "END",
            )
        }
    };
    (request, reply + "\r\n")
}

#[test]
fn a_random_pipeline_answers_as_if_it_ran_one_by_one() {
    for (seed, medium) in [(1, Medium::Ssd), (2, Medium::Emulated)] {
        println!("seed {seed}");
        let fixture = Fixture::with(
            |builder| builder.medium(medium),
            |config| config.flush_all = FlushAll::Delete,
        );
        let (mut random, mut model) = (Rng::with_seed(seed), HashMap::new());
        let exchanges = (0..4000).map(|_| exchange(&mut random, &mut model));
        let (requests, replies): (String, String) = exchanges.unzip();

        let mut client = fixture.client();
        let mut socket = client.socket().try_clone().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for piece in requests.as_bytes().chunks(random.usize(100..300)) {
                    socket.write_all(piece).unwrap();
                    fixture.cache.invalidate_all();
                }
            });
            client.expect(&replies);
        });
    }
}

#[test]
fn a_cold_get_of_many_keys_loads_them_together() {
    let fixture = Fixture::new();
    let keys: Vec<_> = (0..1000).map(|index| format!("k{index}")).collect();
    (keys.iter()).for_each(|key| fixture.store.insert(key, Value::new(key)));
    let mut client = fixture.client();
    // So that misses overlap, as they do on a database.
    fixture.store.set_latency(Duration::from_millis(2));
    let blocks: String = keys.iter().map(|key| value_block(key, key)).collect();
    client.check(
        &format!("get {}\r\n", keys.join(" ")),
        &(blocks + "END\r\n"),
    );
    let calls = fixture.store.load_calls();
    assert!(calls < 100, "1,000 keys took {calls} loads");
}
