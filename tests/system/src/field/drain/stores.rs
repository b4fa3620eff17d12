//! A custom store that breaks its contract, or has rules of its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use holdback::store::Batch;
use holdback::{Error, Merge, Policy, Store, StoreError, Value};
use holdback_stores::MemoryStore;

use crate::rig::*;

/// What a careless store does with the first chunk, which is all that it reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Slip {
    DropsIt,
    CommitsItWithTheMarks,
    CommitsItAndKeepsNoMarks,
}

struct Careless {
    store: MemoryStore,
    slip: Slip,
    is_mended: Arc<AtomicBool>,
}

impl Store for Careless {
    fn load(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        self.store.load(key)
    }

    fn apply(&self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        if self.is_mended.load(SeqCst) {
            return self.store.apply(batch);
        }
        let first = Vec::from_iter(batch.next_chunk()?.map(<[_]>::to_vec));
        if self.slip == Slip::DropsIt && !first.is_empty() {
            return Ok(());
        }
        self.store.apply(&mut Batch::new(batch.marks(), &first))
    }

    fn keeps_marks(&self) -> bool {
        self.slip != Slip::CommitsItAndKeepsNoMarks
    }

    fn mark(&self, name: &str) -> Result<Option<String>, StoreError> {
        self.store.mark(name)
    }
}

#[test]
fn success_for_a_batch_that_was_not_read_is_an_error_that_loses_nothing() {
    for slip in [
        Slip::DropsIt,
        Slip::CommitsItWithTheMarks,
        Slip::CommitsItAndKeepsNoMarks,
    ] {
        let (rig, is_mended) = (Rig::new(), Arc::new(AtomicBool::new(false)));
        let store = Careless {
            store: rig.store.clone(),
            slip,
            is_mended: Arc::clone(&is_mended),
        };
        let cache = rig.builder().policy(Policy::Ordered).open(store).unwrap();
        // A chunk holds a key only once, so the last two are in the second.
        let written = cache.session(|session| {
            session.put("a", "1")?;
            session.put("a", "2")?;
            session.put("b", "1")
        });
        written.unwrap();
        start_checkpoint(&cache);
        wait_until(
            || matches!(cache.stats(), stats if stats.failure.is_some() || stats.pending_writes == 0),
        );
        let error = cache.checkpoint(BRIEF).expect_err("half of it is missing");
        assert!(error.to_string().contains("read"), "{slip:?}: {error}");

        is_mended.store(true, SeqCst);
        cache.checkpoint(LONG).unwrap();
        assert_eq!(rig.rows(), "a=2 b=1", "{slip:?}");
    }
}

#[test]
fn store_that_has_stopped_keeping_marks_is_refused_and_gets_no_merge_twice() {
    let rig = Rig::new();
    let open = |store: Hooked| rig.builder().open(store);
    let store = || Hooked::new(&rig.store, |_| Ok(()));
    let cache = open(store()).unwrap();
    cache.merge("n", Merge::add(1)).unwrap();
    // The journal is put back to before it had heard of the commit.
    let image = rig.journal_bytes();
    cache.checkpoint(LONG).unwrap();
    drop(cache);
    std::fs::write(rig.journal(), image).unwrap();

    let error = open(store().without_marks()).expect_err("it would add 1 again");
    assert!(error.to_string().contains("marks"), "{error}");
    open(store()).unwrap().checkpoint(LONG).unwrap();
    assert_eq!(rig.rows(), "n=1");
}

struct KeepsEveryRow(MemoryStore);

impl Store for KeepsEveryRow {
    fn load(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        self.0.load(key)
    }

    fn apply(&self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        self.0.apply(batch)
    }

    fn admit(&self, _: &[u8], value: Option<&Value>) -> Result<(), StoreError> {
        (value.map(drop)).ok_or_else(|| StoreError::rejected("rows are never deleted"))
    }
}

#[test]
fn store_that_forbids_deletes_takes_merges_of_uncached_keys() {
    let rig = Rig::new();
    let store = KeepsEveryRow(rig.store.clone());
    let cache = rig.builder().open(store).unwrap();
    cache.merge("a", Merge::add(1)).unwrap();
    (cache.session(|session| session.merge("b", Merge::append("x")))).unwrap();
    fails!(cache.delete("a"), Error::Refused(_));
    cache.checkpoint(LONG).unwrap();
    assert_eq!(rig.rows(), "a=1 b=x");
}
