//! Two appends in flight at once. These need real threads, with the first held in the medium.

#![cfg(debug_assertions)]

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Barrier, mpsc};
use std::time::Duration;

use holdback::{Cache, Durability, Medium, Write, simulation};
use holdback_journal::sabotage::{self, Sabotage};
use holdback_simulator::Setup;
use holdback_simulator::world::{Life, Snapshot};

use crate::{PATIENCE, started};

/// Holds a put of `early` just before it is durable, and meanwhile runs `overtake`. Gives the world
/// as a power cut then would leave it, whether `overtake` had returned, and the world after both have.
fn overtaken(
    setup: &Setup,
    sabotage: Option<Sabotage>,
    overtake: impl FnOnce(&Life, &Cache) + Send,
) -> (Snapshot, bool, Snapshot) {
    let (life, cache) = started(setup);
    let (gate, is_first) = (Arc::new(Barrier::new(2)), AtomicBool::new(true));
    let held = Arc::clone(&gate);
    life.disk.before_persist(Some(Arc::new(move || {
        if is_first.swap(false, SeqCst) {
            held.wait();
            held.wait();
        }
    })));
    let cut = || {
        let mut snapshot = life.snapshot();
        snapshot.image = snapshot.image.after_clean_cut();
        snapshot
    };
    let (done, has_returned) = mpsc::channel();
    let (during, has_returned) = std::thread::scope(|scope| {
        scope.spawn(|| cache.put("early", "1").unwrap());
        gate.wait();
        scope.spawn(|| {
            sabotage::set(sabotage);
            overtake(&life, &cache);
            done.send(()).unwrap();
        });
        // The right code may wait for the first append, and passes however long this is.
        let patience = Duration::from_millis(if sabotage.is_some() { 60_000 } else { 300 });
        let has_returned = has_returned.recv_timeout(patience).is_ok();
        let during = cut();
        gate.wait();
        (during, has_returned)
    });
    (during, has_returned, cut())
}

/// A key whose lock the held put does not have.
fn other_key(cache: &Cache) -> String {
    let mut keys = (0..).map(|index| format!("late{index}"));
    keys.find(|key| {
        simulation::shard_of(cache, key.as_bytes()) != simulation::shard_of(cache, b"early")
    })
    .unwrap()
}

fn drained_rows(setup: &Setup, snapshot: Snapshot) -> usize {
    let life = snapshot.revive(setup, 1);
    life.open().unwrap().checkpoint(PATIENCE).unwrap();
    life.snapshot().database.rows.len()
}

fn second_group_survives_if_acknowledged(sabotage: Option<Sabotage>) -> bool {
    let setup = Setup::plain(Medium::Ssd);
    let (during, is_acknowledged, _) = overtaken(&setup, sabotage, |_, cache| {
        cache.put(other_key(cache), "2").unwrap()
    });
    !is_acknowledged || drained_rows(&setup, during) == 2
}

#[test]
fn a_group_is_not_acknowledged_before_an_earlier_one_lands() {
    assert!(second_group_survives_if_acknowledged(None));
    assert!(!second_group_survives_if_acknowledged(Some(
        Sabotage::GroupsOutOfOrder
    )));
}

fn write_in_flight_reaches_the_store(sabotage: Option<Sabotage>) -> bool {
    let setup = Setup {
        max_delay: Duration::ZERO,
        ..Setup::plain(Medium::Dax)
    };
    let (.., after) = overtaken(&setup, sabotage, |life, cache| {
        cache.put(other_key(cache), "2").unwrap();
        life.work();
    });
    drained_rows(&setup, after) == 2
}

#[test]
fn a_checkpoint_stays_below_a_sequence_in_flight_in_another_lane() {
    assert!(write_in_flight_reaches_the_store(None));
    assert!(!write_in_flight_reaches_the_store(Some(
        Sabotage::NoWatermark
    )));
}

#[test]
fn on_pmem_a_deferred_write_is_fenced_and_a_gap_before_it_is_no_damage() {
    let setup = Setup::plain(Medium::Dax);
    let (during, has_returned, _) = overtaken(&setup, None, |_, cache| {
        cache
            .write(Write::put(other_key(cache), "2").durability(Durability::Deferred))
            .unwrap();
    });
    assert!(drained_rows(&setup, during) >= usize::from(has_returned));
}
