//! The memory store's switches, on which other tests depend.

use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use holdback::store::StoreErrorKind::{self, Ambiguous, Rejected, Transient};
use holdback::store::{Batch, Change, MarkMove};
use holdback::{Key, Store, Value};
use holdback_stores::MemoryStore;

fn put(store: &MemoryStore, keys: &[&str]) -> Result<(), StoreErrorKind> {
    let put = |key| Change::Put(Key::new(key), Value::new("new"));
    let chunks = [keys.iter().map(put).collect()];
    let result = store.apply(&mut Batch::new(&[], &chunks));
    result.map_err(|error| error.kind())
}

#[test]
fn store_that_is_down_fails_every_call_until_it_is_up() {
    let store = MemoryStore::new();
    store.set_down(true);
    assert_eq!(put(&store, &["a"]), Err(Transient));
    assert!(store.load(b"a").is_err() && store.mark("m").is_err());
    assert!(store.scan(b"", None, 1).is_err() && store.sweep(1, 1).is_err());
    assert_eq!((store.len(), store.loads(), store.applies()), (0, 0, 0));
    store.set_down(false);
    assert_eq!(put(&store, &["a"]), Ok(()));
}

#[test]
fn just_the_given_number_of_calls_fail() {
    let store = MemoryStore::new();
    store.fail_next(2);
    let results = [(); 3].map(|()| put(&store, &["a"]));
    assert_eq!(results, [Err(Transient), Err(Transient), Ok(())]);
}

#[test]
fn lost_reply_has_committed() {
    let store = MemoryStore::new();
    store.lose_next_reply();
    assert_eq!(put(&store, &["a"]), Err(Ambiguous));
    assert_eq!(store.get("a"), Some(Value::new("new")));
    assert_eq!(put(&store, &["b"]), Ok(()));
}

#[test]
fn rejected_key_fails_its_whole_batch_until_accepted() {
    let store = MemoryStore::new();
    store.reject("b");
    assert_eq!(put(&store, &["a", "b"]), Err(Rejected));
    assert!(store.is_empty());
    store.accept("b");
    assert_eq!(put(&store, &["a", "b"]), Ok(()));
}

#[test]
fn pause_holds_changes_but_not_reads_or_marks() {
    let store = MemoryStore::new();
    store.insert("expired", Value::new("1").with_expiry(Some(1)));
    store.pause();
    thread::scope(|scope| {
        let hold = store.hold_apply();
        let writer = scope.spawn(|| put(&store, &["a"]));
        hold.wait_until_held();
        hold.release();
        let marks = [MarkMove::new("m", None, "1")];
        store.apply(&mut Batch::new(&marks, &[])).unwrap();
        assert_eq!(store.sweep(2, 10).unwrap(), 0);
        assert_eq!(store.load(b"a").unwrap(), None);
        store.resume();
        assert_eq!(writer.join().unwrap(), Ok(()));
    });
    assert_eq!(store.get("a"), Some(Value::new("new")));
}

#[test]
fn going_down_fails_a_paused_batch() {
    let store = MemoryStore::new();
    store.pause();
    thread::scope(|scope| {
        let hold = store.hold_apply();
        let writer = scope.spawn(|| put(&store, &["a"]));
        hold.wait_until_held();
        hold.release();
        store.set_down(true);
        assert_eq!(writer.join().unwrap(), Err(Transient));
    });
    assert!(store.is_empty());
}

#[test]
fn held_load_returns_what_it_read_before_the_hold() {
    let store = MemoryStore::new();
    store.insert("a", Value::new("old"));
    thread::scope(|scope| {
        let hold = store.hold_load("a");
        store.load(b"other").unwrap();
        assert!(!hold.is_held());
        let reader = scope.spawn(|| store.load(b"a").unwrap());
        hold.wait_until_held();
        put(&store, &["a"]).unwrap();
        assert_eq!(store.load(b"a").unwrap(), Some(Value::new("new")));
        hold.release();
        assert_eq!(reader.join().unwrap(), Some(Value::new("old")));
    });
}

#[test]
fn held_batch_commits_only_when_released() {
    let store = MemoryStore::new();
    thread::scope(|scope| {
        let hold = store.hold_apply();
        scope.spawn(|| put(&store, &["a"]).unwrap());
        hold.wait_until_held();
        put(&store, &["b"]).unwrap();
        assert_eq!(store.get("a"), None);
    });
    assert_eq!(store.len(), 2);
}

#[test]
fn observer_and_counters_see_each_commit() {
    let store = MemoryStore::new();
    let (seen, commits) = mpsc::channel();
    let reader = store.clone();
    store.on_commit(move |changes| seen.send((changes.len(), reader.snapshot().len())).unwrap());
    put(&store, &["a", "b"]).unwrap();
    put(&store, &["c"]).unwrap();
    store.load_many(&[b"a", b"z"]).unwrap();
    assert_eq!(commits.try_iter().collect::<Vec<_>>(), [(2, 2), (1, 3)]);
    assert_eq!((store.applies(), store.changes_applied()), (2, 3));
    assert_eq!(store.loads(), 2);
}

#[test]
fn latency_delays_a_call() {
    let (store, latency) = (MemoryStore::new(), Duration::from_millis(20));
    store.set_latency(latency);
    let start = Instant::now();
    store.load(b"a").unwrap();
    assert!(start.elapsed() >= latency);
}

#[test]
fn commands_are_recorded_in_order_unless_rejected() {
    let store = MemoryStore::new();
    let commands = vec![
        Change::Sql(holdback::Sql::new("DELETE FROM t")),
        Change::Command((*b"ring").into()),
    ];
    let apply = || store.apply(&mut Batch::new(&[], std::slice::from_ref(&commands)));
    assert!(commands.iter().all(|one| store.admit_command(one).is_ok()));
    for text in ["DELETE FROM t", "ring"] {
        store.reject(text);
        assert_eq!(apply().unwrap_err().kind(), Rejected);
        store.accept(text);
    }
    apply().unwrap();
    assert_eq!(store.commands(), commands);
}

#[test]
fn rejection_comes_after_the_marks_and_before_a_withdrawal() {
    let store = MemoryStore::new();
    store.reject("a");
    let chunks = [vec![Change::Delete(Key::new("a"))]];
    for (from, kind) in [(None, Rejected), (Some("1"), StoreErrorKind::Fenced)] {
        let marks = [MarkMove::new("m", from, "2")];
        let withdraw = || Err(holdback::StoreError::transient("withdrawn"));
        let mut batch = Batch::new(&marks, &chunks).followed_by(withdraw);
        assert_eq!(store.apply(&mut batch).unwrap_err().kind(), kind);
    }
}
