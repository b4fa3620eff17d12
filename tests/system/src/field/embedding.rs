//! What real programs have met: barriers over submitted writes, cached queries, and large sessions.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use holdback::merge::Operator;
use holdback::{Cache, Error, Merge, OnMiss, Sql, Value, Write};

use crate::rig::*;

const COLD_KEYS: usize = 500;

fn submit_cold_increments(rig: &Rig, cache: &Cache) {
    (0..COLD_KEYS).for_each(|key| rig.seed(&key.to_string(), "1"));
    (0..COLD_KEYS)
        .for_each(|key| drop(cache.submit(Write::increment(key.to_string(), 1)).unwrap()));
}

fn incremented(rig: &Rig) -> usize {
    let rows = rig.store.snapshot();
    rows.values().filter(|value| ***value == *b"2").count()
}

#[test]
fn each_barrier_covers_the_writes_submitted_before_it() {
    let barriers: [fn(&Rig, Cache); 3] = [
        |rig, cache| {
            cache.sync().unwrap();
            drop(cache);
            rig.open().close(LONG).unwrap();
        },
        |_, cache| cache.checkpoint(LONG).unwrap(),
        |_, cache| assert!(cache.close(LONG).unwrap().is_drained()),
    ];
    for barrier in barriers {
        under(&POLICIES, |rig| {
            let cache = rig.open();
            rig.store.set_latency(Duration::from_millis(1));
            submit_cold_increments(&rig, &cache);
            barrier(&rig, cache);
            assert_eq!(incremented(&rig), COLD_KEYS);
        });
    }
}

#[test]
fn clear_and_consistency_point_follow_the_writes_submitted_before_them() {
    let rig = Rig::new();
    let cache = rig.open_with(|builder| builder.consistency_points(true));
    rig.store.set_latency(Duration::from_millis(5));
    submit_cold_increments(&rig, &cache);
    cache.consistency_point().unwrap();
    cache.checkpoint(LONG).unwrap();
    assert_eq!(incremented(&rig), COLD_KEYS);
    drop(cache.submit(Write::add("cold", "v")).unwrap());
    cache.clear().unwrap();
    cache.sync().unwrap();
    assert_eq!(read(&cache, "cold"), NONE);
}

#[test]
fn barrier_counts_the_failed_writes_that_nobody_has_heard_of() {
    let rig = Rig::new();
    let cache = rig.open();
    cache.put("text", "word").unwrap();
    let submit = |key| cache.submit(Write::increment(key, 1)).unwrap();
    rig.store.set_down(true);
    submit_cold_increments(&rig, &cache);
    drop((submit("text"), submit("cold").unreported()));
    let held = submit("held");
    fails!(cache.sync(), Error::WritesFailed { count: 501, .. });
    cache.sync().unwrap();
    fails!(held.wait(), Error::Store(_));
    rig.store.set_down(false);

    drop(submit("text"));
    let message = fails!(cache.checkpoint(LONG), Error::WritesFailed { count: 1, .. });
    assert!(message.contains("not a number") && rig.stored("text") == "word");

    let (unread, hold) = (submit("text"), rig.store.hold_load("stuck"));
    drop(submit("stuck"));
    hold.wait_until_held();
    let closed = cache.close(BRIEF).unwrap();
    assert_eq!((closed.failed_writes, closed.is_drained()), (2, false));
    drop(unread);
}

const LIKES: &str = "CREATE TABLE likes (id INTEGER CHECK (id > 0))";

fn like(cache: &Cache, id: i64, count: Option<&str>) {
    let liked = cache.session(|session| {
        session.execute(Sql::new("INSERT INTO likes VALUES ($1)").bind(id))?;
        match count {
            Some(count) => session.set_derived("count", Some(Value::new(count))),
            None => session.merge_derived("count", Merge::add(1)),
        }
    });
    liked.unwrap();
}

fn count(cache: &Cache, database: &Database) -> String {
    let compute = || database.compute("SELECT count(*) FROM likes");
    text(cache.query("count", OnMiss::Overlay, compute).unwrap())
}

#[test]
fn query_runs_again_once_its_result_has_expired() {
    let (rig, runs) = (Rig::new(), AtomicUsize::new(0));
    let cache = rig.open();
    let query = |result: Option<Value>| {
        let compute = || {
            runs.fetch_add(1, SeqCst);
            Ok::<_, Error>(result.clone())
        };
        text(cache.query("q", OnMiss::Checkpoint, compute).unwrap())
    };
    let expiry = unix_seconds() + 2;
    assert_eq!(
        query(Some(Value::new("old").with_expiry(Some(expiry)))),
        "old"
    );
    wait_until(|| unix_seconds() >= expiry);
    assert_eq!(query(Some(Value::new("new"))), "new");
    cache.invalidate("q");
    assert_eq!([query(None), query(Some(Value::new("unused")))], [NONE; 2]);
    assert_eq!(runs.load(SeqCst), 3);
}

#[test]
fn no_other_call_on_its_key_makes_a_query_wrong() {
    let calls: [fn(&Cache); 6] = [
        |cache| _ = cache.preload(&["count"]).unwrap(),
        |cache| _ = cache.get("count").unwrap(),
        |cache| _ = cache.increment("count", 1).unwrap(),
        |cache| _ = cache.session(|it| it.get_for_update("count")).unwrap(),
        |cache| cache.delete("count").unwrap(),
        |cache| _ = (cache.clear(), cache.get("count")),
    ];
    for (call, edits_first) in calls.into_iter().flat_map(|it| [(it, true), (it, false)]) {
        let rig = Rig::new();
        let database = Database::new(&rig, LIKES);
        let open = || rig.builder().open(database.store()).unwrap();
        let cache = open();
        (1..=3).for_each(|id| like(&cache, id, None));
        assert_eq!(count(&cache, &database), "3");
        cache.close(LONG).unwrap();

        let cache = open();
        call(&cache);
        if !edits_first {
            assert_eq!(count(&cache, &database), "3");
        }
        like(&cache, 4, None);
        assert_eq!(count(&cache, &database), "4");
    }
}

#[test]
fn pending_derived_entry_outlasts_an_eviction_in_an_outage() {
    for memory in [0, 1] {
        on_both_media(|rig| {
            let cache = rig.open_with(|builder| builder.memory(memory));
            let query = || cache.query("q", OnMiss::Checkpoint, || Err(Error::Conflict));
            let mut others = (0..).map(|key: u32| key.to_string());
            let mut evict = || {
                while cache.try_get("q") != holdback::Lookup::Unknown {
                    for key in others.by_ref().take(400) {
                        (0..4).for_each(|_| cache.put(&key, "v").unwrap());
                    }
                }
            };
            rig.store.set_down(true);
            (cache.session(|it| it.set_derived("q", Some(Value::new("5"))))).unwrap();
            evict();
            assert_eq!(number(query().unwrap()), 5);
            (cache.session(|it| it.merge_derived("q", Merge::add(1)))).unwrap();
            evict();
            assert_eq!(number(query().unwrap()), 6);
            cache.session(|it| it.invalidate("q")).unwrap();
            fails!(query(), Error::TimedOut { .. });
        });
    }
}

#[test]
fn derived_entry_that_is_set_anew_does_not_wait_behind_a_dead_letter() {
    let rig = Rig::new();
    let database = Database::new(&rig, LIKES);
    let cache = rig.builder().memory(1).open(database.store()).unwrap();
    like(&cache, -1, Some("1"));
    fails!(cache.checkpoint(LONG), Error::DeadLetter(_));
    (cache.session(|it| it.set_derived("count", Some(Value::new("7"))))).unwrap();
    fails!(cache.checkpoint(LONG), Error::DeadLetter(_));
    churn(&cache, "count");
    assert_eq!(
        (cache.dead_letters().len(), count(&cache, &database)),
        (1, "7".into())
    );
    cache
        .discard_dead_letter(cache.dead_letters()[0].sequence)
        .unwrap();
    assert_eq!(count(&cache, &database), "0");
}

/// The bytes that this thread allocates, which any copy of a record or a document adds to.
fn allocated(work: impl FnOnce()) -> u64 {
    allocation_counter::measure(work).bytes_total
}

#[test]
fn session_of_many_merges_costs_no_more_for_each_than_one_of_few() {
    for (is_cached, keys) in [
        (true, 1),
        (false, 1),
        (true, usize::MAX),
        (false, usize::MAX),
    ] {
        let cost = |merges: usize| {
            let rig = Rig::new();
            let cache = rig.open_with(|builder| builder.journal_size(64 << 20));
            let keys: Vec<_> = (0..merges)
                .map(|index| (index % keys).to_string())
                .collect();
            if is_cached {
                cache.preload(&keys).unwrap();
            }
            let merge_all = |it: &mut holdback::Session<'_>| {
                (keys.iter()).try_for_each(|key| it.merge(key, Merge::add(1)))
            };
            let bytes = allocated(|| cache.session(merge_all).unwrap());
            assert!(cache.close(LONG).unwrap().is_drained());
            let rows = rig.store.snapshot().into_values();
            assert_eq!(rows.map(|it| number(Some(it))).sum::<i64>(), merges as i64);
            bytes / merges as u64
        };
        assert!(cost(50_000) < 2 * cost(1000), "{is_cached} {keys}");
    }
}

#[test]
fn evicted_key_is_read_without_the_rest_of_its_session() {
    const KEYS: usize = 3000;
    on_both_media(|rig| {
        let cache = rig.open_tiny();
        let value = |key: usize| filler(key, 10 + key % 900);
        let written = cache.session(|session| {
            session.put_many((0..KEYS).map(|key| (key.to_string(), "older")))?;
            session.put_many((1..KEYS).map(|key| (key.to_string(), value(key))))?;
            session.delete("0")
        });
        written.unwrap();
        cache.invalidate_all();
        assert_eq!(read(&cache, "0"), NONE);
        let read_all = || {
            (1..KEYS).for_each(|key| {
                assert_eq!(*cache.get(key.to_string()).unwrap().unwrap(), value(key))
            })
        };
        let bytes_each = allocated(read_all) / KEYS as u64;
        assert!(
            bytes_each < 50_000 && rig.store.loads() == 0,
            "{bytes_each}"
        );
    });
}

#[test]
fn edits_of_a_cold_document_are_applied_in_few_passes() {
    let rig = Rig::new();
    let document = format!(r#"{{"text":"{}","n":0,"log":[]}}"#, "x".repeat(1 << 20));
    rig.seed("doc", &document);
    let cache = rig.open();
    for index in 0..500 {
        let edit = match index {
            // It does not apply, and so sets nothing.
            250 => r#"{"$set": {"half": 1}, "$inc": {"text": 1}}"#,
            _ => r#"{"$inc": {"n": 1}, "$push": {"log": 0}}"#,
        };
        cache.merge("doc", Merge::json(edit)).unwrap();
    }
    let mut found = None;
    let bytes = allocated(|| found = cache.get("doc").unwrap());
    let tail = format!(r#"","n":499,"log":[{}]}}"#, ["0"; 499].join(","));
    assert!(text(found).ends_with(&tail) && bytes < 20 << 20, "{bytes}");
}

#[test]
fn read_behind_slow_merges_ends_at_its_timeout() {
    struct Slow;
    impl Operator for Slow {
        fn apply(&self, _: Option<&[u8]>, operand: &[u8]) -> Result<Vec<u8>, String> {
            thread::sleep(BRIEF / 20);
            Ok(operand.into())
        }
    }
    let rig = Rig::new();
    let cache = rig.open_with(|builder| builder.operator("slow", Slow).timeout(BRIEF));
    (0..100).for_each(|_| cache.merge("k", Merge::new("slow", "v")).unwrap());
    assert!(fails!(cache.get("k"), Error::TimedOut { .. }).contains("merges"));
    cache.checkpoint(LONG).unwrap();
    assert_eq!(read(&cache, "k"), "v");
}
