//! A store that loses its last commits, or passes to a new owner, under a running cache.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::Duration;

use holdback::store::{Batch, Change};
use holdback::{Cache, Error, Merge, MismatchKind, OnMiss, Policy, Store, StoreError, Value};
use holdback_stores::MemoryStore;

use crate::rig::*;

fn deliver(cache: &Cache, key: &str, value: &str) {
    cache.put(key, value).unwrap();
    cache.checkpoint(LONG).unwrap();
}

/// Runs `writes`, delivers them, and has the store lose them.
fn lose(rig: &Rig, cache: &Cache, writes: impl FnOnce()) {
    cache.checkpoint(LONG).unwrap();
    let replica = rig.store.backup();
    writes();
    let _ = cache.checkpoint(LONG);
    rig.store.restore(&replica);
}

/// What stops the cache at its next miss.
fn loss(cache: &Cache) -> String {
    let message = fails!(cache.get("never read before"), Error::Mismatch(_));
    assert!(cache.stats().stopped && message.contains("has gone back"));
    message
}

#[test]
fn miss_after_a_failover_gives_the_delivered_value_and_the_store_has_it_again() {
    under(&WRITE_BACK, |rig| {
        let cache = rig.open();
        deliver(&cache, "n", "1");
        lose(&rig, &cache, || deliver(&cache, "n", "100"));
        cache.invalidate("n");
        assert_eq!(read(&cache, "n"), "100");
        assert_eq!(rig.rows(), "n=100");
        wait_until(|| cache.stats().healings == 1);
        assert_eq!(cache.stats().healed_writes, 1);
    });
}

#[test]
fn store_without_a_checked_load_of_its_own_is_healed_too() {
    let rig = Rig::new();
    let store = Hooked::new(&rig.store, |_| Ok(()));
    let cache = rig.builder().open(store).unwrap();
    lose(&rig, &cache, || deliver(&cache, "n", "100"));
    cache.invalidate("n");
    assert_eq!(read(&cache, "n"), "100");
}

#[test]
fn merges_and_commands_that_were_lost_take_effect_once_and_before_later_ones() {
    under(&[Policy::Ordered, Policy::Journaled], |rig| {
        let cache = rig.open();
        let step = |name: &'static str| {
            cache.merge("blind", Merge::add(1)).unwrap();
            cache.increment("cached", 1).unwrap();
            cache.session(|session| session.command(name)).unwrap();
        };
        deliver(&cache, "cached", "0");
        step("a");
        lose(&rig, &cache, || {
            step("b");
            cache.checkpoint(LONG).unwrap();
            step("c");
        });
        step("d");
        cache.checkpoint(LONG).unwrap();
        assert_eq!(rig.rows(), "blind=4 cached=4");
        let commands = ["a", "b", "c", "d"].map(|name| Change::Command(name.as_bytes().into()));
        assert_eq!(rig.store.commands(), commands);
    });
}

#[test]
fn cache_that_only_hits_heals_its_store_and_so_does_one_that_closes() {
    under(&[Policy::Unordered], |rig| {
        let cache = rig.open();
        lose(&rig, &cache, || deliver(&cache, "k", "1"));
        wait_until(|| read(&cache, "k") == rig.stored("k"));
        lose(&rig, &cache, || deliver(&cache, "k", "2"));
        assert!(cache.close(LONG).unwrap().is_drained());
        assert_eq!(rig.rows(), "k=2");
    });
}

#[test]
fn opening_names_both_ways_on_and_heals_only_when_told_to() {
    under(&WRITE_BACK, |rig| {
        let cache = rig.open();
        lose(&rig, &cache, || deliver(&cache, "lost", "1"));
        rig.store.set_down(true);
        cache.put("pending", "2").unwrap();
        rig.crash(cache);
        rig.store.set_down(false);
        let refusal = fails!(rig.builder().open(rig.store.clone()), Error::Mismatch(_));
        for part in ["has lost write 1 of", "--heal", "--take-over"] {
            assert!(refusal.contains(part), "{refusal}");
        }
        assert_eq!(rig.rows(), "");
        let both = rig.builder().heal(true).take_over(true);
        fails!(both.open(rig.store.clone()), Error::Invalid(_));
        let cache = rig.open_with(|builder| builder.heal(true));
        cache.checkpoint(LONG).unwrap();
        assert_eq!(rig.rows(), "lost=1 pending=2");
    });
}

#[test]
fn writes_that_were_given_up_never_come_back() {
    let rig = Rig::new();
    let (cache, replica) = (rig.open(), rig.store.backup());
    deliver(&cache, "given up", "1");
    drop(cache);
    rig.store.restore(&replica);
    let cache = rig.open_with(|builder| builder.take_over(true));
    deliver(&cache, "later", "2");
    rig.store.restore(&replica);
    assert!(loss(&cache).contains("a take-over"));
    assert_eq!(rig.rows(), "");
}

fn write_bytes(cache: &Cache, key: impl Fn(usize) -> String, bytes: u64) {
    for index in 0..bytes as usize / 20_000 {
        cache.put(key(index), filler(index, 20_000)).unwrap();
    }
}

#[test]
fn store_is_healed_from_as_far_back_as_the_free_space_reaches_and_no_further() {
    on_both_media(|rig| {
        let cache = rig.open();
        let key = |index| format!("k{index}");
        write_bytes(&cache, key, 2 * JOURNAL_BYTES);
        let mut rows = String::new();
        lose(&rig, &cache, || {
            write_bytes(&cache, |index| key(index + 9), JOURNAL_BYTES / 10 * 9);
            cache.checkpoint(LONG).unwrap();
            rows = rig.rows();
        });
        let stats = cache.stats();
        assert!((JOURNAL_BYTES / 2..JOURNAL_BYTES).contains(&stats.retained_bytes));
        assert!(stats.retained_time > Duration::ZERO && stats.journal_used_bytes == 0);
        cache.get("absent").unwrap();
        assert!(rig.rows() == rows);

        lose(&rig, &cache, || write_bytes(&cache, key, JOURNAL_BYTES));
        let message = loss(&cache);
        assert!(message.contains("no longer has those up to"), "{message}");
        assert!(rig.rows() == rows, "a part of the range was sent");
        drop(cache);
        let healing = rig.builder().heal(true).open(rig.store.clone());
        assert_eq!(mismatch(healing), MismatchKind::RestoredStore);
    });
}

#[test]
fn batch_whose_reply_was_lost_is_missed_like_any_other() {
    under(&[Policy::Unordered], |rig| {
        let cache = rig.open();
        rig.store.lose_next_reply();
        lose(&rig, &cache, || deliver(&cache, "k", "1"));
        cache.invalidate("k");
        assert_eq!(read(&cache, "k"), "1");
    });
}

#[test]
fn cache_that_knows_its_store_to_be_behind_does_not_pass_for_drained() {
    let (rig, marks_left) = (Rig::new(), Arc::new(AtomicI64::new(i64::MAX)));
    let left = marks_left.clone();
    let hook = move |call| match call == Call::Mark && left.fetch_sub(1, SeqCst) <= 0 {
        true => Err(StoreError::transient("down")),
        false => Ok(()),
    };
    let cache = rig.builder().open(Hooked::new(&rig.store, hook)).unwrap();
    lose(&rig, &cache, || deliver(&cache, "k", "1"));
    marks_left.store(1, SeqCst);
    fails!(cache.get("absent"), Error::Store(_));
    wait_until(|| cache.checkpoint(Duration::ZERO).is_err());
    assert!(!cache.close(BRIEF).is_ok_and(|closed| closed.is_drained()));
}

#[test]
fn queue_that_was_long_idle_is_healed() {
    let rig = Rig::new();
    let cache = rig.open();
    let rare = cache.queue("rare").unwrap();
    let put = |value| cache.write(holdback::Write::put("rare", value).queue(rare));
    put("1").unwrap();
    write_bytes(&cache, |_| "busy".into(), 2 * JOURNAL_BYTES);
    lose(&rig, &cache, || drop(put("2").unwrap()));
    cache.invalidate("rare");
    assert_eq!(read(&cache, "rare"), "2");
}

#[test]
fn write_in_another_queue_waits_for_the_lost_one_that_it_follows() {
    let rig = Rig::new();
    let cache = rig.open();
    let put = |value, queue| holdback::Write::put("k", value).queue(cache.queue(queue).unwrap());
    let (first, second) = (put("old", "a"), put("new", "b"));
    deliver(&cache, "other", "0");
    lose(&rig, &cache, || drop(cache.write(first).unwrap()));
    cache.write(second).unwrap();
    cache.checkpoint(LONG).unwrap();
    assert_eq!(rig.stored("k"), "new");
    assert_eq!(cache.stats().healings, 1);
}

#[test]
fn dead_letter_among_the_lost_writes_stays_unsent_and_a_discarded_one_stops_the_cache() {
    let rig = Rig::new();
    let (cache, replica) = (rig.open(), rig.store.backup());
    rig.store.reject("bad");
    cache.put("bad", "1").unwrap();
    cache.put("good", "1").unwrap();
    fails!(cache.checkpoint(LONG), Error::DeadLetter(_));
    rig.store.accept("bad");
    rig.store.restore(&replica);
    cache.get("absent").unwrap();
    assert_eq!(rig.rows(), "good=1");

    cache
        .discard_dead_letter(cache.dead_letters()[0].sequence)
        .unwrap();
    rig.store.restore(&replica);
    assert!(loss(&cache).contains("has lost writes 1 to 2 of"));
    assert_eq!(rig.rows(), "");
}

#[test]
fn lost_retry_of_a_dead_letter_stops_the_cache() {
    let rig = Rig::new();
    let cache = rig.open();
    rig.store.reject("k");
    cache.put("k", "1").unwrap();
    fails!(cache.checkpoint(LONG), Error::DeadLetter(_));
    rig.store.accept("k");
    let (letter, replica) = (cache.dead_letters()[0].sequence, rig.store.backup());
    cache.retry_dead_letter(letter).unwrap();
    cache.checkpoint(LONG).unwrap();
    rig.store.restore(&replica);
    assert!(loss(&cache).contains("retried dead letter 1"));
}

#[test]
fn lost_synchronous_write_stops_the_cache() {
    under(&SYNCHRONOUS, |rig| {
        let cache = rig.open();
        cache.put("n", "1").unwrap();
        lose(&rig, &cache, || cache.put("n", "100").unwrap());
        assert!(loss(&cache).contains("synchronous writes"));
    });
}

/// Rejects the value `bad` under any key.
struct Picky(MemoryStore);

impl Store for Picky {
    fn load(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        self.0.load(key)
    }

    fn apply(&self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        let mut chunks = Vec::new();
        while let Some(chunk) = batch.next_chunk()? {
            chunks.push(chunk.to_vec());
        }
        let is_bad =
            |change: &Change| matches!(change, Change::Put(_, value) if **value == *b"bad");
        match chunks.iter().flatten().any(is_bad) {
            true => Err(StoreError::rejected("bad")),
            false => self.0.apply(&mut Batch::new(batch.marks(), &chunks)),
        }
    }

    fn keeps_marks(&self) -> bool {
        true
    }

    fn mark(&self, name: &str) -> Result<Option<String>, StoreError> {
        self.0.mark(name)
    }
}

#[test]
fn value_that_was_coalesced_away_does_not_hold_up_a_healing_in_smaller_batches() {
    let rig = Rig::new();
    let open = |builder: holdback::Builder| builder.open(Picky(rig.store.clone())).unwrap();
    let cache = open(rig.builder());
    lose(&rig, &cache, || {
        for (key, value) in [
            ("a", "1"),
            ("k", "bad"),
            ("b", "2"),
            ("c", "3"),
            ("k", "good"),
        ] {
            cache.put(key, value).unwrap();
        }
    });
    rig.store.set_down(true);
    drop(cache);
    rig.store.set_down(false);
    let cache = open(rig.builder().heal(true).max_batch(2));
    assert_eq!(rig.rows(), "a=1 b=2 c=3 k=good");
    assert!(cache.dead_letters().is_empty());
}

#[test]
fn entry_that_was_computed_from_the_store_while_it_was_behind_is_dropped() {
    let rig = Rig::new();
    let cache = rig.open();
    lose(&rig, &cache, || deliver(&cache, "k", "1"));
    let compute = || Ok::<_, Error>(Some(Value::new(rig.rows())));
    let query = || text(cache.query("all", OnMiss::Checkpoint, compute).unwrap());
    query();
    cache.get("absent").unwrap();
    assert_eq!(query(), "k=1");
}

#[test]
fn former_owner_that_only_hits_and_journals_stops_and_its_writes_can_be_delivered() {
    let rig = Rig::new();
    let old = rig.open();
    deliver(&old, "k", "old");
    old.put("late", "1").unwrap();
    let new = rig.builder_of("new").take_over(true);
    let new = new.open(rig.store.clone()).unwrap();
    deliver(&new, "k", "new");
    wait_until(|| old.get("k").is_err());
    let message = fails!(old.put("k", "later"), Error::Mismatch(_));
    for part in ["1 pending write", "--take-over --name"] {
        assert!(message.contains(part), "{message}");
    }
    drop(old);
    let old = rig.open_with(|builder| builder.take_over(true).name("unused"));
    assert!(old.close(LONG).unwrap().is_drained());
    deliver(&new, "goes", "on");
    assert_eq!(rig.rows(), "goes=on k=new late=1");
}

#[test]
fn sweeps_and_their_failures_are_counted() {
    let rig = Rig::new();
    (rig.store).insert("old", Value::new("1").with_expiry(Some(1)));
    let cache = rig.open_with(|builder| builder.sweep_interval(Some(Duration::from_millis(1))));
    wait_until(|| cache.stats().swept_rows == 1);
    assert_eq!(cache.stats().sweep_failures, 0);
    rig.store.set_down(true);
    wait_until(|| cache.stats().sweep_failures > 0);
    let stats = cache.stats();
    assert!(stats.sweeps > stats.sweep_failures);
}
