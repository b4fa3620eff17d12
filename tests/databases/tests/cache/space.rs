//! Space comes back: the journal's after an outage, and the table's after its rows expire.

use std::time::Duration;

use holdback::store::{Batch, Change};
use holdback::{Error, Key, Value, WhenFull};
use holdback_test_databases::{Database, Kind, PATIENCE, test_on_databases, wait_until};

use crate::metered::Metered;
use crate::put_quickly;

test_on_databases!(
    backlog_with_a_heartbeat_gives_its_space_back_in_steps,
    sweeps_keep_up_while_batches_flow,
);

fn backlog_with_a_heartbeat_gives_its_space_back_in_steps(kind: Kind) {
    let (database, folder) = (Database::new(kind), tempfile::tempdir().unwrap());
    let store = Metered::new(database.store());
    let builder = crate::builder(folder.path()).when_full(WhenFull::Fail);
    let cache = builder.open(store.clone()).unwrap();
    cache.pause();
    let mut keys = 0;
    let full = loop {
        if keys % 20 == 0
            && let Err(error) = put_quickly(&cache, "heartbeat", format!("{keys}"))
        {
            break error;
        }
        match put_quickly(&cache, format!("{keys}"), [b'x'; 200]) {
            Ok(()) => keys += 1,
            Err(error) => break error,
        }
    };
    assert!(matches!(full, Error::JournalFull { .. }), "{full}");

    let used_bytes = || cache.stats().journal_used_bytes as usize;
    let full_bytes = used_bytes();
    for quarters in 2..=3 {
        store.hold_after(Some(keys * quarters / 4));
        cache.resume();
        wait_until("the store has had its share", || {
            let work = store.work();
            work.is_held && work.changes > keys * quarters / 4
        });
        let stored = store.work().committed_changes;
        if stored < keys * (quarters - 1) / 4 {
            store.hold_after(None);
            panic!("{stored} of {keys} are stored after {quarters} quarters were sent");
        }
        let goal = full_bytes - full_bytes * (quarters - 1) / 6;
        wait_until("space has come back", || used_bytes() <= goal);
    }
    store.hold_after(None);
    cache.checkpoint(PATIENCE).unwrap();
    assert_eq!(database.count("holdback_kv"), keys + 1);
}

fn sweeps_keep_up_while_batches_flow(kind: Kind) {
    const EXPIRED: usize = 100_000;
    let (database, folder) = (Database::new(kind), tempfile::tempdir().unwrap());
    let store = Metered::new(database.store());
    let value = Value::new([b'x'; 100]).with_expiry(Some(1000));
    let put = |n| Change::Put(Key::new(format!("old {n}")), value.clone());
    let chunks = [(0..EXPIRED).map(put).collect()];
    (database.store().apply(&mut Batch::new(&[], &chunks))).unwrap();

    let soon = Duration::from_millis(20);
    let builder = crate::builder(folder.path()).max_delay(soon);
    let cache = builder
        .sweep_interval(Some(soon))
        .open(store.clone())
        .unwrap();
    let mut round = 0;
    wait_until("the expired rows are gone", || {
        round += 1;
        (0..500).for_each(|n| put_quickly(&cache, format!("{n}"), format!("{round}")).unwrap());
        cache.checkpoint(PATIENCE).unwrap();
        let work = store.work();
        assert!(work.full_sweeps <= 40, "{work:?}");
        work.swept_rows == EXPIRED
    });
    assert_eq!(database.count("holdback_kv"), 500);
    if kind == Kind::Sqlite {
        wait_until("the file is small", || database.file_bytes()[0] < 1 << 20);
    }
}
