//! Writers that are faster than their store.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use holdback::{Error, Policy, Write};
use parking_lot::RwLock;

use super::watched::Watched;
use crate::rig::*;

#[test]
fn no_large_write_is_refused_while_the_store_works() {
    const WRITERS: usize = 32;
    const WRITES: usize = 10 * WRITERS;
    let rig = Rig::new();
    let store = Watched::slow(&rig.store, Duration::from_millis(10));
    let builder = rig.builder().journal_size(128 << 20);
    let cache = builder.policy(Policy::Ordered).open(store).unwrap();
    let mut tickets = VecDeque::new();
    for index in 0..WRITES {
        let write = Write::put((index % WRITERS).to_string(), filler(index, 1 << 20));
        tickets.push_back(cache.submit(write).unwrap());
        if tickets.len() == WRITERS {
            tickets.pop_front().unwrap().wait().unwrap();
        }
    }
    for ticket in tickets {
        ticket.wait().unwrap();
    }
    cache.checkpoint(LONG).unwrap();
    assert_eq!(rig.store.changes_applied(), WRITES as u64);
}

#[test]
fn slow_store_gets_every_key_while_rewrites_go_on() {
    const KEYS: usize = 5000;
    let rig = Rig::new();
    let store = Watched::slow(&rig.store, Duration::from_millis(1));
    let cache = rig.builder().journal_size(16 << 20).open(store).unwrap();
    let rewrite = || {
        for key in 0..KEYS {
            cache.put(key.to_string(), filler(key, 300)).unwrap();
        }
    };
    cache.pause();
    while cache.stats().compactions == 0 {
        rewrite();
    }
    cache.resume();
    let deadline = Instant::now() + LONG;
    while rig.store.len() < KEYS {
        assert!(Instant::now() < deadline, "{} rows", rig.store.len());
        rewrite();
    }
}

#[test]
fn one_rewritten_key_does_not_make_the_backlog_one_transaction() {
    let rig = Rig::new();
    let largest = Arc::new(AtomicUsize::new(0));
    let noted = Arc::clone(&largest);
    (rig.store).on_commit(move |changes| _ = noted.fetch_max(changes.len(), SeqCst));
    let cache = rig.open_with(|builder| builder.timeout(BRIEF));
    cache.pause();
    let put = |index: usize| match index % 100 {
        0 => cache.put("heartbeat", filler(index, 100)),
        _ => cache.put(index.to_string(), filler(index, 100)),
    };
    let refusal = (0..).find_map(|index| Some((index, put(index).err()?)));
    let Some((written, Error::JournalFull { .. })) = refusal else {
        panic!("{refusal:?}");
    };
    cache.resume();
    cache.checkpoint(LONG).unwrap();
    assert_eq!(rig.store.len(), written - written.div_ceil(100) + 1);
    let largest = largest.load(SeqCst);
    assert!(largest < written / 3, "{largest} of {written} at once");
}

#[test]
fn pending_key_is_read_while_every_load_waits_for_the_store() {
    let rig = Rig::new();
    let table = Arc::new(RwLock::new(()));
    let shared = Arc::clone(&table);
    let store = Hooked::new(&rig.store, move |call| {
        drop((call == Call::Load).then(|| shared.read()));
        Ok(())
    });
    let cache = rig.builder().open(store).unwrap();
    cache.put("pending", "1").unwrap();
    cache.invalidate("pending");

    let locked = table.write();
    let misses: Vec<_> = (0..128).map(|key| cache.fetch(key.to_string())).collect();
    let (mut fetch, mut answer) = (cache.fetch("pending"), None);
    wait_until(|| {
        answer = fetch.try_wait();
        answer.is_some()
    });
    assert_eq!(text(answer.unwrap().unwrap()), "1");
    drop(locked);
    for miss in misses {
        assert_eq!(miss.wait().unwrap(), None);
    }
}

#[test]
fn slow_batches_keep_to_max_workers() {
    let rig = Rig::new();
    let counts = Arc::new([AtomicUsize::new(0), AtomicUsize::new(0)]);
    let noted = Arc::clone(&counts);
    let store = Watched::new(&rig.store, move |_| {
        let [running, most] = &*noted;
        let is_first = most.fetch_max(running.fetch_add(1, SeqCst) + 1, SeqCst) == 0;
        if is_first {
            thread::sleep(Duration::from_millis(1500));
        }
        running.fetch_sub(1, SeqCst);
        Ok(())
    });
    let builder = rig.builder().policy(Policy::Unordered).max_workers(1);
    let cache = builder.open(store).unwrap();
    for key in 0..100 {
        cache.put(key.to_string(), "1").unwrap();
    }
    cache.checkpoint(LONG).unwrap();
    assert_eq!((rig.store.len(), counts[1].load(SeqCst)), (100, 1));
}
