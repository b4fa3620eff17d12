//! Writes that nobody waits for, and sessions that read them, under power cuts.

use std::ops::Range;

use holdback::{Cache, Medium, Write, WriteRef};
use holdback_simulator::Setup;
use holdback_simulator::world::Life;

use crate::{MEDIA, PATIENCE, power_cuts_during, read, started};

fn after_power_cut(life: &Life, setup: &Setup, key: &str) -> String {
    let mut cut = life.snapshot();
    cut.image = cut.image.after_clean_cut();
    read(&cut.revive(setup, 1).open().unwrap(), key).unwrap()
}

#[test]
fn sync_makes_durable_a_write_that_was_still_queued() {
    for medium in MEDIA {
        let setup = Setup::plain(medium);
        let (life, cache) = started(&setup);
        cache.put("n", "1").unwrap();
        cache.checkpoint(PATIENCE).unwrap();
        cache.invalidate("n");
        assert!(cache.submit(Write::increment("n", 1)).unwrap().is_queued());
        cache.sync().unwrap();
        assert_eq!(after_power_cut(&life, &setup, "n"), "2");
    }
}

#[test]
fn session_that_reads_ahead_of_a_sync_tells_nothing_that_a_power_cut_takes_back() {
    let ways: [fn(&Cache) -> bool; 4] = [
        |cache| cache.session(|it| it.get("k")).unwrap().is_some(),
        |cache| {
            let failing = |it: &mut holdback::Session<'_>| it.write(Write::increment("k", 1));
            matches!(cache.session(failing), Err(holdback::Error::NotANumber))
        },
        |cache| {
            let ticket = cache.submit_session(vec![Write::add("k", "other")]);
            !ticket.unwrap().wait().unwrap()[0].is_written()
        },
        |cache| cache.begin().get("k").unwrap().is_some(),
    ];
    for reveals in ways {
        let setup = Setup::plain(Medium::Ssd);
        let (life, cache) = started(&setup);
        let _unsynced = cache.submit(Write::put("k", "new")).unwrap();
        assert_eq!(after_power_cut(&life, &setup, "k"), "");
        assert!(reveals(&cache));
        assert_eq!(after_power_cut(&life, &setup, "k"), "new");
    }
}

#[test]
fn deferred_session_is_not_seen_before_the_write_that_it_has_read() {
    let (_life, cache) = started(&Setup::plain(Medium::Ssd));
    let _unsynced = cache.submit(Write::put("k", "new")).unwrap();
    let copied = cache.session(|session| {
        session.set_durability(holdback::Durability::Deferred);
        let value = session.get("k")?.unwrap();
        session.put("copy", &value)
    });
    copied.unwrap();
    assert_eq!(
        ["copy", "k"].map(|key| read(&cache, key).unwrap()),
        ["new"; 2]
    );
}

#[test]
fn sessions_on_one_key_share_a_sync() {
    let (_life, cache) = started(&Setup::plain(Medium::Ssd));
    cache.put("n", "0").unwrap();
    cache.increment("n", 0).unwrap();
    let before = cache.stats().syncs;
    let submit = |_| cache.submit_session(vec![Write::increment("n", 1), Write::put("other", "v")]);
    let tickets: Vec<_> = (0..20).map(submit).collect();
    tickets
        .into_iter()
        .for_each(|it| drop(it.unwrap().wait().unwrap()));
    assert_eq!(
        (read(&cache, "n").unwrap(), cache.stats().syncs - before),
        ("20".into(), 1)
    );
}

#[test]
fn puts_that_share_a_fence_survive_in_order_and_all_once_they_have_returned() {
    const KEYS: usize = 7;
    let value = |put: usize| format!("{put:0width$}", width = 60 + put / 50 * 9);
    let put = |cache: &Cache, puts: Range<usize>| {
        let values: Vec<_> = puts.map(|put| (put % KEYS, value(put))).collect();
        let puts = (values.iter()).map(|(key, it)| WriteRef::put(key.to_string(), it.as_bytes()));
        assert!(cache.write_many(puts).iter().all(Result::is_ok));
    };
    // How many of the puts a cache has, which must be the first ones.
    let count = |cache: &Cache| {
        let values = (0..KEYS).map(|key| read(cache, &key.to_string()).unwrap());
        let mut values: Vec<_> = values
            .map(|it| (it.parse::<usize>().unwrap(), it))
            .collect();
        values.sort();
        let last = values[0].0..values[0].0 + KEYS;
        assert_eq!(
            values,
            Vec::from_iter(last.clone().map(|put| (put, value(put))))
        );
        last.end
    };
    let setup = Setup::plain(Medium::Dax);
    let (life, cache) = started(&setup);
    put(&cache, 0..KEYS);
    let cuts = power_cuts_during(&life, || put(&cache, KEYS..200));
    assert!(cuts.len() < 40, "{} fences", cuts.len());
    assert_eq!(count(&cache), 200);

    let mut before = KEYS;
    for (seed, cut) in (0..).zip(cuts) {
        let life = cut.revive(&setup, seed);
        let cache = life.open().unwrap();
        let survivors = count(&cache);
        assert!(survivors >= before, "{survivors} after {before}");
        before = survivors;
        // What was cut must not come back behind new records.
        put(&cache, 300..300 + KEYS);
        let mut cut = life.snapshot();
        cut.image = cut.image.after_clean_cut();
        assert_eq!(count(&cut.revive(&setup, seed).open().unwrap()), 300 + KEYS);
    }
    assert_eq!(after_power_cut(&life, &setup, "3"), value(199));
}
