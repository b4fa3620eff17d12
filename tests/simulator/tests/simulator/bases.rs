//! The values under merges, which the journal must hold for an outage, and for a store without marks
//! even when it is full.

use std::time::Duration;

use holdback::{Cache, Medium, Merge, WhenRejected, Write, simulation};
use holdback_simulator::Setup;
use holdback_simulator::disk::{Disk, Image, SMALL_BYTES};
use holdback_simulator::store::Weather;
use holdback_simulator::world::Life;

use crate::{MEDIA, PATIENCE, power_cuts_during, read, started};

const VALUE: [u8; 7000] = [b'v'; 7000];

fn setup(medium: Medium, when_rejected: WhenRejected) -> Setup {
    Setup {
        keeps_marks: false,
        has_points: true,
        has_expiry: false,
        has_poison: false,
        when_rejected,
        ..Setup::plain(medium)
    }
}

/// A paused cache whose journal is one full interval, which appends to `merges` stored values.
fn filled(setup: &Setup, merges: usize) -> (Life, Cache) {
    let (life, cache) = started(setup);
    for index in 0..merges {
        cache.put(format!("old{index}"), VALUE).unwrap();
        cache.consistency_point().unwrap();
        cache.checkpoint(PATIENCE).unwrap();
    }
    cache.pause();
    for index in 0..merges {
        let append = Merge::append("+");
        cache.merge(format!("old{index}"), append).unwrap();
    }
    assert!(fill(&cache) > 10);
    (life, cache)
}

/// Writes one interval as large as fits, and says how many writes that is.
fn fill(cache: &Cache) -> usize {
    let fits = |index: &usize| cache.put(format!("new{index}"), [b'n'; 3900]).is_ok();
    let written = (0..).take_while(fits).count();
    cache.consistency_point().unwrap();
    written
}

fn assert_drains(life: &Life, cache: &Cache, merges: usize) {
    cache.checkpoint(PATIENCE).unwrap();
    let rows = life.snapshot().database.rows;
    for index in 0..merges {
        let row = &rows[format!("old{index}").as_bytes()];
        assert_eq!(row.strip_prefix(&VALUE), Some(&b"+"[..]), "old{index}");
    }
    while life.work().is_zero() {}
    assert_eq!(cache.stats().journal_used_bytes, 0, "the bases are gone");
}

#[test]
fn a_group_that_cannot_be_cut_may_take_the_reserve_for_its_bases() {
    const MERGES: usize = 7;
    for medium in MEDIA {
        for when_rejected in [WhenRejected::Halt, WhenRejected::SetAside] {
            let setup = setup(medium, when_rejected);
            let (life, cache) = filled(&setup, MERGES);
            let cuts = power_cuts_during(&life, || {
                cache.resume();
                assert_drains(&life, &cache, MERGES);
            });
            for (seed, crashed) in (0..).zip(cuts) {
                let life = crashed.revive(&setup, seed);
                assert_drains(&life, &life.open().unwrap(), MERGES);
            }
        }
    }
}

#[test]
fn bases_beyond_the_reserve_ask_for_a_larger_journal_and_drain_from_it() {
    const MERGES: usize = 20;
    for medium in MEDIA {
        let setup = setup(medium, WhenRejected::Halt);
        let (life, cache) = filled(&setup, MERGES);
        cache.resume();
        let error = cache.checkpoint(PATIENCE).unwrap_err().to_string();
        assert!(error.contains("the value under the merge"), "{error}");
        assert!(error.contains("enlarge"), "{error}");

        let mut moved = life.snapshot();
        assert_eq!(moved.database.rows.len(), MERGES, "none of the group is in");
        let folder = tempfile::tempdir().unwrap();
        let (old, new) = (folder.path().join("old"), folder.path().join("new"));
        let small = Disk::new(moved.image, 0);
        let large = Disk::new(Image::blank(medium, 4 * SMALL_BYTES), 0);
        simulation::resize((&old, small.into()), (&new, &|| large.clone().into()), 1).unwrap();
        moved.image = large.image();
        let life = moved.revive(&setup, 1);
        let cache = life.open().unwrap();
        for letter in cache.dead_letters() {
            cache.retry_dead_letter(letter.sequence).unwrap();
        }
        assert_drains(&life, &cache, MERGES);
    }
}

#[test]
fn a_value_under_a_blind_merge_is_journaled_if_the_next_record_has_room_for_it() {
    for medium in MEDIA {
        let setup = Setup::plain(medium);
        let (life, cache) = started(&setup);
        let lifetime = Duration::from_secs(5);
        let expiring = Write::put("log", [b'.'; 30_000]).ttl(lifetime);
        cache.write(expiring).unwrap();
        cache.checkpoint(PATIENCE).unwrap();
        cache.pause();
        cache.invalidate_all();
        life.pass_unix_time(2 * lifetime);
        cache.merge("log", Merge::append("a")).unwrap();
        assert_eq!(read(&cache, "log").unwrap(), "a");
        cache.merge("log", Merge::append("b")).unwrap();

        let life = life.snapshot().revive(&setup, 1);
        life.set_weather(Weather::Down);
        assert_eq!(read(&life.open().unwrap(), "log").unwrap(), "ab");
    }
}
