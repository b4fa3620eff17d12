//! A store that costs about one copy of each value, for measuring the cache and not its store.
//!
//! Its keys are [`RecordKey`]s, whose numbers index an array of values of one size. A row has two
//! slots: a batch fills the spare ones, and its commit makes them current. So it is transactional,
//! and keeps progress marks as a database does. It is not durable.

use std::collections::HashMap;
use std::sync::Arc;

use holdback::store::{Batch, Change};
use holdback::{Shape, Store, StoreError, Value};
#[cfg(any(doc, test))]
use holdback_cli::workload::RecordKey;
use holdback_cli::workload::record_of;
use parking_lot::{Mutex, RwLock};

/// Values of one size in DRAM. Clones share them.
#[derive(Clone)]
pub struct ArrayStore(Arc<Shared>);

struct Shared {
    records: usize,
    value_bytes: usize,
    /// The slots that the batch under way has filled. Holding this keeps other batches out.
    staged: Mutex<Vec<(usize, u8)>>,
    rows: RwLock<Rows>,
    marks: Mutex<HashMap<String, String>>,
}

struct Rows {
    slots: [Vec<u8>; 2],
    current: Vec<Option<u8>>,
}

impl ArrayStore {
    /// An empty store for the records `0..records`.
    pub fn new(records: u32, value_bytes: usize) -> Self {
        let records = records as usize;
        let rows = Rows {
            // Not zeros, so that the page faults happen here and not in a measurement.
            slots: [(); 2].map(|()| vec![1; records * value_bytes]),
            current: vec![None; records],
        };
        Self(Arc::new(Shared {
            records,
            value_bytes,
            staged: Mutex::default(),
            rows: RwLock::new(rows),
            marks: Mutex::default(),
        }))
    }

    fn row_of(&self, key: &[u8]) -> Option<usize> {
        let row = record_of(key)? as usize;
        (row < self.0.records).then_some(row)
    }

    fn row_for(&self, key: &[u8], value: Option<&Value>) -> Result<usize, StoreError> {
        let fits = value.is_some_and(|value| self.fits(value.shape()));
        self.row_of(key).filter(|_| fits).ok_or_else(refusal)
    }

    fn fits(&self, shape: Shape) -> bool {
        (shape.len, shape.flags, shape.expires_at) == (self.0.value_bytes, 0, None)
    }
}

fn refusal() -> StoreError {
    StoreError::rejected("it takes only puts of its own records, in plain values of its one size")
}

impl Store for ArrayStore {
    fn load(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        let (rows, bytes) = (self.0.rows.read(), self.0.value_bytes);
        Ok(self.row_of(key).and_then(|row| {
            let slot = usize::from(rows.current[row]?);
            Some(Value::new(&rows.slots[slot][row * bytes..][..bytes]))
        }))
    }

    fn apply(&self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        let mut staged = self.0.staged.lock();
        staged.clear();
        for step in batch.marks() {
            if self.mark(&step.name)? != step.from {
                return Err(StoreError::fenced(&step.name));
            }
        }
        while let Some(chunk) = batch.next_chunk()? {
            let mut rows = self.0.rows.write();
            for change in chunk {
                let Change::Put(key, value) = change else {
                    return Err(refusal());
                };
                let row = self.row_for(key, Some(value))?;
                let spare = u8::from(rows.current[row] == Some(0));
                rows.slots[usize::from(spare)][row * value.len()..][..value.len()]
                    .copy_from_slice(value);
                staged.push((row, spare));
            }
        }
        let (mut rows, mut marks) = (self.0.rows.write(), self.0.marks.lock());
        for &(row, slot) in staged.iter() {
            rows.current[row] = Some(slot);
        }
        for step in batch.marks() {
            marks.insert(step.name.clone(), step.to.clone());
        }
        Ok(())
    }

    fn keeps_marks(&self) -> bool {
        true
    }

    fn mark(&self, name: &str) -> Result<Option<String>, StoreError> {
        Ok(self.0.marks.lock().get(name).cloned())
    }

    fn describe(&self) -> String {
        "an array in memory".into()
    }

    fn admit(&self, key: &[u8], value: Option<&Value>) -> Result<(), StoreError> {
        self.row_for(key, value).map(drop)
    }

    fn admits_unseen(&self, key: &[u8], shape: Shape) -> bool {
        self.fits(shape) && self.row_of(key).is_some()
    }
}

#[cfg(test)]
mod tests {
    use holdback::Key;
    use holdback::store::MarkMove;

    use super::*;

    #[test]
    fn batch_commits_whole_or_not_at_all() {
        let (store, key) = (ArrayStore::new(1, 3), RecordKey::new(0));
        let apply = |from, to, values: &[&str]| {
            let put = |value| vec![Change::Put(Key::new(key), Value::new(value))];
            let chunks: Vec<_> = values.iter().map(put).collect();
            let marks = [MarkMove::new("queue", from, to)];
            store.apply(&mut Batch::new(&marks, &chunks)).is_ok()
        };
        assert!(apply(None, "1", &["one", "two"]));
        assert!(!apply(Some("1"), "2", &["six", "too long"]));
        assert!(!apply(None, "2", &["ten"]));
        assert_eq!(store.load(key.as_ref()).unwrap(), Some(Value::new("two")));
        assert_eq!(store.mark("queue").unwrap().as_deref(), Some("1"));
    }
}
