//! The figures that a host shows to its operator.

use std::time::Duration;

use holdback::{Medium, Write};

use crate::rig::*;

#[test]
fn each_kind_of_write_is_timed_once_and_reads_are_not() {
    let rig = Rig::on(Medium::Ssd);
    let cache = rig.open();
    cache.put("a", "1").unwrap();
    cache.submit(Write::put("b", "1")).unwrap().wait().unwrap();
    let mut polled = cache.submit(Write::add("c", "1")).unwrap();
    wait_until(|| polled.try_wait().is_some());
    cache.session(|session| session.put("d", "1")).unwrap();

    cache.session(|session| session.get("d")).unwrap();
    cache.fetch("missing").wait().unwrap();
    let latency = cache.stats().commit_latency;
    assert_eq!(latency.count(), 4);
    assert!(latency.sum() > Duration::ZERO);
}

#[test]
fn writes_on_pmem_are_sampled() {
    let rig = Rig::on(Medium::Emulated);
    let cache = rig.open();
    (0..640).for_each(|_| cache.put("k", "v").unwrap());
    assert_eq!(cache.stats().commit_latency.count(), 10);
}

#[test]
fn the_time_left_is_unknown_while_nothing_can_drain() {
    let rig = Rig::new();
    let cache = rig.open_with(|builder| builder.max_delay(Duration::from_secs(3600)));
    assert_eq!(cache.stats().drain_time, Some(Duration::ZERO));
    cache.put("a", "1").unwrap();
    cache.checkpoint(LONG).unwrap();
    assert!(cache.stats().drain_rate > 0.0);

    cache.put("b", "1").unwrap();
    assert!(cache.stats().drain_time.unwrap() > Duration::ZERO);
    cache.pause();
    assert_eq!(cache.stats().drain_time, None);
}

#[test]
fn evictions_count_what_made_room_and_not_what_was_replaced() {
    let rig = Rig::on(Medium::Emulated);
    let cache = rig.open_tiny();
    (0..100).for_each(|_| cache.put("same", "v").unwrap());
    assert_eq!(cache.stats().evictions, 0);
    (0..2000).for_each(|key| cache.put(key.to_string(), filler(key, 100)).unwrap());
    let stats = cache.stats();
    assert!(stats.evictions > 0);
    assert_eq!(stats.evictions + stats.cached_entries, 2001);
}

#[test]
fn hot_keys_are_cached_keys_that_have_a_value() {
    let rig = Rig::new();
    let cache = rig.open();
    cache.put("a", "1").unwrap();
    cache.put("b", "1").unwrap();
    assert_eq!(read(&cache, "absent"), NONE);
    let mut keys: Vec<_> = cache.hot_keys(10).iter().map(ToString::to_string).collect();
    keys.sort();
    assert_eq!(keys, ["a", "b"]);
    assert_eq!(cache.hot_keys(1).len(), 1);
}
