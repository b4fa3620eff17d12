//! `max_lag` bounds what the loss of the journal would cost. Its pace is tested on the simulator's clock.

use std::thread;

use holdback::{Error, WhenFull};

use crate::rig::*;

#[test]
fn overdue_write_holds_new_ones_back_until_the_store_has_it() {
    under(&WRITE_BACK, |rig| {
        let cache = rig.open_with(|builder| builder.max_lag(BRIEF));
        rig.store.set_down(true);
        cache.put("old", "1").unwrap();
        wait_until(|| cache.stats().oldest_pending > Some(3 * BRIEF));
        thread::scope(|scope| {
            let writer = scope.spawn(|| cache.put("new", "1"));
            thread::sleep(BRIEF);
            assert!(!writer.is_finished());
            assert_eq!(cache.stats().pending_writes, 1);
            rig.store.set_down(false);
            writer.join().unwrap().unwrap();
            assert_eq!(rig.stored("old"), "1");
        });
    });
}

#[test]
fn overdue_write_fails_new_ones_as_a_full_journal_would() {
    for when_full in [WhenFull::Wait, WhenFull::Fail] {
        let rig = Rig::new();
        let cache =
            rig.open_with(|builder| builder.max_lag(BRIEF).when_full(when_full).timeout(BRIEF));
        rig.store.set_down(true);
        cache.put("old", "1").unwrap();
        wait_until(|| cache.stats().oldest_pending > Some(3 * BRIEF));
        fails!(cache.put("new", "1"), Error::JournalFull { .. });
        rig.store.set_down(false);
        cache.checkpoint(LONG).unwrap();
        assert_eq!(rig.rows(), "old=1");
    }
}

#[test]
fn max_lag_starts_checkpoints_and_counts_no_dead_letter() {
    let rig = Rig::new();
    rig.store.reject("bad");
    let cache = rig.open_with(|builder| builder.max_lag(BRIEF).when_full(WhenFull::Fail));
    cache.put("bad", "1").unwrap();
    wait_until(
        || matches!(cache.stats(), stats if stats.dead_letters == 1 && stats.pending_writes == 0),
    );
    wait_until(|| cache.dead_letters()[0].committed.elapsed().unwrap() > 3 * BRIEF);
    cache.put("good", "1").unwrap();
    wait_until(|| rig.rows() == "good=1");
}
