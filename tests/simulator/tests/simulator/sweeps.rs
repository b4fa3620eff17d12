//! Sweeps of expired rows, beside writes that are pending for long.

use std::time::Duration;

use holdback::{Cache, Medium, Merge, Write};
use holdback_simulator::Setup;
use holdback_simulator::world::Life;

use crate::PATIENCE;

const LONG: Duration = Duration::from_secs(100);

/// A cache whose store has a row `k` that is about to expire.
fn started(has_points: bool) -> (Life, Cache) {
    let setup = Setup {
        has_points,
        has_expiry: true,
        max_delay: Duration::from_secs(1000),
        ..Setup::plain(Medium::Ssd)
    };
    let (life, cache) = crate::started(&setup);
    let put = Write::put("k", "a").ttl(Duration::from_secs(2));
    cache.write(put).unwrap();
    drain(&cache);
    (life, cache)
}

fn drain(cache: &Cache) {
    cache.consistency_point().unwrap();
    cache.checkpoint(PATIENCE).unwrap();
}

fn sweep(life: &Life) {
    life.pass(Duration::from_secs(1));
    while life.work().is_zero() {}
}

fn row(life: &Life) -> Option<Vec<u8>> {
    let rows = life.snapshot().database.rows;
    rows.get(&b"k"[..]).map(|value| value.to_vec())
}

#[test]
fn a_merge_that_is_first_seen_long_after_its_commit_keeps_its_row() {
    let (life, cache) = started(false);
    sweep(&life);
    cache.merge("k", Merge::append("b")).unwrap();
    life.pass_unix_time(LONG);
    sweep(&life);
    assert_eq!(row(&life).unwrap(), b"a");
    drain(&cache);
    assert_eq!(cache.get("k").unwrap(), None);
    sweep(&life);
    assert_eq!(row(&life), None);
}

#[test]
fn a_merge_past_the_last_point_keeps_its_row_however_late_that_point_is_sent() {
    let (life, cache) = started(true);
    cache.put("other", "1").unwrap();
    cache.consistency_point().unwrap();
    cache.merge("k", Merge::append("b")).unwrap();
    sweep(&life);
    life.pass_unix_time(LONG);
    cache.checkpoint(PATIENCE).unwrap();
    (0..3).for_each(|_| sweep(&life));
    assert_eq!(row(&life).unwrap(), b"a");
    drain(&cache);
    assert_eq!(cache.get("k").unwrap(), None);
}

#[test]
fn rows_are_swept_although_some_write_is_always_pending() {
    let (life, cache) = started(false);
    life.pass_unix_time(LONG);
    for _ in 0..2 {
        drain(&cache);
        cache.put("other", "1").unwrap();
        sweep(&life);
        assert_eq!(cache.stats().pending_writes, 1);
    }
    assert_eq!(row(&life), None);
}
