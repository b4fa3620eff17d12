//! A memory store that shows a test each chunk, and lets it refuse that.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use holdback::store::{Batch, Change, Rehearsal};
use holdback::{Store, StoreError, Value};
use holdback_stores::MemoryStore;

type Watch = dyn Fn(&[Change]) -> Result<(), StoreError> + Send + Sync;

#[derive(Clone)]
pub struct Watched {
    store: MemoryStore,
    watch: Arc<Watch>,
    chunks: Arc<AtomicUsize>,
    rows: Arc<AtomicUsize>,
}

impl Watched {
    pub fn new(
        store: &MemoryStore,
        watch: impl Fn(&[Change]) -> Result<(), StoreError> + Send + Sync + 'static,
    ) -> Self {
        Self {
            store: store.clone(),
            watch: Arc::new(watch),
            chunks: Arc::default(),
            rows: Arc::default(),
        }
    }

    pub fn slow(store: &MemoryStore, row_time: Duration) -> Self {
        Self::new(store, move |chunk| {
            thread::sleep(row_time * chunk.len() as u32);
            Ok(())
        })
    }

    pub fn rejecting(store: &MemoryStore, is_bad: fn(&Change) -> bool) -> Self {
        Self::new(store, move |chunk| match chunk.iter().any(is_bad) {
            true => Err(StoreError::rejected("the test says no")),
            false => Ok(()),
        })
    }

    /// How many chunks it has been sent, committed or not.
    pub fn chunks(&self) -> usize {
        self.chunks.load(Relaxed)
    }

    /// The changes in them.
    pub fn rows(&self) -> usize {
        self.rows.load(Relaxed)
    }

    fn read(&self, batch: &mut Batch<'_>) -> Result<Vec<Vec<Change>>, StoreError> {
        let mut chunks = Vec::new();
        while let Some(chunk) = batch.next_chunk()? {
            self.chunks.fetch_add(1, Relaxed);
            self.rows.fetch_add(chunk.len(), Relaxed);
            (self.watch)(chunk)?;
            chunks.push(chunk.to_vec());
        }
        Ok(chunks)
    }
}

impl Store for Watched {
    fn load(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        self.store.load(key)
    }

    fn apply(&self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        let chunks = self.read(batch)?;
        self.store.apply(&mut Batch::new(batch.marks(), &chunks))
    }

    fn rehearse(
        &self,
        run: &mut dyn FnMut(&mut dyn Rehearsal) -> Result<(), StoreError>,
    ) -> Option<Result<(), StoreError>> {
        Some(run(&mut Trial(self)))
    }

    fn keeps_marks(&self) -> bool {
        true
    }

    fn mark(&self, name: &str) -> Result<Option<String>, StoreError> {
        self.store.mark(name)
    }
}

struct Trial<'a>(&'a Watched);

impl Rehearsal for Trial<'_> {
    fn apply(&mut self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        self.0.read(batch).map(drop)
    }
}
