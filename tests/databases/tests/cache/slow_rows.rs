//! A database that is healthy, but slow for each row.

use std::time::{Duration, Instant};

use holdback::{Builder, Cache};
use holdback_stores::Options;
use holdback_test_databases::{Database, Kind, PATIENCE, test_on_servers, wait_until};

use crate::metered::Metered;
use crate::{put_quickly, rewrite_until_compacted};

test_on_servers!(
    batches_settle_at_a_size_that_the_store_can_take,
    batches_settle_below_a_short_timeout,
    session_that_is_slower_than_the_timeout_gets_through,
    compacted_backlog_that_is_slower_than_the_timeout_gets_through,
    one_worker_runs_one_slow_batch_at_a_time,
);

const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// Runs `test` on a paused cache whose store takes `row` over each put.
fn on_slow_rows(
    kind: Kind,
    (row, timeout): (Duration, Duration),
    choose: impl FnOnce(Builder) -> Builder,
    test: impl FnOnce(&Cache, &Metered, &Database),
) {
    let (database, folder) = (Database::new(kind), tempfile::tempdir().unwrap());
    database.slow_down("INSERT", row);
    let store = Metered::new(database.store_with(&Options::default().timeout(timeout)));
    // With a short time limit, any call can fail on a loaded machine.
    wait_until("it answers", || {
        holdback::Store::mark(&store, "any").is_ok()
    });
    let builder = choose(crate::builder(folder.path()));
    let cache = builder.open(store.clone()).unwrap();
    cache.pause();
    test(&cache, &store, &database);
}

fn put_distinct(cache: &Cache, keys: usize) {
    (0..keys).for_each(|n| put_quickly(cache, format!("{n}"), "1").unwrap());
}

fn batches_settle_at_a_size_that_the_store_can_take(kind: Kind) {
    assert_settles(kind, (ms(4), ms(3000)), 1600);
}

fn batches_settle_below_a_short_timeout(kind: Kind) {
    assert_settles(kind, (ms(2), ms(400)), 4000);
}

fn assert_settles(kind: Kind, times: (Duration, Duration), puts: usize) {
    let test = |cache: &Cache, _: &Metered, database: &Database| {
        put_distinct(cache, puts);
        cache.resume();
        let mut forecast = None;
        wait_until("a third is stored", || {
            let stats = cache.stats();
            forecast = stats.drain_time;
            forecast.is_some() && stats.pending_writes <= puts as u64 * 2 / 3
        });
        let then = Instant::now();
        cache.checkpoint(PATIENCE).unwrap();
        let error = forecast.unwrap().div_duration_f64(then.elapsed());
        assert_eq!(database.count("holdback_kv"), puts);
        let tried = database.slow_rows();
        assert!(tried - puts < tried / 10, "{tried} rows were tried");
        assert!((0.5..2.0).contains(&error), "off by a factor of {error}");
    };
    on_slow_rows(kind, times, |builder| builder, test);
}

fn session_that_is_slower_than_the_timeout_gets_through(kind: Kind) {
    assert_gets_through(kind, |cache, keys| {
        let rows = || (0..keys).map(|n| (format!("{n}"), "1"));
        cache.session(|session| session.put_many(rows())).unwrap();
    });
}

fn compacted_backlog_that_is_slower_than_the_timeout_gets_through(kind: Kind) {
    assert_gets_through(kind, |cache, keys| {
        let beat = "x".repeat(10_000);
        cache.put("0", &beat).unwrap();
        put_distinct(cache, keys);
        rewrite_until_compacted(cache, "0", &beat);
    });
}

/// Even the first chunk, of 256 rows, is too slow.
fn assert_gets_through(kind: Kind, write: impl FnOnce(&Cache, usize)) {
    const KEYS: usize = 600;
    let test = |cache: &Cache, _: &Metered, database: &Database| {
        write(cache, KEYS);
        cache.resume();
        wait_until("all is stored", || {
            let stats = cache.stats();
            assert!(stats.store_failures < 8, "{:?}", stats.failure);
            stats.pending_writes == 0
        });
        assert_eq!(database.count("holdback_kv"), KEYS);
        assert_eq!(cache.dead_letters().len(), 0);
    };
    on_slow_rows(kind, (ms(5), ms(1000)), |builder| builder, test);
}

fn one_worker_runs_one_slow_batch_at_a_time(kind: Kind) {
    let test = |cache: &Cache, store: &Metered, database: &Database| {
        for name in ["a", "b", "c"] {
            let mut session = cache.begin();
            session.set_queue(cache.queue(name).unwrap());
            session.put(name, "1").unwrap();
            session.commit().unwrap();
        }
        cache.resume();
        cache.checkpoint(PATIENCE).unwrap();
        assert_eq!(database.count("holdback_kv"), 3);
        assert_eq!(store.work().most_running, 1);
    };
    let one_worker = |builder: Builder| builder.max_workers(1);
    on_slow_rows(kind, (ms(1500), PATIENCE), one_worker, test);
}
