//! Loads, writes and batches that overtake each other.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use holdback::Write;
use holdback::store::Change;

use crate::rig::*;

#[test]
fn miss_sees_a_pending_write() {
    under(&WRITE_BACK, |rig| {
        rig.seed("k", "1");
        let cache = rig.open_tiny();
        rig.store.pause();
        cache.put("k", "2").unwrap();
        start_checkpoint(&cache);
        churn(&cache, "k");
        assert_eq!(read(&cache, "k"), "2");
        assert_eq!(rig.stored("k"), "1");
        rig.store.resume();
    });
}

#[test]
fn deleted_key_stays_deleted_after_eviction() {
    under(&WRITE_BACK, |rig| {
        rig.seed("k", "1");
        let cache = rig.open_tiny();
        cache.delete("k").unwrap();
        churn(&cache, "k");
        assert_eq!(read(&cache, "k"), NONE);
        assert_eq!(rig.stored("k"), "1");
    });
}

fn race_a_slow_load(write: &Write, expected: &str) {
    under(&POLICIES, |rig| {
        rig.seed("k", "1");
        let cache = rig.open_tiny();
        let load = rig.store.hold_load("k");
        let slow = cache.fetch("k");
        load.wait_until_held();
        cache.write(write.clone()).unwrap();
        cache.checkpoint(LONG).unwrap();
        churn(&cache, "k");
        load.release();
        let overlapping = text(slow.wait().unwrap());
        assert!(["1", expected].contains(&&*overlapping));
        assert_eq!(read(&cache, "k"), expected);
    });
}

#[test]
fn slow_load_does_not_overwrite_a_newer_put() {
    race_a_slow_load(&Write::put("k", "2"), "2");
}

#[test]
fn slow_load_does_not_undo_a_newer_delete() {
    race_a_slow_load(&Write::delete("k"), NONE);
}

#[test]
fn puts_and_deletes_keep_their_order_in_small_batches() {
    under(&POLICIES, |rig| {
        let cache = rig.open_with(|builder| builder.max_batch(2));
        cache.put("x", "1").unwrap();
        cache.put("x", "2").unwrap();
        cache.delete("x").unwrap();
        cache.delete("y").unwrap();
        cache.put("y", "3").unwrap();
        cache.checkpoint(LONG).unwrap();
        assert_eq!(rig.rows(), "y=3");
    });
}

#[test]
fn rows_never_go_back_when_batches_take_random_times() {
    const KEYS: usize = 100;
    const INCREMENTS: i64 = 1000;
    under(&WRITE_BACK, |rig| {
        let keys: Vec<_> = (0..KEYS).map(|key| key.to_string()).collect();
        keys.iter().for_each(|key| rig.seed(key, "0"));
        let has_gone_back = Arc::new(AtomicBool::new(false));
        let (flag, mut newest) = (Arc::clone(&has_gone_back), HashMap::new());
        rig.store.on_commit(move |changes| {
            for change in changes {
                if let Change::Put(key, value) = change {
                    let count = number(Some(value.clone()));
                    flag.fetch_or(newest.insert(key.clone(), count) >= Some(count), SeqCst);
                }
            }
        });
        let store = Hooked::new(&rig.store, |call| {
            if matches!(call, Call::Apply | Call::Reply) {
                thread::sleep(Duration::from_micros(fastrand::u64(..2000)));
            }
            Ok(())
        });
        let cache = rig.builder().max_delay(Duration::ZERO).open(store).unwrap();
        thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    for _ in 0..INCREMENTS / 4 {
                        let submit = |key| cache.submit(Write::increment(key, 1)).unwrap();
                        for ticket in keys.iter().map(submit).collect::<Vec<_>>() {
                            assert!(ticket.wait().unwrap().is_written());
                        }
                    }
                });
            }
        });
        cache.checkpoint(LONG).unwrap();
        assert!(!has_gone_back.load(SeqCst));
        for key in &keys {
            assert_eq!(number(rig.store.get(key)), INCREMENTS);
        }
    });
}

#[test]
fn finishing_an_old_write_keeps_a_newer_one() {
    under(&WRITE_BACK, |rig| {
        let cache = rig.open_tiny();
        let apply = rig.store.hold_apply();
        cache.put("k", "1").unwrap();
        start_checkpoint(&cache);
        apply.wait_until_held();
        cache.put("k", "2").unwrap();
        cache.pause();
        apply.release();
        wait_until(|| cache.stats().checkpoints == 1);
        churn(&cache, "k");
        assert_eq!([read(&cache, "k"), rig.stored("k")], ["2", "1"]);

        cache.resume();
        cache.checkpoint(LONG).unwrap();
        churn(&cache, "k");
        assert_eq!([read(&cache, "k"), rig.stored("k")], ["2", "2"]);
    });
}

#[test]
fn clear_keeps_its_place_among_writes() {
    for crashes_first in [false, true] {
        under(&WRITE_BACK, |rig| {
            rig.seed("old", "0");
            let mut cache = rig.open();
            let apply = rig.store.hold_apply();
            cache.put("a", "1").unwrap();
            start_checkpoint(&cache);
            apply.wait_until_held();
            cache.clear().unwrap();
            apply.release();
            cache.put("b", "2").unwrap();
            for _ in 0..2 {
                if !crashes_first {
                    cache.checkpoint(LONG).unwrap();
                }
                assert_eq!(
                    ["old", "a", "b"].map(|key| read(&cache, key)),
                    [NONE, NONE, "2"]
                );
                rig.crash(cache);
                cache = rig.open();
            }
            cache.checkpoint(LONG).unwrap();
            assert_eq!(rig.rows(), "b=2");
        });
    }
}

#[test]
fn checkpoint_returns_while_writers_keep_a_slow_store_busy() {
    under(&WRITE_BACK, |rig| {
        let cache = rig.open_with(|builder| builder.max_delay(Duration::ZERO).max_batch(64));
        rig.store.set_latency(Duration::from_millis(2));
        let is_done = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| {
                for key in (0..).take_while(|_| !is_done.load(SeqCst)) {
                    cache.put(format!("new:{key}"), filler(key, 1000)).unwrap();
                }
            });
            wait_until(|| rig.store.applies() > 2);
            let outcome = cache.put("old", "1").and_then(|()| cache.checkpoint(LONG));
            let stored = rig.stored("old");
            is_done.store(true, SeqCst);
            outcome.unwrap();
            assert_eq!(stored, "1");
        });
    });
}

#[test]
fn held_store_calls_stall_no_other_call() {
    under(&WRITE_BACK, |rig| {
        rig.seed("cold", "5");
        // One shard, so every key shares a lock with the held ones.
        let cache = rig.open_tiny();
        let (load, apply) = (rig.store.hold_load("a"), rig.store.hold_apply());
        thread::scope(|scope| {
            scope.spawn(|| cache.get("a").unwrap());
            cache.put("b", "1").unwrap();
            start_checkpoint(&cache);
            load.wait_until_held();
            apply.wait_until_held();

            // Neither hold ends before these return.
            assert_eq!(read(&cache, "b"), "1");
            assert_eq!(read(&cache, "cold"), "5");
            assert_eq!(cache.increment("b", 1).unwrap(), Some(2));
            cache.put("c", "3").unwrap();
            cache.put("a", "4").unwrap();
            assert_eq!(read(&cache, "a"), "4");
            drop((load, apply));
        });
        cache.checkpoint(LONG).unwrap();
        assert_eq!(rig.rows(), "a=4 b=2 c=3 cold=5");
    });
}
