//! What the store sees under each policy.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use holdback::store::Change;
use holdback::{Cache, Error, Lookup, Merge, Policy, Value};

use crate::rig::*;

/// The store's rows after each commit.
fn watch(rig: &Rig) -> Receiver<String> {
    let (store, (states, seen)) = (rig.store.clone(), mpsc::channel());
    rig.store
        .on_commit(move |_| drop(states.send(rows(&store))));
    seen
}

#[test]
fn synchronous_write_is_in_the_store_when_it_returns() {
    under(&SYNCHRONOUS, |rig| {
        let cache = rig.open();
        cache.put("k", "1").unwrap();
        assert_eq!(rig.rows(), "k=1");
        let cached = match rig.policy {
            Policy::WriteAround => Lookup::Unknown,
            _ => Lookup::Hit(Value::new("1")),
        };
        assert_eq!(cache.try_get("k"), cached);
        cache.merge("n", Merge::add(2)).unwrap();
        cache.delete("k").unwrap();
        assert_eq!(rig.rows(), "n=2");
        assert_eq!(cache.stats().journal_used_bytes, 0);
        cache.clear().unwrap();
        assert_eq!(rig.rows(), "");
    });
}

#[test]
fn synchronous_rejection_goes_to_the_caller_and_changes_nothing() {
    under(&SYNCHRONOUS, |rig| {
        let cache = rig.open();
        cache.put("k", "1").unwrap();
        rig.store.reject("k");
        fails!(cache.put("k", "2"), Error::Refused(_));
        assert_eq!(read(&cache, "k"), "1");
        assert!(cache.close(LONG).unwrap().is_drained());
    });
}

#[test]
fn synchronous_writes_of_different_keys_do_not_queue() {
    under(&SYNCHRONOUS, |rig| {
        let cache = rig.open();
        let apply = rig.store.hold_apply();
        let slow = cache.submit(holdback::Write::put("slow", "1")).unwrap();
        apply.wait_until_held();
        cache.put("quick", "2").unwrap();
        assert_eq!(rig.rows(), "quick=2");
        apply.release();
        slow.wait().unwrap();
        assert_eq!(
            (rig.rows(), cache.stats().store_failures),
            ("quick=2 slow=1".into(), 0)
        );
    });
}

#[test]
fn ordered_sends_every_write_in_order() {
    under(&[Policy::Ordered], |rig| {
        let (changes, seen) = mpsc::channel();
        rig.store
            .on_commit(move |batch| changes.send(batch.to_vec()).unwrap());
        let cache = rig.open();
        let (mut random, mut written) = (fastrand::Rng::with_seed(1), Vec::new());
        for index in 0..200 {
            let key = holdback::Key::new([random.u8(..5)]);
            written.push(if random.bool() {
                cache.delete(&key).unwrap();
                Change::Delete(key)
            } else {
                cache.put(&key, filler(index, 8)).unwrap();
                Change::Put(key, Value::new(filler(index, 8)))
            });
        }
        cache.checkpoint(LONG).unwrap();
        assert_eq!(seen.try_iter().flatten().collect::<Vec<_>>(), written);
    });
}

#[test]
fn coalescing_policies_send_each_key_once() {
    under(&[Policy::Journaled, Policy::Unordered], |rig| {
        let cache = rig.open();
        for index in 0..200 {
            cache
                .put((index % 50).to_string(), index.to_string())
                .unwrap();
        }
        cache.checkpoint(LONG).unwrap();
        assert_eq!(
            (rig.store.changes_applied(), rig.stored("7")),
            (50, "157".into())
        );
        assert_eq!(rig.store.applies() == 1, rig.policy == Policy::Journaled);
    });
}

#[test]
fn unordered_partitions_pass_a_stuck_one() {
    under(&[Policy::Unordered], |rig| {
        let cache = rig.open();
        let apply = rig.store.hold_apply();
        for key in 0..100 {
            cache.put(key.to_string(), "1").unwrap();
        }
        start_checkpoint(&cache);
        apply.wait_until_held();
        wait_until(|| rig.store.len() >= 50);
        assert!(rig.store.len() < 100);
        apply.release();
        cache.checkpoint(LONG).unwrap();
        assert_eq!(rig.store.len(), 100);
    });
}

#[test]
fn any_policy_takes_up_the_backlog_of_any_other() {
    for (first, second) in POLICIES
        .into_iter()
        .flat_map(|first| POLICIES.map(|second| (first, second)))
    {
        println!("from {first} to {second}");
        let rig = Rig::new();
        let write_all = |cache: &Cache, mark: &str| {
            for key in 0..12 {
                cache
                    .merge(format!("log:{key}"), Merge::append(mark))
                    .unwrap();
                cache.put(format!("last:{key}"), mark).unwrap();
            }
        };
        let cache = rig.open_with(|builder| builder.policy(first));
        rig.store.set_down(true);
        write_all(&cache, "a");
        rig.crash(cache);

        let cache = rig.open_with(|builder| builder.policy(second));
        assert_eq!(cache.stats().policy, second);
        write_all(&cache, "b");
        rig.store.set_down(false);
        write_all(&cache, "c");
        assert!(cache.close(LONG).unwrap().is_drained());
        for key in 0..12 {
            assert_eq!(
                [
                    rig.stored(&format!("log:{key}")),
                    rig.stored(&format!("last:{key}"))
                ],
                ["abc", "c"]
            );
        }
    }
}

fn open_with_points(rig: &Rig) -> Cache {
    rig.open_with(|builder| {
        builder
            .consistency_points(true)
            .max_delay(Duration::ZERO)
            .max_batch(1)
    })
}

#[test]
fn store_moves_only_from_one_consistency_point_to_another() {
    on_both_media(|rig| {
        let (states, mut cache) = (watch(&rig), open_with_points(&rig));
        for round in 1..=30 {
            cache.put("a", round.to_string()).unwrap();
            if round == 15 {
                cache.checkpoint(LONG).unwrap();
                assert_eq!(rig.rows(), "a=14 b=14");
                rig.crash(cache);
                cache = open_with_points(&rig);
            }
            cache.put("b", round.to_string()).unwrap();
            cache.consistency_point().unwrap();
        }
        cache.put("a", "unfinished").unwrap();
        let closed = cache.close(LONG).unwrap();
        assert_eq!((closed.pending_writes, rig.rows()), (1, "a=30 b=30".into()));
        assert!(closed.cause.unwrap().contains("consistency point"));
        let points: Vec<_> = (1..=30)
            .map(|round| format!("a={round} b={round}"))
            .collect();
        states
            .try_iter()
            .for_each(|state| assert!(points.contains(&state), "{state}"));
    });
}

#[test]
fn interval_too_large_for_the_journal_is_an_error_and_a_point_ends_it() {
    on_both_media(|rig| {
        let cache = open_with_points(&rig);
        let put = |index: usize| cache.put(index.to_string(), filler(index, 64 << 10));
        let (count, refusal) = (0..1000)
            .find_map(|index| Some((index, put(index).err()?)))
            .unwrap();
        fails!(Err::<(), _>(refusal), Error::IntervalTooLarge);
        assert!(rig.store.is_empty());
        cache.consistency_point().unwrap();
        put(count).unwrap();
        cache.checkpoint(LONG).unwrap();
        assert_eq!((rig.store.len(), rig.store.applies()), (count, 1));
    });
}

#[test]
fn clear_is_not_starved_by_synchronous_writers() {
    under(&SYNCHRONOUS, |rig| {
        let (cache, is_done) = (&rig.open(), &AtomicBool::new(false));
        rig.seed("old", "1");
        rig.store.set_latency(Duration::from_millis(10));
        thread::scope(|scope| {
            for key in 0..12 {
                scope.spawn(move || {
                    while !is_done.load(SeqCst) {
                        cache.put(key.to_string(), "1").unwrap();
                    }
                });
            }
            wait_until(|| cache.stats().writes > 24);
            let cleared = cache.clear();
            is_done.store(true, SeqCst);
            cleared.unwrap();
        });
        assert_eq!(read(cache, "old"), NONE);
    });
}
