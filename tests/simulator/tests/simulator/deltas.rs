//! Merges that reach the store as themselves, beside another program that changes the same values.

use holdback::{Cache, Medium, Merge, Value, WhenRejected, simulation};
use holdback_simulator::store::Weather;
use holdback_simulator::world::{Life, Snapshot};
use holdback_simulator::{Deltas, Setup};

use crate::{MEDIA, PATIENCE, power_cuts_during, read, rows, started};

fn setup(medium: Medium, deltas: Deltas) -> Setup {
    Setup {
        deltas,
        memory_bytes: 1 << 20,
        when_rejected: WhenRejected::SetAside,
        ..Setup::plain(medium)
    }
}

fn stored(snapshot: &Snapshot) -> i64 {
    let value = &snapshot.database.rows[&b"n"[..]];
    str::from_utf8(value).unwrap().parse().unwrap()
}

fn add_behind_the_cache(life: &Life, amount: i64) {
    let sum = stored(&life.snapshot()) + amount;
    life.set_row("n", Value::new(sum.to_string()));
}

/// A paused cache whose counter is at 10, in memory and in the store.
fn counting(setup: &Setup) -> (Life, Cache) {
    let (life, cache) = started(setup);
    cache.put("n", "10").unwrap();
    cache.checkpoint(PATIENCE).unwrap();
    cache.pause();
    (life, cache)
}

#[test]
fn each_increment_and_each_of_another_program_counts_once_through_any_power_cut() {
    for (medium, deltas) in MEDIA.into_iter().zip([Deltas::All, Deltas::Rows]) {
        for is_cached in [true, false] {
            let setup = setup(medium, deltas);
            let (life, cache) = counting(&setup);
            if !is_cached {
                cache.invalidate_all();
            }
            (0..5).for_each(|_| cache.merge("n", Merge::add(1)).unwrap());
            add_behind_the_cache(&life, 100);
            let cuts = power_cuts_during(&life, || {
                for _ in 0..2 {
                    cache.resume();
                    cache.checkpoint(PATIENCE).unwrap();
                    cache.put("other", "key").unwrap();
                }
            });
            for (seed, crashed) in (0..).zip(cuts) {
                let life = crashed.revive(&setup, seed);
                add_behind_the_cache(&life, 1000);
                life.open().unwrap().checkpoint(PATIENCE).unwrap();
                assert_eq!(stored(&life.snapshot()), 1115);
            }
        }
    }
}

#[test]
fn a_store_that_does_not_ask_for_deltas_gets_whole_values() {
    let (life, cache) = counting(&setup(Medium::Dax, Deltas::None));
    cache.increment("n", 1).unwrap();
    add_behind_the_cache(&life, 100);
    cache.resume();
    cache.checkpoint(PATIENCE).unwrap();
    assert_eq!(rows(&life), "n=11");
}

#[test]
fn a_hot_counter_stays_a_delta_when_its_merges_outgrow_their_memory() {
    let setup = Setup {
        memory_bytes: 0,
        ..setup(Medium::Dax, Deltas::Rows)
    };
    let (life, cache) = counting(&setup);
    (11..=110).for_each(|count| assert_eq!(cache.increment("n", 1).unwrap(), Some(count)));
    add_behind_the_cache(&life, 1000);
    cache.resume();
    cache.checkpoint(PATIENCE).unwrap();
    assert_eq!(rows(&life), "n=1110");
}

#[test]
fn an_aged_counter_is_loaded_again_although_merges_are_always_pending() {
    for medium in MEDIA {
        let setup = Setup {
            has_points: true,
            ..setup(medium, Deltas::Rows)
        };
        let (life, cache) = started(&setup);
        cache.put("n", "0").unwrap();
        let step = || {
            cache.consistency_point().unwrap();
            let count = cache.increment("n", 1).unwrap().unwrap();
            cache.checkpoint(PATIENCE).unwrap();
            count
        };
        assert_eq!([step(), step()], [1, 2]);
        add_behind_the_cache(&life, 100);
        assert_eq!([step(), step()], [3, 4]);
        simulation::age(&cache);
        assert_eq!([step(), step(), step()], [5, 106, 107]);
    }
}

#[test]
fn a_clear_leaves_rows_and_their_pending_writes_through_any_power_cut() {
    for medium in MEDIA {
        let setup = setup(medium, Deltas::Rows);
        let (life, cache) = counting(&setup);
        cache.put("a", "plain").unwrap();
        cache.put("c", "row").unwrap();
        cache.merge("n", Merge::add(1)).unwrap();
        cache.clear().unwrap();
        cache.merge("n", Merge::add(1)).unwrap();
        let reads = |cache: &Cache| ["a", "c", "n"].map(|key| read(cache, key).unwrap());
        assert_eq!(reads(&cache), ["", "row", "12"]);
        let cuts = power_cuts_during(&life, || {
            cache.resume();
            cache.checkpoint(PATIENCE).unwrap();
            cache.put("a", "").unwrap();
        });
        for (seed, crashed) in (0..).zip(cuts) {
            let life = crashed.revive(&setup, seed);
            let cache = life.open().unwrap();
            assert_eq!(reads(&cache), ["", "row", "12"]);
            cache.checkpoint(PATIENCE).unwrap();
            assert!(rows(&life).ends_with("c=row n=12"));
        }
    }
}

#[test]
fn a_clear_neither_ends_a_dead_letter_of_a_row_nor_waits_behind_it() {
    let (life, cache) = started(&setup(Medium::Dax, Deltas::Rows));
    life.set_picky(true);
    cache.put("c", "!row").unwrap();
    cache.put("a", "!plain").unwrap();
    cache.checkpoint(PATIENCE).unwrap_err();
    cache.clear().unwrap();
    cache.put("b", "later").unwrap();
    cache.checkpoint(PATIENCE).unwrap_err();
    let letters = cache.dead_letters();
    assert_eq!((letters.len(), &*rows(&life)), (1, "b=later"));
    assert_eq!(read(&cache, "c").unwrap(), "!row");
    life.set_picky(false);
    cache.retry_dead_letter(letters[0].sequence).unwrap();
    cache.checkpoint(PATIENCE).unwrap();
    assert_eq!(rows(&life), "b=later c=!row");
}

#[test]
fn pending_writes_never_follow_a_change_of_the_patterns() {
    let (with, without) = [Deltas::Rows, Deltas::None]
        .map(|it| setup(Medium::Dax, it))
        .into();
    let (life, cache) = counting(&with);
    cache.put("c", "row").unwrap();
    cache.clear().unwrap();
    let crashed = life.snapshot();
    let refusal = crashed
        .clone()
        .revive(&without, 1)
        .open()
        .unwrap_err()
        .to_string();
    assert!(
        refusal.contains(r#"under the row patterns ["c", "n"]"#),
        "{refusal}"
    );

    let life = crashed.revive(&with, 1);
    life.set_weather(Weather::Down);
    let cache = life.open().unwrap();
    life.set_weather(Weather::Fine);
    life.pass(PATIENCE);
    assert!(cache.close(PATIENCE).unwrap().is_drained());
    let life = life.snapshot().revive(&without, 2);
    life.open().unwrap().put("c", "plain").unwrap();
    let life = life.snapshot().revive(&without, 3);
    assert!(life.open().unwrap().close(PATIENCE).unwrap().is_drained());
    assert_eq!(rows(&life), "c=plain n=10");
}

#[test]
fn a_rows_delete_reaches_the_store_once_through_compaction_and_any_power_cut() {
    for medium in MEDIA {
        let setup = setup(medium, Deltas::Rows);
        let compact = |life: &Life, cache: &Cache| {
            let has_compacted = (0..2000).any(|_| {
                cache.put("a", [b'x'; 2000]).unwrap();
                life.work();
                cache.stats().compactions > 0
            });
            assert!(has_compacted);
        };
        let (life, cache) = counting(&setup);
        cache.delete("n").unwrap();
        cache.put("n", "1").unwrap();
        let cuts = power_cuts_during(&life, || {
            compact(&life, &cache);
            cache.resume();
            cache.checkpoint(PATIENCE).unwrap();
        });
        for (seed, crashed) in (0..).zip(cuts) {
            let life = crashed.revive(&setup, seed);
            let cache = life.open().unwrap();
            cache.pause();
            compact(&life, &cache);
            cache.resume();
            cache.checkpoint(PATIENCE).unwrap();
            let snapshot = life.snapshot();
            assert_eq!((stored(&snapshot), snapshot.database.deleted_rows), (1, 1));
        }
    }
}
