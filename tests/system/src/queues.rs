//! Named queues.

use std::time::Duration;

use holdback::limits::MAX_QUEUES;
use holdback::{Cache, Error, Merge, Policy, Write};

use crate::rig::*;

fn put(cache: &Cache, queue: &str, key: &str, value: &str) {
    cache
        .write(Write::put(key, value).queue(cache.queue(queue).unwrap()))
        .unwrap();
}

#[test]
fn queues_drain_in_parallel() {
    under(&WRITE_BACK, |rig| {
        let cache = rig.open();
        let holds = [(); 3].map(|()| rig.store.hold_apply());
        for name in ["a", "b", "c"] {
            put(&cache, name, name, "1");
        }
        start_checkpoint(&cache);
        holds.iter().for_each(|hold| hold.wait_until_held());
        drop(holds);
        cache.checkpoint(LONG).unwrap();
        assert_eq!(rig.rows(), "a=1 b=1 c=1");
    });
}

#[test]
fn halted_queue_blocks_only_its_dependents_also_after_a_crash() {
    under(&[Policy::Ordered], |rig| {
        let open = || rig.open_with(|builder| builder.max_delay(Duration::ZERO));
        rig.store.reject("bad");
        let cache = open();
        put(&cache, "failing", "bad", "1");
        put(&cache, "failing", "shared", "first");
        put(&cache, "dependent", "own", "1");
        put(&cache, "dependent", "shared", "second");
        put(&cache, "apart", "free", "1");
        wait_until(|| rig.rows() == "free=1 own=1" && cache.stats().halted);
        drop(cache);

        let cache = open();
        put(&cache, "apart", "free", "2");
        wait_until(|| rig.rows() == "free=2 own=1");
        let [letter] = &cache.dead_letters()[..] else {
            panic!("{:?}", cache.dead_letters())
        };
        assert_eq!(letter.queue, "failing");
        rig.store.accept("bad");
        cache.retry_dead_letter(letter.sequence).unwrap();
        cache.checkpoint(LONG).unwrap();
        assert_eq!(rig.rows(), "bad=1 free=2 own=1 shared=second");
    });
}

#[test]
fn writes_of_one_key_keep_their_order_across_queues() {
    under(&WRITE_BACK, |rig| {
        let cache = rig.open_with(|builder| builder.max_delay(Duration::ZERO).max_batch(4));
        let queues = ["a", "b", "c"].map(|name| cache.queue(name).unwrap());
        let (mut random, mut logs) = (fastrand::Rng::with_seed(1), [const { String::new() }; 4]);
        for index in 0..400 {
            let (key, entry) = (random.usize(..logs.len()), format!("{index},"));
            let write = Write::merge(key.to_string(), Merge::append(&entry));
            cache.write(write.queue(queues[random.usize(..3)])).unwrap();
            logs[key] += &entry;
            assert!(logs[key].starts_with(rig.stored(&key.to_string()).trim_start_matches(NONE)));
        }
        cache.checkpoint(LONG).unwrap();
        assert_eq!(["0", "1", "2", "3"].map(|key| rig.stored(key)), logs);
    });
}

#[test]
fn session_reaches_the_store_after_what_it_read_from_another_queue() {
    on_both_media(|rig| {
        let cache = rig.open();
        let apply = rig.store.hold_apply();
        put(&cache, "source", "read", "1");
        start_checkpoint(&cache);
        apply.wait_until_held();
        cache
            .session(|session| {
                session
                    .get("read")
                    .and_then(|_| session.put("written", "1"))
            })
            .unwrap();
        fails!(cache.checkpoint(BRIEF), Error::TimedOut { .. });
        assert!(rig.store.is_empty());
        apply.release();
        cache.checkpoint(LONG).unwrap();
        assert_eq!(rig.rows(), "read=1 written=1");
    });
}

#[test]
fn clear_falls_between_the_writes_of_every_queue() {
    under(&WRITE_BACK, |rig| {
        let cache = rig.open();
        put(&cache, "a", "before", "1");
        cache.clear().unwrap();
        put(&cache, "b", "after", "1");
        put(&cache, "a", "also", "1");
        assert!(cache.close(LONG).unwrap().is_drained());
        assert_eq!(rig.rows(), "after=1 also=1");
    });
}

#[test]
fn queues_are_limited_and_belong_to_their_cache() {
    under(&[Policy::Unordered], |rig| {
        let (cache, other) = (rig.open(), Rig::new());
        let name = |index| format!("{index:032}");
        for index in 0..MAX_QUEUES {
            put(&cache, &name(index), &name(index), "1");
        }
        for wrong in ["one-too-many", "", "no/slash"] {
            fails!(cache.queue(wrong), Error::Invalid(_));
        }
        let foreign = other.open().queue("theirs").unwrap();
        fails!(
            cache.write(Write::put("k", "1").queue(foreign)),
            Error::Invalid(_)
        );
        drop(cache);
        assert!(rig.open().close(LONG).unwrap().is_drained());
        assert_eq!(rig.store.len(), MAX_QUEUES);
    });
}
