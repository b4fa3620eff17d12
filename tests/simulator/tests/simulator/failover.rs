//! Power cuts and outages around the healing of a store that has gone back.

use std::time::Duration;

use holdback::{Cache, Error, Merge, Write};
use holdback_simulator::Setup;
use holdback_simulator::disk::SMALL_BYTES;
use holdback_simulator::store::Weather;
use holdback_simulator::world::Life;

use crate::{MEDIA, PATIENCE, power_cuts_during, read, rows, started};

#[test]
fn healing_that_is_cut_off_at_any_moment_is_finished_with_each_merge_once() {
    for medium in MEDIA {
        let setup = Setup {
            max_batch: 2,
            ..Setup::plain(medium)
        };
        let (life, cache) = started(&setup);
        let backup = life.snapshot().database;
        for _ in 0..7 {
            // Records that span segments.
            cache.put("large", [b'.'; 10_000]).unwrap();
            cache.merge("n", Merge::add(1)).unwrap();
        }
        cache.delete("large").unwrap();
        cache.checkpoint(PATIENCE).unwrap();
        life.restore(&backup);
        let cuts = power_cuts_during(&life, || assert_eq!(read(&cache, "n").unwrap(), "7"));

        let mut refusals = 0;
        for cut in cuts {
            let refusal = cut.clone().revive(&setup, 1).open().err();
            refusals += usize::from(matches!(refusal, Some(Error::Mismatch(_))));
            let life = cut.revive(&setup, 1);
            life.open_with(|builder| builder.heal(true)).unwrap();
            assert_eq!(rows(&life), "n=7");
        }
        assert!(refusals >= 6, "{refusals}");
    }
}

/// Rewrites one key with three journals' worth, while the store is down.
fn outlast_an_outage(life: &Life, cache: &Cache) {
    life.set_weather(Weather::Down);
    let _ = cache.checkpoint(Duration::ZERO);
    for _ in 0..3 * SMALL_BYTES / 2000 {
        cache.put("hot", [b'.'; 2000]).unwrap();
        (0..40).any(|_| life.work() > Duration::ZERO);
    }
    cache.delete("hot").unwrap();
    life.set_weather(Weather::Fine);
    cache.checkpoint(PATIENCE).unwrap();
}

#[test]
fn outage_that_wraps_the_journal_leaves_the_lost_records_alone() {
    for medium in MEDIA {
        let (life, cache) = started(&Setup::plain(medium));
        let backup = life.snapshot().database;
        cache.put("lost", "1").unwrap();
        cache.checkpoint(PATIENCE).unwrap();
        life.restore(&backup);
        outlast_an_outage(&life, &cache);
        assert_eq!(rows(&life), "lost=1");
    }
}

#[test]
fn restart_finds_the_records_behind_an_earlier_outage() {
    for medium in MEDIA {
        let setup = Setup::plain(medium);
        let (life, cache) = started(&setup);
        let add = || {
            for _ in 0..3 {
                cache.put("large", [b'.'; 20_000]).unwrap();
                cache.merge("n", Merge::add(1)).unwrap();
            }
            cache.delete("large").unwrap();
            cache.checkpoint(PATIENCE).unwrap();
        };
        add();
        outlast_an_outage(&life, &cache);
        let backup = life.snapshot().database;
        add();
        life.restore(&backup);
        let life = life.snapshot().revive(&setup, 1);
        life.open_with(|builder| builder.heal(true)).unwrap();
        assert_eq!(rows(&life), "n=6");
    }
}

#[test]
fn miss_that_finds_a_loss_after_a_slow_outage_waits_for_the_healing() {
    let (life, cache) = started(&Setup::plain(MEDIA[0]));
    let backup = life.snapshot().database;
    cache.put("k", "1").unwrap();
    cache.checkpoint(PATIENCE).unwrap();
    cache.invalidate("k");
    life.set_weather(Weather::Hung);
    read(&cache, "k").unwrap_err();
    life.restore(&backup);
    life.set_weather(Weather::Fine);
    life.pass(Duration::from_secs(5));
    assert_eq!(read(&cache, "k").unwrap(), "1");
}

#[test]
fn window_ends_as_soon_as_the_store_may_have_compacted_records() {
    for medium in MEDIA {
        let (life, cache) = started(&Setup::plain(medium));
        cache.pause();
        for _ in 0..SMALL_BYTES / 2000 {
            cache.put("hot", [b'.'; 2000]).unwrap();
            (0..40).any(|_| life.work() > Duration::ZERO);
        }
        let pause = Duration::from_secs(100);
        life.pass(pause);
        assert!(cache.stats().retained_time >= pause);
        cache.resume();
        while rows(&life).is_empty() {
            life.work();
        }
        assert!(cache.stats().retained_time < pause);
    }
}

#[test]
fn fence_of_the_main_queue_does_not_hide_what_another_lost_before_a_restart() {
    for medium in MEDIA {
        let setup = Setup::plain(medium);
        let (life, cache) = started(&setup);
        let queue = cache.queue("y").unwrap();
        let backup = life.snapshot().database;
        cache.write(Write::put("lost", "1").queue(queue)).unwrap();
        cache.checkpoint(PATIENCE).unwrap();

        let life = life.snapshot().revive(&setup, 1);
        let cache = life.open().unwrap();
        life.set_weather(Weather::Down);
        cache.put("later", "1").unwrap();
        cache.checkpoint(Duration::from_secs(1)).unwrap_err();
        life.restore(&backup);
        life.set_weather(Weather::Fine);
        cache.checkpoint(PATIENCE).unwrap();
        assert_eq!(read(&cache, "lost").unwrap(), "1");
        assert_eq!(rows(&life), "later=1 lost=1");
    }
}
