//! Sessions, leases and mappings.

use holdback::{Entry, Error, Lookup, Merge, OnMiss, Policy, Value};
use holdback_journal::MediumKind::{Emulated, Ssd};

use crate::model::{MEDIA, explore};
use crate::world::{World, number};

#[test]
fn session_appears_in_all_its_shards_at_once() {
    for (policy, kind) in [
        (Policy::Journaled, Ssd),
        (Policy::Journaled, Emulated),
        (Policy::WriteThrough, Ssd),
    ] {
        for (warm, first) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
            explore(2, move || {
                let world = World::under(policy, kind, &[]);
                let keys = world.keys_apart();
                world.get(keys[warm]);
                let writer = world.spawn(move |world| {
                    world
                        .cache
                        .session(|session| session.put_many(keys.map(|key| (key, "1"))))
                        .unwrap();
                });
                assert_ne!(
                    [world.get(keys[first]), world.get(keys[1 - first])],
                    [Some(1), None]
                );
                writer.join().unwrap();
            });
        }
    }
}

#[test]
fn session_never_commits_over_a_plain_write_that_it_missed() {
    for kind in MEDIA {
        explore(2, move || {
            let world = World::new(kind, &[("n", 1)]);
            let plain = world.spawn(|world| world.cache.put("n", "100").unwrap());
            let incremented = world.cache.session(|session| {
                let seen = number(session.get("n")?).unwrap();
                session.put("n", (seen + 1).to_string()).map(|()| seen)
            });
            plain.join().unwrap();
            assert!(matches!(
                (incremented.unwrap(), world.get("n")),
                (1, Some(100)) | (100, Some(101))
            ));
        });
    }
}

#[test]
fn sessions_that_read_each_others_key_do_not_both_miss_the_other() {
    explore(3, || {
        let world = World::new(Emulated, &[]);
        let [a, b] = world.keys_apart();
        world.cache.preload(&[a, b]).unwrap();
        let claim = |world: &World, own, theirs| {
            let mut session = world.cache.begin();
            let is_free = session.get(theirs)?.is_none();
            session.put(own, "1")?;
            session.commit().map(|()| is_free)
        };
        let other = world.spawn(move |world| claim(world, a, b));
        let outcomes = [claim(&world, b, a), other.join().unwrap()];
        assert!(!matches!(outcomes, [Ok(true), Ok(true)]));
        for (key, outcome) in [b, a].into_iter().zip(outcomes) {
            assert!(matches!(
                (outcome, world.get(key)),
                (Ok(_), Some(1)) | (Err(Error::Conflict), None)
            ));
        }
    });
}

#[test]
fn sessions_that_lock_in_opposite_orders_both_finish() {
    explore(2, || {
        let world = World::new(Emulated, &[]);
        let [a, b] = world.keys_apart();
        let write = |world: &World, keys: [&str; 2], value: &str| {
            world
                .cache
                .session(|session| session.put_many(keys.map(|key| (key, value))))
                .unwrap();
        };
        let other = world.spawn(move |world| write(world, [a, b], "1"));
        write(&world, [b, a], "2");
        other.join().unwrap();
        assert_eq!(world.get(a), world.get(b));
        assert_eq!(world.cache.stats().writes, 2);
    });
}

#[test]
fn fill_never_outlives_a_write() {
    for kind in MEDIA {
        explore(3, move || {
            let world = World::new(kind, &[]);
            let Entry::Vacant(lease) = world.cache.get_or_lease("q").unwrap() else {
                panic!("a new cache has an entry");
            };
            let writer = world.spawn(|world| {
                world
                    .cache
                    .session(|session| session.invalidate("q"))
                    .unwrap()
            });
            lease.fill(Some(Value::new("stale"))).unwrap();
            writer.join().unwrap();
            assert_eq!(world.cache.try_get("q"), Lookup::Unknown);
        });
    }
}

/// Changes the row `n`, of which the derived entry `q` is a copy.
fn bump(world: &World) {
    let bumped = world.cache.session(|session| {
        session.merge("n", Merge::add(1))?;
        session.merge_derived("q", Merge::add(1))
    });
    bumped.unwrap();
}

fn query(world: &World, on_miss: OnMiss) -> Option<i64> {
    let compute = || Ok::<_, Error>(world.stored("n").map(|row| Value::new(row.to_string())));
    number(
        world
            .helping(|cache| cache.query("q", on_miss, compute))
            .unwrap(),
    )
}

#[test]
fn overlay_counts_an_edit_once_wherever_its_checkpoint_is() {
    explore(2, || {
        let world = World::new(Emulated, &[("n", 10)]);
        bump(&world);
        let reader = world.spawn(|world| query(world, OnMiss::Overlay));
        world.checkpoint();
        assert_eq!(
            [reader.join().unwrap(), query(&world, OnMiss::Overlay)],
            [Some(11); 2]
        );
    });
}

#[test]
fn query_that_races_a_mapped_session_leaves_nothing_stale() {
    for policy in [Policy::Journaled, Policy::WriteThrough] {
        for on_miss in [OnMiss::Checkpoint, OnMiss::Overlay] {
            explore(2, move || {
                let world = World::under(policy, Ssd, &[("n", 10)]);
                let writer = world.spawn(bump);
                assert!(matches!(query(&world, on_miss), Some(10 | 11)));
                writer.join().unwrap();
                assert_eq!(query(&world, on_miss), Some(11));
            });
        }
    }
}
