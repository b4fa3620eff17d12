//! Entries that the host computes: fill leases, and query results that sessions map to.

use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use holdback::{Cache, Entry, Error, FillLease, Lookup, Merge, OnMiss, Session, Sql, Value};

use crate::rig::*;

fn lease<'a>(cache: &'a Cache, key: &str) -> FillLease<'a> {
    match cache.get_or_lease(key).unwrap() {
        Entry::Vacant(lease) => lease,
        Entry::Cached(value) => panic!("{key} is cached as {value:?}"),
    }
}

fn computed() -> Option<Value> {
    Some(Value::new("computed"))
}

#[test]
fn one_caller_computes_while_the_others_wait() {
    let rig = Rig::new();
    let (cache, computations) = (rig.open(), AtomicUsize::new(0));
    let compute = || {
        computations.fetch_add(1, SeqCst);
        Ok::<_, Error>(computed())
    };
    let abandoned = lease(&cache, "q");
    thread::scope(|scope| {
        for _ in 0..6 {
            scope.spawn(|| {
                assert_eq!(
                    cache.query("q", OnMiss::Checkpoint, compute).unwrap(),
                    computed()
                )
            });
        }
        wait_until(|| cache.stats().misses == 7);
        assert_eq!(computations.load(SeqCst), 0);
        drop(abandoned);
    });
    assert_eq!(computations.load(SeqCst), 1);
    assert!(cache.close(LONG).unwrap().is_drained() && rig.store.is_empty());
}

#[test]
fn any_write_voids_a_fill() {
    let writers: [fn(&Cache); 5] = [
        |cache| cache.put("q", "written").unwrap(),
        |cache| cache.delete("q").unwrap(),
        |cache| cache.invalidate("q"),
        |cache| cache.session(|session| session.invalidate("q")).unwrap(),
        |cache| cache.clear().unwrap(),
    ];
    under(&POLICIES, |rig| {
        let cache = rig.open();
        for write in writers {
            cache.invalidate("q");
            let lease = lease(&cache, "q");
            write(&cache);
            assert!(!lease.fill(computed()).unwrap());
            assert_ne!(cache.try_get("q"), Lookup::Hit(computed().unwrap()));
        }
    });
}

#[test]
fn expired_fill_passes_on_and_its_late_holder_cannot_fill() {
    let rig = Rig::new();
    let cache = rig.open_with(|builder| builder.lease(BRIEF * 5));
    let (late, next) = (lease(&cache, "q"), lease(&cache, "q"));
    assert!(!late.fill(Some(Value::new("late"))).unwrap());
    assert!(next.fill(computed()).unwrap());
    assert_eq!(cache.try_get("q"), Lookup::Hit(computed().unwrap()));
}

const SCHEMA: &str = "CREATE TABLE likes (id INTEGER)";
const COUNT: &str = "SELECT count(*) FROM likes";

fn like(cache: &Cache, map: impl Fn(&mut Session<'_>) -> holdback::Result<()>) {
    let liked = cache.session(|session| {
        session.execute(Sql::new("INSERT INTO likes VALUES (1)"))?;
        map(session)
    });
    liked.unwrap();
}

fn edit(session: &mut Session<'_>) -> holdback::Result<()> {
    session.merge_derived("count", Merge::add(1))
}

fn count(cache: &Cache, database: &Database, on_miss: OnMiss) -> i64 {
    number(
        cache
            .query("count", on_miss, || database.compute(COUNT))
            .unwrap(),
    )
}

#[test]
fn miss_takes_in_the_sessions_that_map_to_it_also_after_a_restart() {
    for on_miss in [OnMiss::Checkpoint, OnMiss::Overlay] {
        under(&POLICIES, |rig| {
            let database = Database::new(&rig, SCHEMA);
            let open = || rig.builder().open(database.store()).unwrap();
            let cache = open();
            assert_eq!(count(&cache, &database, on_miss), 0);
            like(&cache, |session| session.invalidate("count"));
            like(&cache, edit);
            assert_eq!(count(&cache, &database, on_miss), 2);
            like(&cache, edit);
            like(&cache, |session| {
                session.set_derived("count", Some(Value::new("4")))
            });
            like(&cache, edit);
            assert_eq!(count(&cache, &database, on_miss), 5);
            rig.crash(cache);

            let cache = open();
            like(&cache, edit);
            assert_eq!(count(&cache, &database, on_miss), 6);
            cache.close(LONG).unwrap();
            assert_eq!(
                [
                    database.ask(COUNT),
                    database.ask("SELECT count(*) FROM holdback_kv")
                ],
                ["6", "0"]
            );
        });
    }
}

#[test]
fn overlay_needs_no_checkpoint_and_the_other_choice_makes_one() {
    under(&WRITE_BACK, |rig| {
        let database = Database::new(&rig, SCHEMA);
        let cache = rig.builder().open(database.store()).unwrap();
        like(&cache, edit);
        like(&cache, edit);
        assert_eq!(
            (
                count(&cache, &database, OnMiss::Overlay),
                database.ask(COUNT)
            ),
            (2, "0".into())
        );
        like(&cache, edit);
        assert_eq!(cache.try_get("count"), Lookup::Hit(Value::new("3")));
        cache.invalidate("count");
        assert_eq!(
            (
                count(&cache, &database, OnMiss::Checkpoint),
                database.ask(COUNT)
            ),
            (3, "3".into())
        );
    });
}

#[test]
fn miss_behind_a_rejected_session_is_an_error_and_not_a_stale_answer() {
    let rig = Rig::new();
    let database = Database::new(&rig, "CREATE TABLE likes (id INTEGER CHECK (id > 1))");
    let cache = rig.builder().open(database.store()).unwrap();
    like(&cache, |session| session.invalidate("count"));
    fails!(
        cache.query("count", OnMiss::Checkpoint, || database.compute(COUNT)),
        Error::DeadLetter(_)
    );
    cache
        .discard_dead_letter(cache.dead_letters()[0].sequence)
        .unwrap();
    assert_eq!(count(&cache, &database, OnMiss::Checkpoint), 0);
}

#[test]
fn session_sees_its_own_edits_of_a_query() {
    let rig = Rig::new();
    let database = Database::new(&rig, SCHEMA);
    let cache = rig.builder().open(database.store()).unwrap();
    like(&cache, edit);
    like(&cache, |session| {
        edit(session)?;
        let seen =
            session.query_for_update("count", OnMiss::Overlay, || database.compute(COUNT))?;
        assert_eq!(number(seen), 2);
        Ok(())
    });
    assert_eq!(count(&cache, &database, OnMiss::Checkpoint), 2);
}

#[test]
fn queries_are_fresh_while_sessions_and_checkpoints_race_them() {
    under(&POLICIES, |rig| {
        let database = Database::new(&rig, SCHEMA);
        let cache = rig
            .builder()
            .max_delay(Duration::from_millis(2))
            .open(database.store())
            .unwrap();
        let (begun, ended) = (AtomicI64::new(0), AtomicI64::new(0));
        let work = |seed| {
            let mut random = fastrand::Rng::with_seed(seed);
            for _ in 0..60 {
                begun.fetch_add(1, SeqCst);
                let has_edit = random.usize(..8) > 0;
                like(&cache, |session| {
                    if has_edit {
                        edit(session)
                    } else {
                        session.invalidate("count")
                    }
                });
                let least = ended.fetch_add(1, SeqCst) + 1;
                if random.bool() {
                    cache.invalidate("count");
                }
                let on_miss =
                    [OnMiss::Checkpoint, OnMiss::Overlay, OnMiss::Overlay][random.usize(..3)];
                let (seen, most) = (count(&cache, &database, on_miss), begun.load(SeqCst));
                assert!(
                    (least..=most).contains(&seen),
                    "{seen} is not in {least}..={most}"
                );
            }
        };
        thread::scope(|scope| (0..3).for_each(|seed| drop(scope.spawn(move || work(seed)))));
        assert_eq!(count(&cache, &database, OnMiss::Overlay), 180);
    });
}
