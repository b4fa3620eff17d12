//! Loads, writes, merges, evictions, checkpoints and shutdown against each other.

use holdback::{Cache, Error, Merge, Policy, WriteRef};
use holdback_journal::MediumKind::{Emulated, Ssd};

use crate::model::{MEDIA, explore};
use crate::world::{HOUR, World};

#[test]
fn load_never_outlives_a_write_that_is_checkpointed_and_evicted() {
    for kind in MEDIA {
        explore(3, move || {
            let world = World::new(kind, &[("k", 1)]);
            let reader = world.spawn(|world| [world.get("k"), world.get("k")]);
            world.cache.put("k", "2").unwrap();
            world.checkpoint();
            world.cache.invalidate("k");
            let seen = reader.join().unwrap();
            assert!(seen.is_sorted() && seen[0] >= Some(1), "{seen:?}");
            assert_eq!(world.get("k"), Some(2));
        });
    }
}

#[test]
fn load_never_outlives_a_synchronous_delete() {
    for policy in [Policy::WriteThrough, Policy::WriteAround] {
        explore(2, move || {
            let world = World::under(policy, Emulated, &[("k", 1)]);
            let reader = world.spawn(|world| [world.get("k"), world.get("k")]);
            world.cache.delete("k").unwrap();
            assert_eq!(world.get("k"), None);
            assert_ne!(reader.join().unwrap(), [None, Some(1)]);
            assert_eq!(world.get("k"), None);
        });
    }
}

#[test]
fn checkpoint_never_retires_an_overwrite() {
    for kind in MEDIA {
        explore(3, move || {
            let world = World::new(kind, &[]);
            world.cache.put("k", "1").unwrap();
            let writer = world.spawn(|world| world.cache.put("k", "2").unwrap());
            world.checkpoint();
            writer.join().unwrap();
            assert_eq!(world.get_cold("k"), Some(2));
            world.checkpoint();
            assert_eq!(world.stored("k"), Some(2));
        });
    }
}

#[test]
fn checkpoint_never_passes_puts_that_share_a_fence_in_another_lane() {
    explore(2, || {
        let world = World::new(Emulated, &[]);
        world.cache.put("a", "1").unwrap();
        let writer = world.spawn(|world| {
            let puts = ["a", "b"].map(|key| WriteRef::put(key, b"2"));
            assert!(world.cache.write_many(puts).iter().all(Result::is_ok));
        });
        world.cache.put("c", "3").unwrap();
        world.checkpoint();
        writer.join().unwrap();
        world.checkpoint();
        assert_eq!(
            ["a", "b", "c"].map(|key| world.stored(key)),
            [2, 2, 3].map(Some)
        );
    });
}

#[test]
fn pending_value_is_found_while_its_record_is_released() {
    for kind in MEDIA {
        explore(3, move || {
            let world = World::new(kind, &[("k", 1)]);
            world.cache.put("k", "2").unwrap();
            let reader = world.spawn(|world| world.get_cold("k"));
            world.checkpoint();
            assert_eq!(reader.join().unwrap(), Some(2));
        });
    }
}

#[test]
fn place_that_is_evicted_during_its_checkpoint_leaves_the_index() {
    explore(3, || {
        let world = World::new(Emulated, &[("k", 1)]);
        world.cache.put("k", "2").unwrap();
        let evictor = world.spawn(|world| world.cache.invalidate("k"));
        world.checkpoint();
        evictor.join().unwrap();
        assert_eq!(
            (world.cache.stats().pending_keys, world.get_cold("k")),
            (0, Some(2))
        );
    });
}

#[test]
fn load_sees_a_batch_leave_the_index_all_at_once() {
    let histories: [fn(&Cache); 3] = [
        |cache| {
            cache.clear().unwrap();
            cache.put("k", "7").unwrap();
        },
        |cache| {
            cache.merge("k", Merge::add(1)).unwrap();
            cache.put("k", "7").unwrap();
        },
        |cache| {
            cache.put("k", "6").unwrap();
            cache.merge("k", Merge::add(1)).unwrap();
        },
    ];
    for history in histories {
        explore(2, move || {
            let world = World::new(Emulated, &[]);
            world.cache.put("k", "1").unwrap();
            world.cache.invalidate("k");
            history(&world.cache);
            let reader = world.spawn(|world| world.get_cold("k"));
            world.checkpoint();
            assert_eq!([reader.join().unwrap(), world.get("k")], [Some(7); 2]);
        });
    }
}

#[test]
fn answer_reveals_only_what_a_power_cut_keeps() {
    let questions: [fn(&World) -> bool; 2] = [
        |world| world.get("k") == Some(1),
        |world| !world.cache.add("k", "2").unwrap(),
    ];
    for reveals in questions {
        explore(3, move || {
            let world = World::new(Ssd, &[]);
            assert_eq!(world.get("k"), None);
            let writer = world.spawn(|world| world.cache.put("k", "1").unwrap());
            let cut = reveals(&world).then(|| world.medium.cut());
            writer.join().unwrap();
            if let Some(cut) = cut {
                assert_eq!(world.reopen(cut).get("k"), Some(1));
            }
        });
    }
}

#[test]
fn cold_increments_both_count() {
    for policy in [Policy::Journaled, Policy::WriteThrough] {
        explore(2, move || {
            let world = World::under(policy, Ssd, &[("n", 10)]);
            let increment = |world: &World| world.cache.increment("n", 1).unwrap().unwrap();
            let other = world.spawn(increment);
            assert_eq!(increment(&world) + other.join().unwrap(), 11 + 12);
            assert_eq!(world.get_cold("n"), Some(12));
        });
    }
}

#[test]
fn load_counts_a_merge_once_wherever_its_checkpoint_is() {
    explore(3, || {
        let world = World::new(Emulated, &[("n", 10)]);
        world.cache.merge("n", Merge::add(1)).unwrap();
        let reader = world.spawn(|world| world.get("n"));
        world.checkpoint();
        assert_eq!(
            [reader.join().unwrap(), world.get("n"), world.stored("n")],
            [Some(11); 3]
        );
    });
}

#[test]
fn load_misses_no_merge_that_overtakes_it() {
    for kind in MEDIA {
        explore(3, move || {
            let world = World::new(kind, &[("n", 10)]);
            world.cache.merge("n", Merge::add(1)).unwrap();
            let reader = world.spawn(|world| world.get("n"));
            world.cache.merge("n", Merge::add(100)).unwrap();
            world.checkpoint();
            assert!(matches!(reader.join().unwrap(), Some(11 | 111)));
            assert_eq!([world.get("n"), world.stored("n")], [Some(111); 2]);
        });
    }
}

#[test]
fn write_that_races_a_close_is_delivered_or_refused() {
    for (policy, kind) in [
        (Policy::Journaled, Ssd),
        (Policy::Journaled, Emulated),
        (Policy::WriteThrough, Ssd),
    ] {
        explore(2, move || {
            let world = World::under(policy, kind, &[]);
            let writer = world.spawn(|world| world.cache.put("k", "1"));
            let closed = world.helping(|cache| cache.close(HOUR)).unwrap();
            let (stored, cut) = (world.stored("k"), world.medium.cut());
            assert!(closed.is_drained());
            match writer.join().unwrap() {
                Ok(()) => assert_eq!(stored, Some(1)),
                Err(Error::Closed) => assert_eq!(world.reopen(cut).get("k"), None),
                Err(error) => panic!("{error}"),
            }
        });
    }
}
