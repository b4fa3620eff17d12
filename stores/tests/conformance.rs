//! The conformance suite passes a sound store, and names what is wrong with a flawed one.

use holdback::store::{Batch, Change, MarkMove};
use holdback::{Key, Store, StoreError, Value};
use holdback_stores::{MemoryStore, conformance};

#[test]
fn memory_store_passes_every_check_twice() {
    let store = MemoryStore::new();
    for _ in 0..2 {
        assert_eq!(conformance::run(&store).unwrap().skipped, [""; 0]);
    }
}

#[test]
fn store_with_rows_is_left_alone() {
    let store = MemoryStore::new();
    store.insert("precious", Value::new("1"));
    let failure = conformance::run(&store).unwrap_err();
    assert_eq!(failure.check, "store_starts_empty");
    assert_eq!(store.len(), 1);
}

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    IgnoresCase,
    CutsKeys,
    CutsValues,
    DropsFlags,
    NeverFences,
    CommitsEachChunk,
}

struct Flawed(MemoryStore, Flaw);

impl Flawed {
    fn key(&self, key: &[u8]) -> Key {
        match self.1 {
            Flaw::IgnoresCase => Key::new(key.to_ascii_lowercase()),
            Flaw::CutsKeys => Key::new(&key[..key.len().min(255)]),
            _ => Key::new(key),
        }
    }

    fn change(&self, change: &Change) -> Change {
        match (change, self.1) {
            (Change::Put(key, value), Flaw::CutsValues) if value.len() > 65_535 => {
                Change::Put(key.clone(), Value::new(&value[..65_535]))
            }
            (Change::Put(key, value), Flaw::DropsFlags) => {
                Change::Put(key.clone(), value.clone().with_flags(0))
            }
            (Change::Put(key, value), _) => Change::Put(self.key(key), value.clone()),
            (Change::Delete(key), _) => Change::Delete(self.key(key)),
            _ => change.clone(),
        }
    }
}

impl Store for Flawed {
    fn load(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        self.0.load(&self.key(key))
    }

    fn apply(&self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        let mut marks: Vec<MarkMove> = batch.marks().into();
        if self.1 == Flaw::NeverFences {
            for mark in &mut marks {
                mark.from = self.0.mark(&mark.name)?;
            }
        }
        let mut chunks = Vec::new();
        while let Some(chunk) = batch.next_chunk()? {
            chunks.push(chunk.iter().map(|change| self.change(change)).collect());
            if self.1 == Flaw::CommitsEachChunk {
                self.0.apply(&mut Batch::new(&marks, &chunks))?;
                marks.clear();
                chunks.clear();
            }
        }
        self.0.apply(&mut Batch::new(&marks, &chunks))
    }

    fn keeps_marks(&self) -> bool {
        true
    }

    fn mark(&self, name: &str) -> Result<Option<String>, StoreError> {
        self.0.mark(name)
    }
}

#[test]
fn each_flaw_fails_the_check_that_names_it() {
    for (flaw, check) in [
        (Flaw::IgnoresCase, "similar_keys_stay_apart"),
        (Flaw::CutsKeys, "similar_keys_stay_apart"),
        (Flaw::CutsValues, "values_come_back_byte_for_byte"),
        (Flaw::DropsFlags, "flags_and_expiry_follow_the_value"),
        (Flaw::NeverFences, "mark_moves_only_from_what_it_holds"),
        (Flaw::CommitsEachChunk, "withdrawn_batch_changes_nothing"),
    ] {
        let failure = conformance::run(&Flawed(MemoryStore::new(), flaw)).unwrap_err();
        assert_eq!(failure.check, check, "{failure}");
    }
}
