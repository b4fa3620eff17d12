//! What DRAM keeps, and how it is filled.

use std::hint::black_box;
use std::thread;

use holdback::{Cache, Error, Lookup, Value};

use crate::rig::*;

fn is_cached(cache: &Cache, key: &str) -> bool {
    cache.try_get(key) != Lookup::Unknown
}

#[test]
fn many_waiters_share_one_load() {
    let rig = Rig::new();
    rig.seed("k", "1");
    let cache = rig.open();
    let load = rig.store.hold_load("k");
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| assert_eq!(read(&cache, "k"), "1"));
        }
        let ticket = cache.fetch("k");
        wait_until(|| cache.stats().misses == 9);
        assert_eq!(cache.try_get("k"), Lookup::Unknown);
        load.release();
        assert_eq!(text(ticket.wait().unwrap()), "1");
    });
    assert_eq!((rig.store.loads(), cache.stats().loads), (1, 1));
}

#[test]
fn absence_is_cached_and_a_failure_is_not() {
    let rig = Rig::new();
    let cache = rig.open();
    rig.store.fail_next(1);
    fails!(cache.get("k"), Error::Store(_));
    for _ in 0..3 {
        assert_eq!(read(&cache, "k"), NONE);
    }
    assert_eq!((rig.store.loads(), cache.stats().hits), (1, 2));
}

#[test]
fn waiter_gives_up_on_a_stuck_load() {
    let rig = Rig::new();
    let cache = rig.open_with(|builder| builder.timeout(BRIEF * 5));
    let load = rig.store.hold_load("k");
    let _leader = cache.fetch("k");
    load.wait_until_held();
    fails!(cache.get("k"), Error::TimedOut { .. });
    load.release();
}

#[test]
fn hit_allocates_nothing() {
    on_both_media(|rig| {
        let cache = rig.open();
        let long_key = "k".repeat(200);
        cache.put(&long_key, filler(0, 1000)).unwrap();
        cache.checkpoint(LONG).unwrap();
        let keys = [&*long_key, "absent"];
        keys.iter().for_each(|key| drop(cache.get(key)));
        let counted = allocation_counter::measure(|| {
            for key in keys {
                black_box((cache.get(key).unwrap(), cache.try_get(key)));
                black_box(cache.fetch(key).wait().unwrap());
            }
        });
        assert_eq!(counted.count_total, 0);
    });
}

#[test]
fn scan_does_not_flush_the_hot_set() {
    let rig = Rig::new();
    let hot: Vec<_> = (0..300).map(|key| format!("hot:{key}")).collect();
    let scanned: Vec<_> = (0..10_000).map(|key| format!("scan:{key}")).collect();
    for key in hot.iter().chain(&scanned) {
        rig.store.insert(key, Value::new([0; 1000]));
    }
    let cache = rig.open_with(|builder| builder.memory(1 << 20));
    for key in hot.iter().cycle().take(3 * hot.len()).chain(&scanned) {
        cache.get(key).unwrap();
    }
    let kept = hot.iter().filter(|key| is_cached(&cache, key)).count();
    assert!(kept >= hot.len() * 9 / 10, "{kept}");
}

#[test]
fn cached_bytes_stay_within_the_budget_whatever_is_pending() {
    let rig = Rig::new();
    let cache = rig.open_with(|builder| builder.memory(256 << 10));
    cache.pause();
    let mut random = fastrand::Rng::with_seed(1);
    let lens: Vec<_> = (0..1000).map(|_| random.usize(10..8000)).collect();
    let counted = allocation_counter::measure(|| {
        for (index, len) in lens.iter().enumerate() {
            cache.put(index.to_string(), filler(index, *len)).unwrap();
            assert!(cache.stats().cached_bytes <= 256 << 10);
        }
    });
    assert!(counted.bytes_current < 512 << 10, "{counted:?}");
    assert!(cache.stats().cached_bytes > 128 << 10);
    cache.set_memory(64 << 10);
    assert!(cache.stats().cached_bytes <= 64 << 10);
    for (index, len) in lens.iter().enumerate() {
        assert_eq!(
            *cache.get(index.to_string()).unwrap().unwrap(),
            filler(index, *len)
        );
    }
    assert_eq!(rig.store.loads(), 0);
}

#[test]
fn preloading_takes_given_keys_a_prefix_or_everything() {
    let rig = Rig::new();
    for key in 0..600 {
        rig.seed(&format!("a:{key}"), "1");
        rig.seed(&format!("b:{key}"), "2");
    }
    let cache = rig.open();
    assert_eq!(cache.preload(&["b:1", "nothing"]).unwrap(), 1);
    assert_eq!(cache.preload_prefix("a:").unwrap(), 600);
    assert_eq!(
        ["a:599", "b:1", "b:2"].map(|key| is_cached(&cache, key)),
        [true, true, false]
    );
    assert_eq!(cache.preload_prefix("").unwrap(), 1200);
    assert_eq!(rig.store.loads(), 1201);

    drop(cache);
    assert!(rig.open_tiny().preload_prefix("").unwrap() < 1200);
}

#[test]
fn preloading_never_overwrites_a_newer_write() {
    on_both_media(|rig| {
        for key in ["before", "deleted", "during"] {
            rig.seed(key, "old");
        }
        let cache = rig.open();
        cache.put("before", "new").unwrap();
        cache.delete("deleted").unwrap();
        cache.invalidate_all();
        let load = rig.store.hold_load("during");
        thread::scope(|scope| {
            scope.spawn(|| cache.preload_prefix("").unwrap());
            load.wait_until_held();
            cache.put("during", "new").unwrap();
            load.release();
        });
        assert_eq!(
            ["before", "deleted", "during"].map(|key| read(&cache, key)),
            ["new", NONE, "new"]
        );
    });
}
