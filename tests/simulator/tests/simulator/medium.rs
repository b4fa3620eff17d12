//! Faults of the medium, at each point in turn.

use std::sync::Arc;

use fastrand::Rng;
use holdback::{Cache, Durability, Error, JournalError, Medium, Write};
use holdback_simulator::Setup;
use holdback_simulator::disk::{Fault, Image};
use holdback_simulator::world::{Life, Snapshot};
use parking_lot::Mutex;

use crate::{MEDIA, PATIENCE};

fn started(setup: &Setup, seed: u64) -> (Life, Cache) {
    let life = Snapshot::blank(setup).revive(setup, seed);
    life.format().unwrap();
    let cache = life.open().unwrap();
    (life, cache)
}

fn after_power_cut(life: &Life, seed: u64) -> Snapshot {
    let mut snapshot = life.snapshot();
    snapshot.image = snapshot.image.after_power_cut(&mut Rng::with_seed(seed));
    snapshot
}

/// The medium just before each fence or sync of `act`.
fn images_during(life: &Life, act: impl FnOnce()) -> Vec<Image> {
    let images = Arc::new(Mutex::new(Vec::new()));
    let (disk, seen) = (life.disk.clone(), Arc::clone(&images));
    life.disk
        .before_persist(Some(Arc::new(move || seen.lock().push(disk.image()))));
    act();
    life.disk.before_persist(None);
    std::mem::take(&mut images.lock())
}

fn key(index: usize) -> String {
    format!("key{index}")
}

fn count_readable(cache: &Cache, keys: usize) -> usize {
    (0..keys)
        .filter(|index| cache.get(key(*index)).unwrap().is_some())
        .count()
}

#[test]
fn a_disk_that_stays_full_still_gives_up_every_acknowledged_write() {
    let setup = Setup::plain(Medium::Ssd);
    for writes in 0..40 {
        let (life, cache) = started(&setup, 0);
        life.disk.set_fault(Some(Fault::Full(writes)));
        let put = |index: &usize| {
            life.pass(setup.max_delay);
            life.work();
            cache
                .put(key(*index), "value")
                .inspect_err(|error| assert!(error.to_string().contains("storage"), "{error}"))
                .is_ok()
        };
        let acknowledged = (0..).take_while(put).count();
        assert_eq!(count_readable(&cache, acknowledged), acknowledged);

        let life = after_power_cut(&life, writes.into()).revive(&setup, 1);
        life.disk.set_fault(Some(Fault::Full(0)));
        let cache = life.open().unwrap();
        assert_eq!(count_readable(&cache, acknowledged), acknowledged);
        assert!(cache.put("more", "value").is_err());
        cache.checkpoint(PATIENCE).unwrap();
        assert!((0..acknowledged).all(|index| {
            life.snapshot()
                .database
                .rows
                .contains_key(key(index).as_bytes())
        }));

        let life = after_power_cut(&life, 0).revive(&setup, 2);
        life.open().unwrap().put("more", "value").unwrap();
    }
}

#[test]
fn an_interrupted_format_leaves_the_old_journal_whole_or_an_empty_one_or_none() {
    for (medium, is_used) in MEDIA
        .into_iter()
        .flat_map(|medium| [(medium, false), (medium, true)])
    {
        let setup = Setup::plain(medium);
        let mut before = Snapshot::blank(&setup);
        if is_used {
            let (life, cache) = started(&setup, 0);
            (0..20).for_each(|index| cache.put(key(index), "old").unwrap());
            before.image = life.snapshot().image;
        }
        let life = before.clone().revive(&setup, 1);
        let mut images = images_during(&life, || life.format().unwrap());
        images.push(life.disk.image());

        let mut outcomes = std::collections::BTreeSet::new();
        for (seed, image) in (0..300).zip(images.iter().cycle()) {
            before.image = image.after_power_cut(&mut Rng::with_seed(seed));
            let life = before.clone().revive(&setup, seed);
            outcomes.insert(match life.open_with(|builder| builder.take_over(true)) {
                Ok(cache) => Some(count_readable(&cache, 20)),
                Err(Error::Journal { .. }) => None,
                Err(error) => panic!("{error}"),
            });
        }
        assert_eq!(
            outcomes,
            if is_used {
                [Some(0), Some(20)]
            } else {
                [None, Some(0)]
            }
            .into()
        );
    }
}

#[test]
fn no_write_is_acknowledged_behind_one_that_failed_halfway() {
    let setup = Setup::plain(Medium::Ssd);
    for (seed, fault) in (0..200).zip(
        [Fault::ShortWrite(0), Fault::FailedSync(0)]
            .into_iter()
            .cycle(),
    ) {
        let (life, cache) = started(&setup, seed);
        cache.put("a", "1").unwrap();
        life.disk.set_fault(Some(fault));
        for key in ["b", "c"] {
            assert!(matches!(
                cache.put(key, [b'2'; 9000]),
                Err(Error::Journal {
                    cause: JournalError::Failed(_),
                    ..
                })
            ));
            assert_eq!(cache.get(key).unwrap(), None);
        }
        let life = after_power_cut(&life, seed).revive(&setup, seed + 1);
        let cache = life.open().unwrap();
        assert!(cache.get("a").unwrap().is_some() && cache.get("c").unwrap().is_none());
        assert!(
            cache
                .get("b")
                .unwrap()
                .is_none_or(|value| *value == [b'2'; 9000])
        );
    }
}

#[test]
fn a_cut_segment_stays_cut_although_the_opening_that_frees_it_is_killed() {
    for (seed, medium) in (0..40).zip(MEDIA.into_iter().cycle()) {
        let setup = Setup::plain(medium);
        let (life, cache) = started(&setup, seed);
        let put = |cache: &Cache, index| cache.put(key(index), [b'.'; 9000]).unwrap();
        // This frees segments that come before the one that will be cut.
        (0..5).for_each(|_| put(&cache, 0));
        cache.checkpoint(PATIENCE).unwrap();
        let mut crashed = life.snapshot();
        let torn = images_during(&life, || put(&cache, 0)).remove(0);
        crashed.image = torn.after_power_cut(&mut Rng::with_seed(seed));

        let life = crashed.clone().revive(&setup, seed);
        for image in images_during(&life, || drop(life.open().unwrap())) {
            crashed.image = image.after_kill();
            let life = crashed.clone().revive(&setup, seed + 1);
            let cache = life.open().unwrap();
            (1..3).for_each(|index| put(&cache, index));
            let mut cut = life.snapshot();
            cut.image = cut.image.after_clean_cut();
            let life = cut.revive(&setup, seed + 2);
            assert_eq!(count_readable(&life.open().unwrap(), 3), 3);
        }
    }
}

#[test]
fn two_torn_writes_of_a_segment_header_do_not_add_up_to_a_whole_one() {
    const SEGMENT_BYTES: usize = 8192;
    fn word(image: &Image, at: usize) -> Vec<u8> {
        let mut word = Vec::new();
        image.clone().edit(at..at + 8, |bytes| word = bytes.into());
        word
    }
    /// After a power cut in which just the words at `offsets` landed.
    fn torn(image: &Image, offsets: impl IntoIterator<Item = usize>) -> Image {
        let mut landed = image.after_clean_cut();
        for at in offsets {
            landed.edit(at..at + 8, |bytes| bytes.copy_from_slice(&word(image, at)));
        }
        landed
    }
    let is_writing = |image: &Image, header: usize| {
        word(image, header + 24) != word(&image.after_clean_cut(), header + 24)
    };

    let setup = Setup::plain(Medium::Dax);
    let (life, cache) = started(&setup, 0);
    let put = |cache: &Cache, index| cache.put(key(index), [b'.'; 9000]).unwrap();
    // This frees segments that come before the torn one, so its generation goes to another.
    (0..5).for_each(|_| put(&cache, 0));
    cache.checkpoint(PATIENCE).unwrap();
    let mut crashed = life.snapshot();
    let first = images_during(&life, || put(&cache, 0)).remove(0);
    let header = (SEGMENT_BYTES..first.bytes())
        .step_by(SEGMENT_BYTES)
        .find(|header| is_writing(&first, *header))
        .unwrap();

    let words = [0, 8, 16, 24].map(|at| header + at);
    for missing in words {
        crashed.image = torn(&first, words.into_iter().filter(|at| *at != missing));
        // Without their records, they are taken before it.
        for freed in (SEGMENT_BYTES..header - 2 * SEGMENT_BYTES).step_by(SEGMENT_BYTES) {
            crashed.image.edit(freed..freed + 32, |bytes| bytes.fill(0));
        }
        let life = crashed.clone().revive(&setup, 1);
        let cache = life.open().unwrap();
        for index in 1.. {
            let mut cut = life.snapshot();
            let second = images_during(&life, || put(&cache, index)).remove(0);
            if is_writing(&second, header) {
                cut.image = torn(&second, [missing]);
                let life = cut.revive(&setup, 2);
                assert!(index > 2);
                assert_eq!(count_readable(&life.open().unwrap(), index), index);
                break;
            }
        }
    }
}

#[test]
fn a_read_error_at_any_point_of_recovery_fails_the_open_and_changes_nothing() {
    for medium in MEDIA {
        let setup = Setup::plain(medium);
        let (life, cache) = started(&setup, 0);
        (0..30).for_each(|index| cache.put(key(index), [b'.'; 3000]).unwrap());
        let crashed = after_power_cut(&life, 0);
        let mut failures = 0;
        for reads in 0.. {
            let life = crashed.clone().revive(&setup, 1);
            life.disk.set_fault(Some(Fault::FailedRead(reads)));
            match life.open() {
                Ok(_) if life.disk.fault().is_some() => break,
                // One superblock is enough.
                Ok(cache) => assert_eq!(count_readable(&cache, 30), 30),
                Err(error) => {
                    assert!(
                        matches!(
                            error,
                            Error::Journal {
                                cause: JournalError::Read { .. },
                                ..
                            }
                        ),
                        "{error}"
                    );
                    assert!(life.disk.image().content() == crashed.image.content());
                    assert_eq!(count_readable(&life.open().unwrap(), 30), 30);
                    failures += 1;
                }
            }
        }
        assert!(failures > 30);
    }
}

#[test]
fn a_point_whose_sync_fails_leaves_the_store_at_the_point_before() {
    let (life, cache) = started(
        &Setup {
            has_points: true,
            ..Setup::plain(Medium::Ssd)
        },
        0,
    );
    cache.put("before", "1").unwrap();
    cache.consistency_point().unwrap();
    cache.put("half", "2").unwrap();
    cache
        .write(Write::put("other half", "3").durability(Durability::Deferred))
        .unwrap();
    life.disk.set_fault(Some(Fault::FailedSync(0)));
    assert!(cache.consistency_point().is_err());
    cache.checkpoint(PATIENCE).unwrap();
    assert!(life.snapshot().database.rows.keys().eq([b"before"]));
}
