//! Faults of the medium, at each point in turn.

use std::sync::Arc;

use fastrand::Rng;
use holdback::{Cache, Durability, Error, JournalError, Medium, Write};
use holdback_simulator::Setup;
use holdback_simulator::disk::Fault;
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
        let (life, images) = (
            before.clone().revive(&setup, 1),
            Arc::new(Mutex::new(Vec::new())),
        );
        let (disk, seen) = (life.disk.clone(), Arc::clone(&images));
        life.disk
            .before_persist(Some(Arc::new(move || seen.lock().push(disk.image()))));
        life.format().unwrap();
        life.disk.before_persist(None);
        images.lock().push(life.disk.image());

        let mut outcomes = std::collections::BTreeSet::new();
        for (seed, image) in (0..300).zip(images.lock().iter().cycle()) {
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
