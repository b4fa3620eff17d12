//! When checkpoints start, and how large and how fast they are.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use holdback::{Error, Value, Write};

use crate::rig::*;

#[test]
fn age_starts_a_checkpoint_each_time() {
    under(&WRITE_BACK, |rig| {
        let cache = rig.open_with(|builder| builder.max_delay(Duration::from_millis(20)));
        for value in ["1", "2", "3"] {
            cache.put("k", value).unwrap();
            wait_until(|| rig.stored("k") == value);
        }
    });
}

#[test]
fn count_starts_a_checkpoint_each_time() {
    on_both_media(|rig| {
        let cache = rig.open_with(|builder| builder.max_pending_writes(10));
        for round in 0..3 {
            for key in 0..10 {
                assert_eq!(rig.store.len(), 10 * round);
                cache.put(format!("{round}:{key}"), "1").unwrap();
            }
            wait_until(|| cache.stats().pending_writes == 0);
        }
        assert_eq!(rig.store.applies(), 3);
    });
}

#[test]
fn size_starts_a_checkpoint() {
    on_both_media(|rig| {
        let cache = rig.open_with(|builder| builder.max_pending_bytes(256 << 10));
        for key in 0..6 {
            assert!(key > 4 || rig.store.is_empty());
            cache.put(key.to_string(), [0; 55_000]).unwrap();
        }
        wait_until(|| rig.store.len() >= 5);
    });
}

#[test]
fn stats_follow_the_backlog() {
    on_both_media(|rig| {
        let cache = rig.open();
        for key in ["a", "b", "a"] {
            cache.put(key, "1").unwrap();
        }
        let stats = cache.stats();
        assert_eq!(
            (stats.medium, stats.journal_bytes),
            (rig.medium, JOURNAL_BYTES)
        );
        assert_eq!(
            (stats.writes, stats.pending_writes, stats.pending_keys),
            (3, 3, 2)
        );
        assert!(stats.oldest_pending.is_some() && stats.journal_used_bytes > 0);
        cache.checkpoint(LONG).unwrap();
        let stats = cache.stats();
        assert_eq!(
            (
                stats.pending_writes,
                stats.pending_keys,
                stats.oldest_pending
            ),
            (0, 0, None)
        );
        assert_eq!((stats.checkpoints, stats.checkpointed_changes), (1, 3));
        assert_eq!(stats.journal_used_bytes, 0);
    });
}

#[test]
fn batches_keep_to_their_limit_and_never_split_a_session() {
    let rig = Rig::new();
    let (sizes, committed) = mpsc::channel();
    rig.store
        .on_commit(move |changes| sizes.send(changes.len()).unwrap());
    let cache = rig.open_with(|builder| builder.max_batch(4));
    for key in 0..8 {
        cache.put(key.to_string(), "1").unwrap();
    }
    cache
        .session(|session| session.put_many((10..20).map(|key| (key.to_string(), "1"))))
        .unwrap();
    cache.checkpoint(LONG).unwrap();
    assert_eq!(committed.try_iter().collect::<Vec<_>>(), [4, 4, 10]);
}

#[test]
fn rate_cap_holds_the_drain_back() {
    under(&WRITE_BACK, |rig| {
        let cache = rig.open_with(|builder| builder.max_rate(1000));
        let submit = |key: usize| cache.submit(Write::put(key.to_string(), "1")).unwrap();
        (0..300).for_each(|key| drop(submit(key)));
        cache.sync().unwrap();
        let started = Instant::now();
        cache.checkpoint(LONG).unwrap();
        assert_eq!(rig.store.len(), 300);
        // The last tenth of a second's worth is paid for after it is sent.
        assert!(
            started.elapsed() >= Duration::from_millis(150),
            "{:?}",
            started.elapsed()
        );
    });
}

#[test]
fn pause_holds_checkpoints_until_resume_or_close() {
    let rig = Rig::new();
    let cache = rig.open_with(|builder| builder.max_delay(Duration::ZERO));
    cache.pause();
    cache.put("k", "1").unwrap();
    let message = fails!(cache.checkpoint(BRIEF), Error::TimedOut { .. });
    assert!(message.contains("paused"), "{message}");
    assert!(cache.stats().paused && rig.store.is_empty());
    cache.resume();
    wait_until(|| rig.rows() == "k=1");

    cache.pause();
    cache.put("k", "2").unwrap();
    assert!(cache.close(LONG).unwrap().is_drained());
    assert_eq!(rig.rows(), "k=2");
}

#[test]
fn sweep_deletes_only_expired_rows() {
    let rig = Rig::new();
    for key in 0..2500 {
        rig.store
            .insert(key.to_string(), Value::new("old").with_expiry(Some(1000)));
    }
    rig.store.insert(
        "later",
        Value::new("1").with_expiry(Some(unix_seconds() + 1000)),
    );
    rig.seed("never", "2");
    let _cache = rig.open_with(|builder| builder.sweep_interval(Some(Duration::from_millis(5))));
    wait_until(|| rig.store.len() <= 2);
    assert_eq!(rig.rows(), "later=1 never=2");
}

#[test]
fn close_does_not_wait_for_a_stuck_store() {
    let rig = Rig::new();
    let cache = rig.open();
    let apply = rig.store.hold_apply();
    cache.merge("n", holdback::Merge::add(1)).unwrap();
    start_checkpoint(&cache);
    apply.wait_until_held();
    assert_eq!(cache.close(BRIEF).unwrap().pending_writes, 1);

    // The stuck call lands only after the next opening has moved on, and is fenced.
    let cache = rig.open();
    cache.merge("n", holdback::Merge::add(1)).unwrap();
    cache.checkpoint(LONG).unwrap();
    apply.release();
    cache.close(LONG).unwrap();
    assert_eq!(rig.rows(), "n=2");
}

#[test]
fn slow_store_is_sent_each_key_of_a_backlog_only_a_few_times() {
    const KEYS: usize = 1500;
    let rig = Rig::on(holdback::Medium::Emulated);
    let cache = rig.open_with(|builder| builder.journal_size(128 << 20).memory(1).max_delay(HOUR));
    cache.pause();
    for index in 0..10 * KEYS {
        cache
            .put((index % KEYS).to_string(), filler(index, 3000))
            .unwrap();
    }
    rig.store.set_latency(Duration::from_millis(50));
    cache.resume();
    cache.checkpoint(LONG).unwrap();
    assert!(rig.store.changes_applied() < 4 * KEYS as u64);
    for key in 0..KEYS {
        assert_eq!(
            *rig.store.get(key.to_string()).unwrap(),
            filler(9 * KEYS + key, 3000)
        );
    }
}

#[test]
fn small_batches_for_a_quick_store_never_split_a_larger_session() {
    const SESSION_KEYS: usize = 500;
    let rig = Rig::on(holdback::Medium::Emulated);
    let (counts, committed) = mpsc::channel();
    rig.store.on_commit(move |changes| {
        let of_session = changes
            .iter()
            .filter(|change| change.key().is_some_and(|key| key.starts_with(b"session")));
        counts.send(of_session.count()).unwrap();
    });
    let cache = rig.open_with(|builder| builder.journal_size(64 << 20));
    cache.pause();
    for index in 0..30_000 {
        cache.put(index.to_string(), filler(index, 300)).unwrap();
        cache.merge("n", holdback::Merge::add(1)).unwrap();
        if index % 10_000 == 9000 {
            let row = |key| (format!("session:{index}:{key}"), filler(key, 3000));
            cache
                .session(|session| session.put_many((0..SESSION_KEYS).map(row)))
                .unwrap();
        }
    }
    cache.resume();
    cache.checkpoint(LONG).unwrap();
    assert!(committed.try_iter().all(|count| count % SESSION_KEYS == 0));
    assert_eq!(rig.store.len(), 30_001 + 3 * SESSION_KEYS);
    assert_eq!(rig.stored("n"), "30000");
}
