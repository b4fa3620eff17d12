//! The values under pending merges, as far as memory holds them.

use std::collections::HashMap;
use std::time::Duration;

use foldhash::fast::SeedableRandomState;

use crate::log::Place;
use crate::merge::Operators;
use crate::record::Dependency;
use crate::{Key, Merge, Sequence, Value};

/// Where the value comes from that a key's pending merges apply to.
#[derive(Clone)]
pub(crate) enum Base {
    Store,
    Journal(Place),
    Known(Option<Value>),
    /// The store, but only once this session, which maps to the key, has reached it.
    Behind(Place),
}

/// Where a pinned base is kept besides in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kept {
    Nowhere,
    /// In a later record, for reads after a restart.
    InRecord,
    /// On the shelf. The merge starts from it, whatever the store holds by then.
    OnShelf,
}

/// The store's value from just before a merge. While that is being sent, the store's own value may or
/// may not include it.
#[derive(Clone)]
pub(crate) struct Pin {
    pub under: Dependency,
    pub value: Option<Value>,
    pub kept: Kept,
}

impl Pin {
    fn bytes(&self) -> usize {
        size_of::<Self>() + self.value.as_ref().map_or(0, |value| value.len())
    }
}

/// A key whose base has been delivered while later merges are pending, which then need a new one.
pub(crate) struct Rebase {
    pub key: Key,
    pub base: Base,
    /// The delivered merges to lay over that.
    pub merges: Vec<(Merge, Duration)>,
    pub under: Dependency,
}

impl Rebase {
    /// The new base, given the value of the old one.
    pub fn over(self, old: Option<Value>, operators: &Operators) -> Option<(Key, Pin)> {
        let value = self.merges.iter().try_fold(old, |value, (merge, time)| {
            operators
                .apply(&self.key, merge, value.as_ref(), *time)
                .ok()
                .map(Some)
        })?;
        let (under, kept) = (self.under, Kept::Nowhere);
        Some((self.key, Pin { under, value, kept }))
    }
}

/// At most one for a key.
pub(crate) struct Pins {
    pub(super) by_key: HashMap<Key, Pin, SeedableRandomState>,
    pub(super) bytes: usize,
}

impl Pins {
    pub(super) fn new(hasher: &SeedableRandomState) -> Self {
        let by_key = HashMap::with_hasher(hasher.clone());
        Self { by_key, bytes: 0 }
    }

    pub fn get(&self, key: &[u8]) -> Option<&Pin> {
        self.by_key.get(key)
    }

    /// The key's pin, if it lies under the merge at `sequence`.
    pub fn under(&self, key: &[u8], sequence: Sequence) -> Option<&Pin> {
        self.get(key).filter(|pin| pin.under.sequence == sequence)
    }

    pub fn insert(&mut self, key: &[u8], pin: Pin) {
        self.bytes += pin.bytes();
        let old = self.by_key.insert(Key::new(key), pin);
        self.bytes -= old.map_or(0, |old| old.bytes());
    }

    pub fn remove(&mut self, key: &[u8], sequence: Sequence) {
        if let Some(pin) = self.under(key, sequence) {
            self.bytes -= pin.bytes();
            self.by_key.remove(key);
        }
    }
}
