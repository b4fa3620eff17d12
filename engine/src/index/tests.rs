//! The cached entries, their index and their places, each against a plain model.

use std::collections::HashMap;

use foldhash::SharedSeed;
use foldhash::fast::SeedableRandomState;
use holdback_journal::Address;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::cached::Origin::Stored;
use super::cached::{Cached, entry_bytes};
use super::pending::Pending;
use super::slot_index::SlotIndex;
use crate::log::Place;
use crate::record::QueueId;
use crate::{Key, Sequence, Value};

fn empty(capacity_bytes: u64) -> (Cached, Pending) {
    let hasher = SeedableRandomState::with_seed(1, SharedSeed::global_fixed());
    (
        Cached::new(
            capacity_bytes,
            hasher.clone(),
            super::issuer::Issuer::starting_at(1),
        ),
        Pending::new(&hasher, None),
    )
}

/// Reads each key, fills those that miss, and counts the hits.
fn read_all((cached, pending): &mut (Cached, Pending), keys: std::ops::Range<u32>) -> usize {
    let hits = keys.map(u32::to_be_bytes).filter(|key| {
        let is_hit = cached.get(key).is_some();
        if !is_hit {
            cached.fill(key, (&mut None, Stored), pending);
        }
        is_hit
    });
    hits.count()
}

#[test]
fn a_scan_does_not_displace_what_is_read_often() {
    let mut cache = empty(1000 * entry_bytes(&[0; 4], None));
    read_all(&mut cache, 10_000..12_000);
    for _ in 0..3 {
        read_all(&mut cache, 0..500);
    }
    let before = read_all(&mut cache, 0..500);
    read_all(&mut cache, 20_000..60_000);
    assert!(before > 480 && read_all(&mut cache, 0..500) >= before);
    assert!(
        cache
            .0
            .hottest(100)
            .iter()
            .all(|key| **key < 500_u32.to_be_bytes()[..])
    );
}

#[test]
fn the_largest_value_stays_although_all_else_is_hot() {
    let mut cache = empty(100_000);
    for _ in 0..4 {
        read_all(&mut cache, 0..750);
    }
    cache.0.fill(
        b"large",
        (&mut Some(Value::new([0; 74_000])), Stored),
        &mut cache.1,
    );
    assert!(cache.0.get(b"large").is_some() && cache.0.bytes() <= 100_000);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..ProptestConfig::default() })]

    #[test]
    fn the_index_finds_each_slot_however_hashes_collide(steps in prop::collection::vec((0..200_u32, -20..20_i64), 0..1500)) {
        let (mut index, mut model) = (SlotIndex::new(), HashMap::new());
        for (slot, hash) in steps {
            if let Some(hash) = model.remove(&slot) {
                index.remove(hash, slot);
                prop_assert!(index.candidates(hash).all(|(found, ())| found != slot));
            } else {
                model.insert(slot, hash as u64);
                index.insert(hash as u64, slot);
            }
        }
        prop_assert_eq!(index.len(), model.len());
        for (slot, hash) in model {
            prop_assert!(index.candidates(hash).any(|(found, ())| found == slot));
        }
    }

    #[test]
    fn a_pending_place_outlives_its_entry(steps in prop::collection::vec((0..100_u8, 0..120_u8, 0..9000_usize), 0..1500)) {
        let (mut cached, mut pending) = empty(20_000);
        let (mut written, mut stored) = (HashMap::new(), Sequence(0));
        for (sequence, (action, key, size)) in (1..).map(Sequence).zip(steps) {
            match action {
                0 => cached.clear(&mut pending),
                1..=2 => cached.set_capacity(1 + 4 * size as u64, &mut pending),
                3..=4 => {
                    stored = stored.max(Sequence(sequence.0.saturating_sub(key.into())));
                    pending.note_stored(&[(QueueId::DEFAULT, stored)]);
                    for key in 0..120 { pending.retire(&[key]); }
                }
                5..=24 => cached.remove(&[key], None, &mut pending),
                25..=44 => {
                    let mut value = written.get(&key).map(|(_, value)| Value::clone(value));
                    cached.fill(&[key], (&mut value, Stored), &mut pending);
                }
                _ => {
                    let value = Value::new(vec![action; if action > 95 { size } else { size % 100 }]);
                    let place = Place { sequence, address: Address::ZERO, len: 0, queue: QueueId::DEFAULT , is_session: false };
                    cached.set(Key::new([key]), (Some(value.clone()), Stored), Some(place), &mut pending);
                    written.insert(key, (place, value));
                }
            }
            prop_assert!(cached.bytes() <= cached.capacity());
            let (place, value) = written.get(&key).cloned().unzip();
            prop_assert!(cached.get(&[key]).is_none_or(|cached| cached == value));
            let place = place.filter(|place| place.sequence > stored);
            prop_assert_eq!(pending.whole(&[key], cached.place(&[key])), place);
        }
        let left = written.values().filter(|(place, _)| place.sequence > stored).count();
        prop_assert!((left..left + 256).contains(&pending.keys()));
        pending.note_stored(&[(QueueId::DEFAULT, Sequence(1500))]);
        for key in 0..120 { pending.retire(&[key]); }
        prop_assert_eq!(pending.keys(), 0);
    }
}
