//! A store that can be switched off and on in an instant, which a database server cannot.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use holdback::store::{Batch, MarkCheck};
use holdback::{Store, StoreError, Value};

/// Clones share the store and the switch.
#[derive(Clone)]
pub struct Switched {
    store: Arc<dyn Store>,
    is_down: Arc<AtomicBool>,
}

impl Switched {
    pub fn new(store: impl Store) -> Self {
        Self {
            store: Arc::new(store),
            is_down: Arc::default(),
        }
    }

    pub fn set_down(&self, is_down: bool) {
        self.is_down.store(is_down, Relaxed);
    }

    fn reach(&self) -> Result<&dyn Store, StoreError> {
        if self.is_down.load(Relaxed) {
            return Err(StoreError::transient("the store is switched off"));
        }
        Ok(&*self.store)
    }
}

impl Store for Switched {
    fn load(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        self.reach()?.load(key)
    }

    fn load_many(&self, keys: &[&[u8]]) -> Result<Vec<Option<Value>>, StoreError> {
        self.reach()?.load_many(keys)
    }

    fn load_checked(
        &self,
        keys: &[&[u8]],
        check: &MarkCheck<'_>,
    ) -> Result<Vec<Option<Value>>, StoreError> {
        self.reach()?.load_checked(keys, check)
    }

    fn apply(&self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        self.reach()?.apply(batch)
    }

    fn mark(&self, name: &str) -> Result<Option<String>, StoreError> {
        self.reach()?.mark(name)
    }

    fn keeps_marks(&self) -> bool {
        self.store.keeps_marks()
    }

    fn describe(&self) -> String {
        self.store.describe()
    }

    fn admit(&self, key: &[u8], value: Option<&Value>) -> Result<(), StoreError> {
        self.store.admit(key, value)
    }
}
