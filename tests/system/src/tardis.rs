//! The synchronous policies through an outage and the recovery from it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use holdback::{Cache, Error, Merge, Recovery, StoreError, StoreMode};

use crate::rig::*;

#[test]
fn modes_go_from_normal_through_failed_and_recovery_and_back() {
    under(&SYNCHRONOUS, |rig| {
        let cache = rig.open();
        assert_eq!(cache.stats().store_mode, StoreMode::Normal);
        rig.store.set_down(true);
        cache.put("k", "1").unwrap();
        assert_eq!(cache.stats().store_mode, StoreMode::Failed);
        assert_eq!(read(&cache, "k"), "1");

        // Past the write itself and a batch that may have started beside it, these are probes.
        wait_until(|| cache.stats().store_failures > 3);
        let apply = rig.store.hold_apply();
        rig.store.set_down(false);
        apply.wait_until_held();
        assert_eq!(cache.stats().store_mode, StoreMode::Recovery);
        apply.release();
        wait_until(|| {
            cache.stats().store_mode == StoreMode::Normal && cache.stats().pending_writes == 0
        });
        cache.put("k", "2").unwrap();
        assert_eq!(rig.rows(), "k=2");
    });
}

/// Leaves 200 writes for workers that send one a second, so that only a caller's help gets far.
fn recover_slowly(rig: &Rig, recovery: Recovery) -> Cache {
    let cache = rig.open_with(|builder| builder.recovery(recovery).max_rate(1));
    rig.store.set_down(true);
    for key in 0..200 {
        cache.put(key.to_string(), "old").unwrap();
    }
    wait_until(|| cache.stats().failure.is_some());
    rig.store.set_down(false);
    wait_until(|| cache.stats().store_mode == StoreMode::Recovery && !rig.store.is_empty());
    cache
}

fn assert_helped(rig: &Rig, cache: &Cache, key: &str, is_helped: bool) {
    if is_helped {
        wait_until(|| rig.store.get(key).is_some());
    } else {
        fails!(cache.checkpoint(BRIEF), Error::TimedOut { .. });
        assert_eq!(rig.stored(key), NONE);
    }
}

#[test]
fn variants_differ_in_whether_misses_and_writes_help() {
    for (recovery, misses_help, writes_help) in [
        (Recovery::Tar, false, false),
        (Recovery::Tard, true, false),
        (Recovery::Dis, false, true),
        (Recovery::Tardis, true, true),
    ] {
        println!("with {recovery}");
        under(&SYNCHRONOUS, |rig| {
            let cache = recover_slowly(&rig, recovery);
            cache.put("fresh", "1").unwrap();
            assert_eq!(rig.store.get("fresh").is_some(), writes_help);

            cache.invalidate("80");
            assert_eq!(read(&cache, "80"), "old");
            assert_helped(&rig, &cache, "80", misses_help);

            cache.put("160", "new").unwrap();
            assert_helped(&rig, &cache, "160", writes_help);
            drop(cache);
            assert!(rig.open().close(LONG).unwrap().is_drained());
            assert_eq!((rig.stored("160"), rig.store.len()), ("new".into(), 201));
        });
    }
}

#[test]
fn only_the_first_call_of_an_outage_waits_for_the_timeout() {
    under(&SYNCHRONOUS, |rig| {
        let (is_down, timeouts) = (
            Arc::new(AtomicBool::new(false)),
            Arc::new(AtomicUsize::new(0)),
        );
        let (hangs, counted, caller) = (
            Arc::clone(&is_down),
            Arc::clone(&timeouts),
            thread::current().id(),
        );
        let store = Hooked::new(&rig.store, move |call| {
            if call == Call::Admit || !hangs.load(SeqCst) {
                return Ok(());
            }
            counted.fetch_add((thread::current().id() == caller).into(), SeqCst);
            thread::sleep(BRIEF * 3);
            Err(StoreError::transient("it timed out"))
        });
        let cache = rig.builder().open(store).unwrap();
        is_down.store(true, SeqCst);
        for key in 0..50 {
            cache.put(key.to_string(), "1").unwrap();
            cache.merge("n", Merge::add(1)).unwrap();
        }
        assert_eq!(timeouts.load(SeqCst), 1);
        for key in 0..50 {
            fails!(cache.get(format!("cold:{key}")), Error::Store(_));
        }
        assert!(timeouts.load(SeqCst) <= 2);
        is_down.store(false, SeqCst);
        cache.checkpoint(LONG).unwrap();
        assert_eq!([read(&cache, "n"), rig.stored("n")], ["50", "50"]);
    });
}

#[test]
fn lost_reply_of_a_write_fails_no_read() {
    under(&SYNCHRONOUS, |rig| {
        let cache = rig.open();
        for round in 0..30 {
            rig.store.lose_next_reply();
            cache.put("k", "1").unwrap();
            assert_eq!(read(&cache, &format!("cold:{round}")), NONE);
            cache.checkpoint(LONG).unwrap();
            wait_until(|| cache.stats().store_mode == StoreMode::Normal);
        }
    });
}

#[test]
fn write_whose_reply_is_lost_takes_effect_once() {
    for crashes in [false, true] {
        under(&POLICIES, |rig| {
            let database = Database::new(&rig, "CREATE TABLE log (line TEXT)");
            let loses_reply = Arc::new(AtomicBool::new(false));
            let open = || {
                rig.builder()
                    .open(Forgetful(database.store(), Arc::clone(&loses_reply)))
                    .unwrap()
            };
            let mut cache = open();
            loses_reply.store(true, SeqCst);
            let written = cache.session(|session| {
                session.execute(holdback::Sql::new("INSERT INTO log VALUES ('once')"))?;
                session.merge("n", Merge::add(1))
            });
            written.unwrap();
            start_checkpoint(&cache);
            wait_until(|| !loses_reply.load(SeqCst));
            if crashes {
                drop(cache);
                cache = open();
            }
            assert_eq!(read(&cache, "n"), "1");
            assert!(cache.close(LONG).unwrap().is_drained());
            assert_eq!(database.ask("SELECT count(*) FROM log"), "1");
            assert_eq!(database.ask("SELECT v FROM holdback_kv"), "1");
        });
    }
}

/// Commits a batch, and answers with a failure when told to.
struct Forgetful(holdback_stores::SqliteStore, Arc<AtomicBool>);

impl holdback::Store for Forgetful {
    fn load(&self, key: &[u8]) -> Result<Option<holdback::Value>, StoreError> {
        self.0.load(key)
    }

    fn apply(&self, batch: &mut holdback::store::Batch<'_>) -> Result<(), StoreError> {
        self.0.apply(batch)?;
        if self.1.swap(false, SeqCst) {
            Err(StoreError::ambiguous("the reply was lost"))
        } else {
            Ok(())
        }
    }

    fn keeps_marks(&self) -> bool {
        true
    }

    fn mark(&self, name: &str) -> Result<Option<String>, StoreError> {
        self.0.mark(name)
    }

    fn admit_command(&self, command: &holdback::store::Change) -> Result<(), StoreError> {
        self.0.admit_command(command)
    }
}
