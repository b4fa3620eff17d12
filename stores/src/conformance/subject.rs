//! The store under test, and the words in which checks are written.

use std::fmt::Debug;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::{panic, thread};

use holdback::store::{Batch, Change, MarkMove};
use holdback::{Key, Store, StoreError, Value};

pub(super) type Outcome<T = ()> = Result<T, Stop>;

/// Why a check ended early.
pub(super) enum Stop {
    /// The store lacks the optional method that the check is about.
    Lacking,
    Wrong(String),
}

impl From<StoreError> for Stop {
    fn from(error: StoreError) -> Self {
        Self::Wrong(format!("a call failed as {:?}: {error}", error.kind()))
    }
}

pub(super) struct Subject<'s> {
    pub store: &'s dyn Store,
    /// Marks cannot be deleted, so each run names its own.
    run: u64,
    marks_named: AtomicU32,
}

impl<'s> Subject<'s> {
    pub fn new(store: &'s dyn Store) -> Self {
        Self {
            store,
            run: RandomState::new().hash_one(0),
            marks_named: AtomicU32::new(0),
        }
    }

    /// The name of a mark that does not exist yet.
    pub fn new_mark(&self) -> Outcome<String> {
        if !self.store.keeps_marks() {
            return Err(Stop::Lacking);
        }
        let number = self.marks_named.fetch_add(1, Relaxed);
        Ok(format!("conformance/{:016x}/{number}", self.run))
    }

    pub fn admits(&self, key: impl AsRef<[u8]>, value: &Value) -> bool {
        self.store.admit(key.as_ref(), Some(value)).is_ok()
    }

    pub fn apply(&self, marks: &[MarkMove], chunks: &[Vec<Change>]) -> Result<(), StoreError> {
        self.store.apply(&mut Batch::new(marks, chunks))
    }

    /// Applies one chunk, and moves no mark.
    pub fn write(&self, chunk: Vec<Change>) -> Outcome {
        Ok(self.apply(&[], &[chunk])?)
    }

    pub fn expect_row(&self, key: impl AsRef<[u8]>, wanted: Option<Value>) -> Outcome {
        let key = Key::new(key);
        let what = format!("the key {:.60}", key.to_string());
        expect(&what, self.store.load(&key)?, wanted)
    }

    pub fn expect_text(&self, key: &str, wanted: Option<&str>) -> Outcome {
        self.expect_row(key, wanted.map(Value::new))
    }

    pub fn expect_mark(&self, name: &str, wanted: Option<&str>) -> Outcome {
        let found = self.store.mark(name)?;
        expect(&format!("the mark {name}"), found.as_deref(), wanted)
    }
}

pub(super) fn put(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Change {
    Change::Put(Key::new(key), Value::new(value))
}

pub(super) fn delete(key: impl AsRef<[u8]>) -> Change {
    Change::Delete(Key::new(key))
}

pub(super) fn expect<T: PartialEq + Debug>(what: &str, found: T, wanted: T) -> Outcome {
    if found == wanted {
        return Ok(());
    }
    Err(Stop::Wrong(format!("{what} is {found:?}, not {wanted:?}")))
}

/// Runs `work` on four threads at once, each with its number.
pub(super) fn on_threads<T: Send>(work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let work = &work;
        let threads = [0, 1, 2, 3].map(|number| scope.spawn(move || work(number)));
        let results = threads.into_iter().map(|thread| thread.join());
        results
            .map(|result| result.unwrap_or_else(|cause| panic::resume_unwind(cause)))
            .collect()
    })
}
