//! Each single-key operation, with its flags, expiry and version.

use std::collections::HashSet;
use std::time::Duration;

use holdback::{Cache, Error, Lookup, Outcome, Policy, Store, Value, Write};

use crate::rig::*;

/// Runs `test` with a warm cache, and again with one that forgets everything at each `cache()`.
fn warm_and_cold(test: impl Fn(&Rig, &dyn Fn() -> Cache)) {
    under(&POLICIES, |rig| {
        let cache = rig.open();
        test(&rig, &|| cache.clone());
        cache.clear().unwrap();
        cache.checkpoint(LONG).unwrap();
        test(&rig, &|| {
            cache.invalidate_all();
            cache.clone()
        });
    });
}

#[test]
fn conditional_writes_go_by_whether_the_key_has_a_value() {
    warm_and_cold(|rig, cache| {
        assert!(!cache().replace("k", "x").unwrap());
        assert!(!cache().append("k", "x").unwrap());
        assert!(!cache().prepend("k", "x").unwrap());
        assert!(!cache().touch("k", None).unwrap());
        assert!(!cache().remove("k").unwrap());
        assert_eq!(read(&cache(), "k"), NONE);

        assert!(cache().add("k", "a").unwrap());
        assert!(!cache().add("k", "x").unwrap());
        assert!(cache().replace("k", "b").unwrap());
        assert!(cache().append("k", ">").unwrap());
        assert!(cache().prepend("k", "<").unwrap());
        assert_eq!(read(&cache(), "k"), "<b>");
        cache().checkpoint(LONG).unwrap();
        assert_eq!(rig.rows(), "k=<b>");

        assert!(cache().remove("k").unwrap());
        assert_eq!(read(&cache(), "k"), NONE);
        cache().checkpoint(LONG).unwrap();
        assert_eq!(rig.rows(), "");
    });
}

#[test]
fn counters_wrap_upwards_and_stop_at_zero() {
    warm_and_cold(|_, cache| {
        assert_eq!(cache().increment("n", 1).unwrap(), None);
        cache().put("n", "10").unwrap();
        assert_eq!(cache().decrement("n", 3).unwrap(), Some(7));
        assert_eq!(cache().decrement("n", 8).unwrap(), Some(0));
        assert_eq!(cache().increment("n", u64::MAX).unwrap(), Some(u64::MAX));
        assert_eq!(cache().increment("n", 3).unwrap(), Some(2));
        for value in ["", "-1", "1.5", "ten", "18446744073709551616"] {
            cache().put("n", value).unwrap();
            fails!(cache().increment("n", 1), Error::NotANumber);
            assert_eq!(read(&cache(), "n"), value);
        }
    });
}

#[test]
fn edits_keep_flags_and_expiry_and_a_put_replaces_them() {
    let at = unix_seconds() + 1000;
    warm_and_cold(|rig, cache| {
        cache()
            .write(Write::put("k", "1").flags(u32::MAX).expires_at(at))
            .unwrap();
        cache().increment("k", 1).unwrap();
        cache().append("k", "0").unwrap();
        cache().merge("k", holdback::Merge::add(1)).unwrap();
        let expected = Value::new("21").with_flags(u32::MAX).with_expiry(Some(at));
        assert_eq!(cache().get("k").unwrap().unwrap(), expected);
        cache().checkpoint(LONG).unwrap();
        assert_eq!(rig.store.get("k").unwrap(), expected);

        assert!(cache().touch("k", None).unwrap());
        assert_eq!(
            cache().get("k").unwrap().unwrap(),
            expected.with_expiry(None)
        );
        cache().put("k", "").unwrap();
        assert_eq!(cache().get("k").unwrap().unwrap(), Value::new(""));
    });
}

#[test]
fn expired_value_is_a_miss_and_uncovers_nothing_older() {
    warm_and_cold(|rig, cache| {
        rig.seed("k", "older");
        cache()
            .write(Write::put("k", "1").ttl(Duration::ZERO))
            .unwrap();
        assert_eq!(read(&cache(), "k"), NONE);
        assert_eq!(cache().increment("k", 1).unwrap(), None);
        assert!(!cache().touch("k", Some(HOUR)).unwrap());
        cache().checkpoint(LONG).unwrap();
        assert_eq!(read(&cache(), "k"), NONE);
        assert!(cache().add("k", "2").unwrap());
        assert_eq!(read(&cache(), "k"), "2");
    });
}

#[test]
fn cached_value_expires_after_its_time_and_not_before() {
    let rig = Rig::new();
    let (cache, started) = (rig.open(), std::time::Instant::now());
    cache.write(Write::put("k", "1").ttl(BRIEF)).unwrap();
    wait_until(|| cache.try_get("k") == Lookup::Absent);
    assert!(started.elapsed() >= BRIEF);
}

#[test]
fn any_bytes_survive_a_crash_and_reach_sqlite() {
    on_both_media(|rig| {
        let database = Database::new(&rig, "");
        let key: Vec<u8> = (0..=255).collect();
        let at = unix_seconds() + 1000;
        let expected = Value::new(&key).with_flags(7).with_expiry(Some(at));
        let cache = rig.builder().open(database.store()).unwrap();
        cache
            .write(Write::put(&key, &key).flags(7).expires_at(at))
            .unwrap();
        rig.crash(cache);
        let cache = rig.builder().open(database.store()).unwrap();
        assert_eq!(cache.get(&key).unwrap().unwrap(), expected);
        cache.close(LONG).unwrap();
        assert_eq!(database.store().load(&key).unwrap().unwrap(), expected);
    });
}

#[test]
fn compare_and_swap_takes_only_the_current_version() {
    under(&POLICIES, |rig| {
        let cache = rig.open();
        let version = || cache.get("k").unwrap().unwrap().version();
        cache.put("k", "1").unwrap();
        let first = version();
        assert!(cache.compare_and_swap("k", first, "1").unwrap());
        let swap = |version| {
            cache
                .write(Write::compare_and_swap("k", version, "2"))
                .unwrap()
        };
        assert_eq!(swap(first), Outcome::Exists);
        let remove = |version| {
            cache
                .write(Write::compare_and_remove("k", version))
                .unwrap()
        };
        assert_eq!(remove(first), Outcome::Exists);
        let second = version();
        if rig.policy != Policy::WriteAround {
            cache.touch("k", Some(HOUR)).unwrap();
        }
        assert_eq!(remove(second), Outcome::Deleted);
        assert_eq!(swap(second), Outcome::NotFound);
    });
}

#[test]
fn value_too_large_to_cache_can_still_be_swapped() {
    under(&POLICIES, |rig| {
        let cache = rig.open_tiny();
        cache.put("k", filler(1, 100_000)).unwrap();
        let version = cache.get("k").unwrap().unwrap().version();
        assert!(
            cache
                .compare_and_swap("k", version, filler(2, 100_000))
                .unwrap()
        );
        assert!(!cache.compare_and_swap("k", version, "stale").unwrap());
    });
}

#[test]
fn versions_are_not_reused_across_evictions_and_restarts() {
    on_both_media(|rig| {
        let mut seen = HashSet::new();
        for _ in 0..3 {
            let cache = rig.open_tiny();
            for round in 0..4 {
                cache.put("k", "same").unwrap();
                if round % 2 == 1 {
                    cache.checkpoint(LONG).unwrap();
                    churn(&cache, "k");
                }
                for old in &seen {
                    assert!(!cache.compare_and_swap("k", *old, "stale").unwrap());
                }
                assert!(seen.insert(cache.get("k").unwrap().unwrap().version()));
            }
            rig.crash(cache);
        }
    });
}

#[test]
fn get_many_mixes_hits_pending_writes_loads_and_repeats() {
    on_both_media(|rig| {
        rig.seed("row", "1");
        rig.seed("gone", "2");
        rig.seed("sum", "3");
        let cache = rig.open();
        cache.put("pending", "5").unwrap();
        cache.delete("gone").unwrap();
        cache.merge("sum", holdback::Merge::add(1)).unwrap();
        cache.invalidate_all();
        cache.put("hit", "6").unwrap();
        let keys = ["row", "gone", "sum", "pending", "hit", "nothing", "row"];
        let values: Vec<_> = cache
            .get_many(&keys)
            .unwrap()
            .into_iter()
            .map(text)
            .collect();
        assert_eq!(values, ["1", NONE, "4", "5", "6", NONE, "1"]);
        assert_eq!(rig.store.loads(), 3);
    });
}

#[test]
fn invalidate_shows_an_outside_change_unless_a_write_is_pending() {
    let rig = Rig::new();
    let cache = rig.open();
    cache.put("pending", "ours").unwrap();
    assert_eq!(read(&cache, "clean"), NONE);
    for key in ["pending", "clean"] {
        rig.seed(key, "theirs");
        cache.invalidate(key);
    }
    assert_eq!(
        [read(&cache, "pending"), read(&cache, "clean")],
        ["ours", "theirs"]
    );
}

#[test]
fn closed_cache_refuses_every_call_on_every_handle() {
    under(&POLICIES, |rig| {
        let cache = rig.open();
        let other = cache.clone();
        cache.put("k", "1").unwrap();
        cache.close(LONG).unwrap();
        fails!(other.get("k"), Error::Closed);
        fails!(other.fetch("k").wait(), Error::Closed);
        fails!(other.put("k", "2"), Error::Closed);
        fails!(other.submit(Write::delete("k")), Error::Closed);
        fails!(
            other.session(|session| session.put("k", "2")),
            Error::Closed
        );
        fails!(other.get_or_lease("k"), Error::Closed);
        fails!(other.clear(), Error::Closed);
        fails!(other.queue("late"), Error::Closed);
        fails!(other.checkpoint(LONG), Error::Closed);
        fails!(other.close(LONG), Error::Closed);
        assert_eq!(other.try_get("k"), Lookup::Unknown);
        let letters = other.subscribe_to_dead_letters();
        assert_eq!(
            letters.try_recv(),
            Err(std::sync::mpsc::TryRecvError::Disconnected)
        );
        assert_eq!(read(&rig.open(), "k"), "1");
    });
}

#[test]
fn close_under_writers_delivers_exactly_the_acknowledged_writes() {
    under(&POLICIES, |rig| {
        rig.seed("n", "0");
        let cache = rig.open();
        let count = || {
            let increments = std::iter::repeat_with(|| cache.increment("n", 1));
            increments
                .take_while(|outcome| !matches!(outcome, Err(Error::Closed)))
                .map(Result::unwrap)
                .count()
        };
        std::thread::scope(|scope| {
            let writers = [(); 3].map(|()| scope.spawn(count));
            wait_until(|| cache.stats().writes > 50);
            assert!(cache.close(LONG).unwrap().is_drained());
            let acknowledged: usize = writers.map(|writer| writer.join().unwrap()).iter().sum();
            assert_eq!(rig.stored("n"), acknowledged.to_string());
        });
    });
}
