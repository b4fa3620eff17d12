//! Derived entries that have been evicted while sessions that map to them are pending.
//!
//! Neither the journal nor, in an outage, the store could give them again. They count as cached in every
//! other way: whatever would drop the entry drops this copy.

use std::collections::HashMap;

use foldhash::fast::SeedableRandomState;

use crate::{Key, Value};

pub(super) struct Spared {
    entries: HashMap<Key, Option<Value>, SeedableRandomState>,
    bytes: usize,
}

fn weigh(key: &[u8], value: &Option<Value>) -> usize {
    2 * size_of::<(Key, Value)>() + key.len() + value.as_ref().map_or(0, |value| value.len())
}

impl Spared {
    pub fn new(hasher: SeedableRandomState) -> Self {
        let entries = HashMap::with_hasher(hasher);
        Self { entries, bytes: 0 }
    }

    pub fn get(&self, key: &[u8]) -> Option<Option<Value>> {
        self.entries.get(key).cloned()
    }

    /// Keeps an entry that it does not have, if all then take at most `most_bytes`.
    pub fn offer(&mut self, key: &Key, value: Option<Value>, most_bytes: usize) {
        let bytes = self.bytes + weigh(key, &value);
        if bytes <= most_bytes {
            self.entries.insert(key.clone(), value);
            self.bytes = bytes;
        }
    }

    #[inline]
    pub fn remove(&mut self, key: &[u8]) {
        if !self.entries.is_empty()
            && let Some(value) = self.entries.remove(key)
        {
            self.bytes -= weigh(key, &value);
        }
    }

    pub fn retain(&mut self, stays: impl Fn(&[u8]) -> bool) {
        for (key, value) in self.entries.extract_if(|key, _| !stays(key)) {
            self.bytes -= weigh(&key, &value);
        }
    }
}
