//! Flash behind a cache, on real files.

mod bad_input;
mod restarts;

use std::time::Duration;

use holdback::{Builder, Cache, FlashStats, Merge, Value};

use crate::rig::*;

const FLASH_BYTES: u64 = 4 << 20;
/// They take about half of flash, and ten times the memory.
const KEYS: usize = 2000;
const MEMORY_BYTES: u64 = 200 << 10;

fn key(number: usize) -> String {
    format!("key:{number}")
}

fn with_flash(rig: &Rig, builder: Builder) -> Builder {
    (builder.memory(MEMORY_BYTES)).flash(rig.path("flash"), FLASH_BYTES)
}

fn flash(cache: &Cache) -> FlashStats {
    cache.stats().flash.unwrap()
}

/// Returns once its index has been rebuilt.
fn open(rig: &Rig) -> Cache {
    let cache = rig.open_with(|builder| with_flash(rig, builder));
    wait_until(|| !flash(&cache).rebuilding);
    cache
}

fn seed(rig: &Rig, keys: usize) {
    (0..keys).for_each(|at| rig.store.insert(key(at), Value::new(filler(at, 1000))));
}

/// Reads these seeded keys, and counts those that the store was asked for.
#[track_caller]
fn loads_for(cache: &Cache, keys: impl Iterator<Item = usize>) -> u64 {
    let before = cache.stats().loads;
    for at in keys {
        assert_eq!(*cache.get(key(at)).unwrap().unwrap(), filler(at, 1000));
    }
    cache.stats().loads - before
}

/// Flash refuses values while its device is behind, and DRAM would hide that.
fn warm(cache: &Cache) {
    wait_until(|| {
        empty_memory(cache);
        loads_for(cache, 0..KEYS) == 0
    });
}

fn opened_warm(rig: &Rig) -> Cache {
    seed(rig, KEYS);
    let cache = open(rig);
    warm(&cache);
    cache
}

fn empty_memory(cache: &Cache) {
    let memory_bytes = cache.stats().memory_bytes;
    cache.set_memory(0);
    cache.set_memory(memory_bytes);
}

#[test]
fn every_kind_of_read_is_answered_from_flash_while_the_store_is_down() {
    on_both_media(|rig| {
        let cache = opened_warm(&rig);
        rig.store.set_down(true);
        assert_eq!(loads_for(&cache, 0..KEYS), 0);
        let (keys, hits) = (Vec::from_iter((0..KEYS).map(key)), flash(&cache).hits);
        let expected = Vec::from_iter((0..KEYS).map(|at| Some(Value::new(filler(at, 1000)))));
        assert!(cache.get_many(&keys).unwrap() == expected);
        let tickets = Vec::from_iter(keys.iter().map(|key| cache.fetch(key)));
        assert!(Vec::from_iter(tickets.into_iter().map(|it| it.wait().unwrap())) == expected);
        assert_eq!(block_on(cache.to_async().get(key(7))).unwrap(), expected[7]);
        assert_eq!(cache.session(|it| it.get(key(8))).unwrap(), expected[8]);
        assert!(flash(&cache).hits - hits > KEYS as u64 * 3 / 2);
        assert!(cache.get("another").is_err());
    });
}

#[test]
fn a_merge_on_a_key_that_only_flash_has_is_read_in_an_outage_and_applied_once() {
    let rig = Rig::new();
    let cache = open(&rig);
    rig.seed("n", "40");
    assert_eq!(read(&cache, "n"), "40");
    empty_memory(&cache);
    rig.store.set_down(true);
    cache.merge("n", Merge::add(2)).unwrap();
    assert_eq!(read(&cache, "n"), "42");
    rig.store.set_down(false);
    cache.checkpoint(LONG).unwrap();
    empty_memory(&cache);
    assert_eq!([read(&cache, "n"), rig.stored("n")], ["42", "42"]);
}

#[test]
fn no_kind_of_change_leaves_the_old_copy_on_flash() {
    under(&POLICIES, |rig| {
        let cache = open(&rig);
        let too_large = "x".repeat(1 << 20);
        let changes: [(&dyn Fn(), &str); 7] = [
            (&|| cache.put("k", "2").unwrap(), "2"),
            (&|| cache.put("k", &too_large).unwrap(), &too_large),
            (&|| cache.merge("k", Merge::add(2)).unwrap(), "3"),
            (&|| cache.delete("k").unwrap(), NONE),
            (&|| cache.clear().unwrap(), NONE),
            (&|| (rig.seed("k", "4"), cache.invalidate("k")).1, "4"),
            (&|| (rig.seed("k", "5"), cache.invalidate_all()).1, "5"),
        ];
        for (change, expected) in changes {
            rig.seed("k", "1");
            cache.invalidate("k");
            wait_until(|| {
                empty_memory(&cache);
                let hits = flash(&cache).hits;
                read(&cache, "k") == "1" && flash(&cache).hits > hits
            });
            change();
            // Whatever DRAM has is pending, and so is not offered in the old copy's place.
            empty_memory(&cache);
            cache.checkpoint(LONG).unwrap();
            assert!(read(&cache, "k") == expected, "{:.9}", expected);
        }
    });
}

/// On an SSD, a write shows in DRAM only when its shard is next locked, which may be by the drain.
#[test]
fn an_old_value_that_is_evicted_as_its_successor_is_delivered_stays_off_flash() {
    let rig = Rig::on(holdback::Medium::Ssd);
    let options = |builder| with_flash(&rig, builder).max_delay(Duration::from_millis(50));
    let cache = rig.open_with(options);
    rig.store.insert("k", Value::new(filler(1, 20_000)));
    read(&cache, "k");
    let writes = [
        ("j", filler(2, 140_000)),
        ("l", filler(2, 140_000)),
        ("k", b"new".into()),
    ];
    let tickets = writes.map(|(key, value)| cache.submit(holdback::Write::put(key, value)));
    wait_until(|| rig.stored("k") == "new" && cache.checkpointed() == cache.last_sequence());
    drop(tickets);
    empty_memory(&cache);
    assert!(read(&cache, "k") == "new");
}

#[test]
fn flags_and_expiry_come_back_from_flash_and_a_derived_entry_stays_off() {
    let rig = Rig::new();
    let cache = open(&rig);
    let value = (Value::new("v").with_flags(7)).with_expiry(Some(unix_seconds() + 1000));
    rig.store.insert("k", value.clone());
    rig.store.insert("old", value.clone().with_expiry(Some(1)));
    let query = |result| {
        let compute = || Ok::<_, holdback::Error>(Some(Value::new(result)));
        text(
            cache
                .query("sum", holdback::OnMiss::Checkpoint, compute)
                .unwrap(),
        )
    };
    for result in ["1", "2"] {
        assert_eq!(
            cache.get_many(&["k", "old"]).unwrap(),
            [Some(value.clone()), None]
        );
        assert_eq!(query(result), result);
        empty_memory(&cache);
    }
    assert_eq!((flash(&cache).entries, flash(&cache).hits), (2, 2));
}

#[test]
fn a_written_value_goes_to_flash_when_it_is_evicted_clean() {
    let rig = Rig::new();
    let cache = open(&rig);
    cache.put("k", "v").unwrap();
    cache.checkpoint(LONG).unwrap();
    empty_memory(&cache);
    assert_eq!((read(&cache, "k"), rig.store.loads()), ("v".into(), 0));
}

#[test]
fn a_scan_of_ten_times_flash_leaves_what_is_in_use_there() {
    let rig = Rig::new();
    seed(&rig, 20 * KEYS);
    let cache = open(&rig);
    warm(&cache);
    loads_for(&cache, KEYS..20 * KEYS);
    let loads = loads_for(&cache, 0..KEYS);
    assert!(loads < KEYS as u64 / 10, "{loads}");
    assert!(flash(&cache).refusals > 15 * KEYS as u64);
    // A new working set still gets in.
    wait_until(|| loads_for(&cache, 10 * KEYS..11 * KEYS) == 0);
}

#[test]
fn a_budget_bounds_what_is_written_and_refuses_the_rest() {
    let rig = Rig::new();
    seed(&rig, KEYS);
    let cache = rig.open_with(|builder| with_flash(&rig, builder).flash_budget(24 * 500_000));
    (0..3).for_each(|_| _ = loads_for(&cache, 0..KEYS));
    cache.close(LONG).unwrap();
    let stats = flash(&cache);
    assert!(
        (300_000..560_000).contains(&stats.written_bytes),
        "{stats:?}"
    );
    assert!(stats.refusals > KEYS as u64);
}

#[test]
fn a_change_by_another_program_shows_within_the_maximum_age_on_flash_too() {
    let rig = Rig::new();
    let age = Duration::from_millis(200);
    let cache = rig.open_with(|builder| with_flash(&rig, builder).max_age(age));
    rig.seed("k", "1");
    assert_eq!(read(&cache, "k"), "1");
    rig.seed("k", "2");
    // It must not stay young by going back and forth.
    wait_until(|| {
        empty_memory(&cache);
        read(&cache, "k") == "2"
    });
}

#[test]
fn a_cache_with_no_memory_is_served_from_flash() {
    let rig = Rig::new();
    seed(&rig, KEYS);
    warm(&rig.open_with(|builder| with_flash(&rig, builder).memory(0)));
}
