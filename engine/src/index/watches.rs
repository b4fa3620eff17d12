//! Counts the changes of the keys that a host is about to put into a cache of its own.

use std::collections::HashMap;

use foldhash::fast::SeedableRandomState;

use crate::Key;

#[derive(Default)]
struct Watched {
    changes: u64,
    watchers: usize,
}

pub(crate) struct Watches(HashMap<Key, Watched, SeedableRandomState>);

impl Watches {
    pub(super) fn new(hasher: SeedableRandomState) -> Self {
        Self(HashMap::with_hasher(hasher))
    }

    /// Gives the key's [changes](Watches::changes) so far.
    pub fn begin(&mut self, key: &Key) -> u64 {
        let watched = self.0.entry(key.clone()).or_default();
        watched.watchers += 1;
        watched.changes
    }

    pub fn changes(&self, key: &[u8]) -> u64 {
        self.0[key].changes
    }

    pub fn end(&mut self, key: &[u8]) {
        let watched = self.0.get_mut(key).expect("it has begun");
        watched.watchers -= 1;
        if watched.watchers == 0 {
            self.0.remove(key);
        }
    }

    #[inline]
    pub(super) fn note_change(&mut self, key: &[u8]) {
        if !self.0.is_empty()
            && let Some(watched) = self.0.get_mut(key)
        {
            watched.changes += 1;
        }
    }

    pub(super) fn note_change_of_all(&mut self) {
        self.0.values_mut().for_each(|watched| watched.changes += 1);
    }
}
