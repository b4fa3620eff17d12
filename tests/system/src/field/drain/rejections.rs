//! Rejected writes cost what they weigh, and hold up no others.

use holdback::store::Change;
use holdback::{Cache, Error};

use super::watched::Watched;
use crate::rig::*;

fn picky(rig: &Rig) -> Watched {
    let is_bad = |change: &Change| change.key().is_some_and(|key| key.starts_with(b"bad"));
    Watched::rejecting(&rig.store, is_bad)
}

fn rewrite_a_rejected_key(rig: &Rig, cache: &Cache, times: usize, value_bytes: usize) {
    for index in 0..times {
        cache.put("bad", filler(index, value_bytes)).unwrap();
    }
    cache.put("good", "1").unwrap();
    fails!(cache.checkpoint(LONG), Error::DeadLetter(_));
    assert_eq!(rig.rows(), "good=1");
    assert_eq!(cache.dead_letters().len(), 1);
    cache.invalidate_all();
    assert!(*cache.get("bad").unwrap().unwrap() == filler(times - 1, value_bytes));
}

#[test]
fn key_that_is_rejected_again_and_again_holds_one_letter() {
    const TIMES: usize = 20_000;
    let rig = Rig::new();
    let store = picky(&rig);
    let cache = rig.builder().open(store.clone()).unwrap();
    rewrite_a_rejected_key(&rig, &cache, TIMES, 10);
    assert!(store.chunks() < TIMES / 10, "{} chunks", store.chunks());
}

#[test]
fn large_rejected_values_of_one_key_do_not_fill_the_journal() {
    let rig = Rig::new();
    let builder = rig.builder().journal_size(16 << 20);
    rewrite_a_rejected_key(&rig, &builder.open(picky(&rig)).unwrap(), 250, 100_000);
}

#[test]
fn few_rejections_in_a_backlog_take_a_few_passes_over_it() {
    const WRITES: usize = 20_000;
    const BAD: usize = 40;
    // With one consistency point at its end, the backlog is a group that cannot be cut.
    for has_points in [false, true] {
        let rig = Rig::new();
        let store = picky(&rig);
        let builder = rig.builder().consistency_points(has_points);
        let cache = builder.open(store.clone()).unwrap();
        cache.pause();
        for index in 0..WRITES {
            let kind = if index % (WRITES / BAD) == 7 {
                "bad"
            } else {
                "good"
            };
            cache.put(format!("{kind}:{index}"), "1").unwrap();
        }
        cache.consistency_point().unwrap();
        cache.resume();
        fails!(cache.checkpoint(LONG), Error::DeadLetter(_));
        assert_eq!(rig.store.len(), WRITES - BAD);
        assert_eq!(cache.dead_letters().len(), BAD);
        let (rows, chunks) = (store.rows(), store.chunks());
        assert!(
            rows < 8 * WRITES && chunks < 3 * BAD * WRITES.ilog2() as usize,
            "{rows} rows in {chunks} chunks, with points: {has_points}"
        );
    }
}
