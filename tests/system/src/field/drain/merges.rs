//! An edit of a cached value costs its own size, and leaves the key as readable as a put would.

use holdback::{Cache, Merge, Policy, Write};

use crate::rig::*;

#[test]
fn appends_take_journal_space_for_their_own_bytes() {
    const APPENDS: usize = 1000;
    const TAIL: [u8; 100] = [b'x'; 100];
    for append in [
        Write::append("log", TAIL),
        Write::merge("log", Merge::append(TAIL)),
    ] {
        // Nothing is compacted under this policy, so every record counts.
        let rig = Rig::new();
        let cache = rig.open_with(|builder| builder.policy(Policy::Ordered));
        cache.pause();
        cache.put("log", "").unwrap();
        for done in 0..APPENDS {
            cache.write(append.clone()).unwrap();
            let used = cache.stats().journal_used_bytes as usize;
            assert!(used < 10 * APPENDS * TAIL.len(), "{used} B after {done}");
        }
        cache.resume();
        cache.checkpoint(LONG).unwrap();
        assert!(*rig.store.get("log").unwrap() == TAIL.repeat(APPENDS));
    }
}

/// Runs `test` with each way to add 1 to `k`, on a cache that has loaded it as 10.
fn with_each_edit(test: impl Fn(&Rig, Cache, &dyn Fn(&Cache))) {
    for edit in [Write::increment("k", 1), Write::merge("k", Merge::add(1))] {
        under(&WRITE_BACK, |rig| {
            rig.seed("k", "10");
            let cache = rig.open_with(|builder| builder.memory(1));
            assert_eq!(read(&cache, "k"), "10");
            test(&rig, cache, &|cache| {
                drop(cache.write(edit.clone()).unwrap())
            });
        });
    }
}

#[test]
fn edited_key_is_read_in_an_outage_after_its_eviction() {
    with_each_edit(|rig, cache, add_one| {
        add_one(&cache);
        add_one(&cache);
        churn(&cache, "k");
        rig.store.set_down(true);
        assert_eq!(read(&cache, "k"), "12");
    });
}

#[test]
fn edited_key_is_read_in_an_outage_after_a_restart() {
    with_each_edit(|rig, cache, add_one| {
        rig.store.set_down(true);
        add_one(&cache);
        add_one(&cache);
        rig.crash(cache);
        let cache = rig.open();
        assert_eq!(read(&cache, "k"), "12");
        rig.store.set_down(false);
        cache.checkpoint(LONG).unwrap();
        assert_eq!(rig.rows(), "k=12");
    });
}

#[test]
fn edited_key_is_read_in_an_outage_after_its_earlier_edits_have_drained() {
    with_each_edit(|rig, cache, add_one| {
        add_one(&cache);
        let hold = rig.store.hold_apply();
        start_checkpoint(&cache);
        hold.wait_until_held();
        add_one(&cache);
        cache.pause();
        hold.release();
        wait_until(|| cache.stats().pending_writes == 1);
        assert_eq!(rig.rows(), "k=11");

        rig.store.set_down(true);
        cache.invalidate_all();
        assert_eq!(read(&cache, "k"), "12");
        rig.crash(cache);
        assert_eq!(read(&rig.open(), "k"), "12");
    });
}

#[test]
fn large_key_that_is_edited_behind_a_blind_session_is_read_in_an_outage_after_a_restart() {
    let (rig, value) = (Rig::new(), "x".repeat(700_000));
    rig.seed("k", &value);
    let cache = rig.open_with(|builder| builder.memory(4 << 30));
    cache.pause();
    let blind = cache.session(|session| {
        session.put("other", "1")?;
        session.merge("k", Merge::append("1"))
    });
    blind.unwrap();
    cache.write(Write::append("k", "2")).unwrap();
    rig.store.set_down(true);
    rig.crash(cache);
    assert!(read(&rig.open(), "k") == value + "12");
}
