//! A store that is down, stuck or says no.

use std::thread;

use holdback::{Error, Policy};

use crate::rig::*;

#[test]
fn rejected_write_is_named_and_kept_and_hangs_nothing() {
    under(&WRITE_BACK, |rig| {
        rig.store.reject("b");
        let cache = rig.open();
        for key in ["a", "b", "c"] {
            cache.put(key, "1").unwrap();
        }
        let message = fails!(cache.checkpoint(LONG), Error::DeadLetter(_));
        assert!(message.contains("\"b\""), "{message}");
        cache.invalidate_all();
        assert_eq!(read(&cache, "b"), "1");
        if rig.policy == Policy::Ordered {
            assert!(message.contains("halted"), "{message}");
            assert!(cache.stats().halted);
            assert_eq!(rig.rows(), "a=1");
        } else {
            assert_eq!(rig.rows(), "a=1 c=1");
        }
    });
}

#[test]
fn writes_outlast_a_thousand_failures_and_a_restart() {
    on_both_media(|rig| {
        let quick = std::time::Duration::from_micros(1);
        let open = || rig.open_with(|builder| builder.backoff(quick, quick));
        let assert_readable = |cache: &holdback::Cache| {
            cache.invalidate_all();
            for key in (0..100).map(|key| key.to_string()) {
                assert_eq!(read(cache, &key), key);
            }
        };
        let cache = open();
        for key in (0..100).map(|key| key.to_string()) {
            cache.put(&key, &key).unwrap();
        }
        rig.store.set_down(true);
        start_checkpoint(&cache);
        wait_until(|| cache.stats().store_failures >= 500);
        assert_readable(&cache);
        rig.crash(cache);

        let cache = open();
        wait_until(|| cache.stats().store_failures >= 500);
        assert_readable(&cache);
        assert!(rig.store.is_empty());
        rig.store.set_down(false);
        wait_until(|| rig.store.len() == 100);
        assert_readable(&cache);
        assert_eq!(rig.store.changes_applied(), 100);
    });
}

#[test]
fn retries_do_not_grow_the_backlog() {
    under(&POLICIES, |rig| {
        let cache = rig.open();
        rig.store.set_down(true);
        for key in 0..10 {
            cache.put(key.to_string(), "1").unwrap();
        }
        start_checkpoint(&cache);
        let before = cache.stats();
        wait_until(|| cache.stats().store_failures >= before.store_failures + 100);
        let after = cache.stats();
        assert_eq!((after.pending_writes, after.pending_keys), (10, 10));
        assert_eq!(after.journal_used_bytes, before.journal_used_bytes);
        assert_eq!(after.cached_bytes, before.cached_bytes);
        assert!(after.failure.unwrap().contains("down"));
    });
}

#[test]
fn full_journal_wakes_its_writers_and_goes_on() {
    const VALUE_BYTES: usize = 256 << 10;
    const WRITES: usize = 11 * JOURNAL_BYTES as usize / VALUE_BYTES;
    on_both_media(|rig| {
        let cache = rig.open();
        rig.store.pause();
        thread::scope(|scope| {
            for writer in 0..2 {
                let cache = &cache;
                scope.spawn(move || {
                    for index in (writer..WRITES).step_by(2) {
                        cache
                            .put((index % 64).to_string(), filler(index, VALUE_BYTES))
                            .unwrap();
                    }
                });
            }
            wait_until(|| cache.stats().compactions >= 1);
            wait_until(|| cache.stats().journal_used_bytes > JOURNAL_BYTES * 3 / 4);
            assert!(cache.stats().writes <= JOURNAL_BYTES / VALUE_BYTES as u64);
            rig.store.resume();
        });
        let too_large = vec![0; JOURNAL_BYTES as usize + 1];
        fails!(cache.put("large", too_large), Error::SessionTooLarge { .. });
        cache.checkpoint(LONG).unwrap();
        assert_eq!(rig.store.len(), 64);
        for index in WRITES - 64..WRITES {
            assert!(
                *rig.store.get((index % 64).to_string()).unwrap() == filler(index, VALUE_BYTES)
            );
        }
    });
}
