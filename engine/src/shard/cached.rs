//! The values, and the absences, that one shard keeps in DRAM. Any of them can be evicted: a pending
//! value is read back from the journal.

use foldhash::fast::SeedableRandomState;
use quick_cache::OptionsBuilder;
use quick_cache::unsync::Cache;

use crate::{Key, Value, Version};

/// An entry's slot, its share of the hash tables, and its allocation's header.
const ENTRY_BYTES: u64 = 128;
const MIN_CAPACITY_BYTES: u64 = 4 * ENTRY_BYTES + 2 * crate::limits::MAX_KEY_BYTES as u64;
/// The share for entries that have been read again. With quick_cache's 97%, a new entry is evicted
/// so soon that workloads with much recency hit less often than under LRU. No entry can be larger
/// than this share.
const HOT_SHARE: f64 = 0.8;

enum Entry {
    Absent,
    Present(Value),
    /// A value too large to keep. Its version stays, so that a compare-and-swap can succeed.
    Oversized(Version),
}

#[derive(Clone)]
struct Weigher;

impl quick_cache::Weighter<Key, Entry> for Weigher {
    #[inline]
    fn weight(&self, key: &Key, entry: &Entry) -> u64 {
        entry_bytes(
            key,
            if let Entry::Present(value) = entry {
                Some(value)
            } else {
                None
            },
        )
    }
}

#[derive(Clone)]
struct EvictionCounter;

impl quick_cache::Lifecycle<Key, Entry> for EvictionCounter {
    type RequestState = u64;

    #[inline]
    fn before_evict(&self, evictions: &mut u64, _: &Key, _: &mut Entry) {
        *evictions += 1;
    }
}

/// What an entry counts for against the cache's memory.
#[inline]
pub(crate) fn entry_bytes(key: &[u8], value: Option<&Value>) -> u64 {
    ENTRY_BYTES + (key.len() + value.map_or(0, |value| value.len())) as u64
}

pub(crate) struct Cached {
    entries: Cache<Key, Entry, Weigher, SeedableRandomState, EvictionCounter>,
    next_version: u64,
    evictions: u64,
}

impl Cached {
    pub fn new(capacity_bytes: u64, hasher: SeedableRandomState, first_version: u64) -> Self {
        let options = OptionsBuilder::new()
            .weight_capacity(capacity_bytes.max(MIN_CAPACITY_BYTES))
            .hot_allocation(HOT_SHARE)
            .build()
            .expect("the capacity is set");
        Self {
            entries: Cache::with_options(options, Weigher, hasher, EvictionCounter),
            evictions: 0,
            next_version: first_version,
        }
    }

    /// `Some(None)` is a known absence. The value may have expired.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Option<&Value>> {
        match self.entries.get(key)? {
            Entry::Absent => Some(None),
            Entry::Present(value) => Some(Some(value)),
            Entry::Oversized(_) => None,
        }
    }

    /// Gives a value a version, unless it has one.
    #[inline]
    pub fn stamp(&mut self, value: &mut Value) {
        if value.version == Version::NONE {
            value.version = Version(self.next_version);
            self.next_version += 1;
        }
    }

    #[inline]
    pub fn set(&mut self, key: Key, value: Option<Value>) {
        let entry = value.map_or(Entry::Absent, |mut value| {
            self.stamp(&mut value);
            let fits = (key.len() + value.len()) as u64 <= self.entries.capacity() / 4 * 3;
            if fits {
                Entry::Present(value)
            } else {
                Entry::Oversized(value.version)
            }
        });
        self.entries
            .insert_with_lifecycle(key, entry, &mut self.evictions);
    }

    /// Keeps a value that was read and not written, and gives it its version.
    pub fn fill(&mut self, key: &[u8], value: &mut Option<Value>) {
        if let Some(value) = value {
            value.version = match self.entries.get(key) {
                Some(Entry::Oversized(version)) => *version,
                _ => Version::NONE,
            };
            self.stamp(value);
        }
        self.set(Key::new(key), value.clone());
    }

    pub fn remove(&mut self, key: &[u8]) {
        self.entries.remove(key);
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }

    pub fn set_capacity(&mut self, bytes: u64) {
        self.entries.set_capacity(bytes.max(MIN_CAPACITY_BYTES));
    }

    pub fn capacity(&self) -> u64 {
        self.entries.capacity()
    }

    pub fn bytes(&self) -> u64 {
        self.entries.weight()
    }

    pub fn evictions(&self) -> u64 {
        self.evictions
    }

    pub fn hottest(&self, limit: usize) -> Vec<Key> {
        let present = self
            .entries
            .iter()
            .filter(|(_, entry)| matches!(entry, Entry::Present(_)));
        present.take(limit).map(|(key, _)| key.clone()).collect()
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }
}
