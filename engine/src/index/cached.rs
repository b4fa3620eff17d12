//! The values, and the absences, that one shard keeps in DRAM. Any of them can be evicted: a pending
//! value is read back from the journal.
//!
//! An entry also *carries* the place of its key's pending put or delete, so that a write probes one
//! table and a checkpoint none. Whenever an entry goes, its place is handed to [`Pending`].

use std::hash::BuildHasher;
use std::num::NonZeroU64;
use std::sync::Arc;

use foldhash::fast::SeedableRandomState;

use holdback_journal::sync::{SharedHint, prefetch, prefetch_shared};

use super::eviction::{Eviction, MOST_USES, Rank, SlotId};
use super::pending::Pending;
use super::slot_index::SlotIndex;
use crate::log::Place;
use crate::{Key, Value, Version};

/// An entry's slot, its share of the index and the queues, and its allocation's header.
const ENTRY_BYTES: u64 = 144;
const MIN_CAPACITY_BYTES: u64 = 4 * ENTRY_BYTES + 2 * crate::limits::MAX_KEY_BYTES as u64;
/// A larger value is freed as soon as it is replaced.
const MAX_LINGERING_BYTES: usize = 2048;

/// All that a hit needs, in one cache line. A [`Value`] in one piece would leave no room for the rest.
#[repr(align(64))]
struct Entry {
    key: Key,
    /// `None` is a known absence.
    bytes: Option<Arc<[u8]>>,
    flags: u32,
    expires_at: Option<NonZeroU64>,
    version: Version,
    /// The value is too large to keep. Its version stays, so that a compare-and-swap can succeed.
    is_oversized: bool,
    rank: Rank,
}

const _: () = assert!(size_of::<Option<Entry>>() == 64);

impl Entry {
    fn absent(key: Key, rank: Rank) -> Self {
        Self {
            key,
            bytes: None,
            flags: 0,
            expires_at: None,
            version: Version::NONE,
            is_oversized: false,
            rank,
        }
    }

    #[inline]
    fn value(&self) -> Option<Value> {
        Some(Value {
            bytes: self.bytes.clone()?,
            flags: self.flags,
            expires_at: self.expires_at,
            version: self.version,
        })
    }

    /// Gives the bytes that it had.
    #[inline]
    fn replace(&mut self, value: Option<Value>) -> Option<Arc<[u8]>> {
        let Some(Value {
            bytes,
            flags,
            expires_at,
            version,
        }) = value
        else {
            return self.bytes.take();
        };
        (self.flags, self.expires_at, self.version) = (flags, expires_at, version);
        self.bytes.replace(bytes)
    }

    #[inline]
    fn weight(&self) -> u64 {
        ENTRY_BYTES + (self.key.len() + self.bytes.as_ref().map_or(0, |bytes| bytes.len())) as u64
    }
}

/// What an entry counts for against the cache's memory.
#[inline]
pub(crate) fn entry_bytes(key: &[u8], value: Option<&Value>) -> u64 {
    ENTRY_BYTES + (key.len() + value.map_or(0, |value| value.len())) as u64
}

pub(crate) struct Cached {
    hasher: SeedableRandomState,
    index: SlotIndex<SharedHint>,
    /// An empty slot is either in `free`, or still in a queue of `eviction`.
    slots: Vec<Option<Entry>>,
    /// What each slot's entry carries.
    places: Vec<Place>,
    free: Vec<SlotId>,
    eviction: Eviction,
    /// The value that went last. It is on its way into the CPU's cache, so that neither freeing it
    /// nor filling its memory again waits for DRAM.
    lingering: Option<Arc<[u8]>>,
    next_version: u64,
    evictions: u64,
}

impl Cached {
    pub fn new(capacity_bytes: u64, hasher: SeedableRandomState, first_version: u64) -> Self {
        Self {
            hasher,
            index: SlotIndex::new(),
            slots: Vec::new(),
            places: Vec::new(),
            free: Vec::new(),
            eviction: Eviction::new(capacity_bytes.max(MIN_CAPACITY_BYTES)),
            lingering: None,
            next_version: first_version,
            evictions: 0,
        }
    }

    #[inline]
    pub fn hash(&self, key: &[u8]) -> u64 {
        self.hasher.hash_one(key)
    }

    #[inline(always)]
    fn find(&self, hash: u64, key: &[u8]) -> Option<(SlotId, &Entry)> {
        for (slot, hint) in self.index.candidates(hash) {
            hint.prefetch();
            if let Some(entry) = &self.slots[slot as usize]
                && *entry.key == *key
            {
                return Some((slot, entry));
            }
        }
        None
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        self.find(self.hash(key), key).is_some()
    }

    /// `Some(None)` is a known absence. The value may have expired.
    pub fn get(&self, key: &[u8]) -> Option<Option<Value>> {
        self.get_hashed(self.hash(key), key)
    }

    #[inline]
    pub fn get_hashed(&self, hash: u64, key: &[u8]) -> Option<Option<Value>> {
        let (_, entry) = self.find(hash, key)?;
        entry.rank.note_use();
        (!entry.is_oversized).then(|| entry.value())
    }

    /// A write has the key's bucket, and then its entry, fetched from DRAM while it does other work.
    #[inline]
    pub fn prefetch_bucket(&self, hash: u64) {
        self.index.prefetch(hash);
    }

    #[inline]
    pub fn prefetch_entry(&self, hash: u64, pending: &Pending) {
        if let Some((slot, hint)) = self.index.candidates(hash).next() {
            prefetch(&self.slots[slot as usize]);
            prefetch(&self.places[slot as usize]);
            hint.prefetch();
        } else {
            self.prefetch_admission(hash, pending);
        }
    }

    /// Fetches what a new key looks at, and what the entry that would make room for it does.
    pub fn prefetch_admission(&self, hash: u64, pending: &Pending) {
        self.eviction.prefetch_ghost(hash);
        pending.prefetch_bucket(hash);
        if self.evictions > 0
            && let Some(slot) = self.eviction.peek()
            && let Some(entry) = &self.slots[slot as usize]
        {
            let hash = self.hash(&entry.key);
            self.index.prefetch(hash);
            self.eviction.prefetch_ghost(hash);
            pending.prefetch_bucket(hash);
        }
    }

    /// The place that the key's entry carries. The store may have that write by now.
    #[inline]
    pub fn place(&self, key: &[u8]) -> Place {
        self.find(self.hash(key), key)
            .map_or(Place::NONE, |(slot, _)| self.places[slot as usize])
    }

    pub fn place_mut(&mut self, key: &[u8]) -> Option<&mut Place> {
        let (slot, _) = self.find(self.hash(key), key)?;
        Some(&mut self.places[slot as usize])
    }

    /// Gives a value a version, unless it has one.
    #[inline]
    pub fn stamp(&mut self, value: &mut Value) {
        if value.version == Version::NONE {
            value.version = Version(self.next_version);
            self.next_version += 1;
        }
    }

    /// Gives a value that is not kept a version that nothing else has, so that no swap succeeds on it.
    pub fn restamp(&mut self, value: &mut Value) {
        value.version = Version::NONE;
        self.stamp(value);
    }

    /// With a `place`, the entry carries that from now on. Without, it keeps what it carries.
    #[inline]
    pub fn set(
        &mut self,
        key: Key,
        mut value: Option<Value>,
        place: Option<Place>,
        pending: &mut Pending,
    ) {
        let mut is_oversized = false;
        if let Some(value) = &mut value {
            self.stamp(value);
            is_oversized = (key.len() + value.len()) as u64 > self.capacity() / 4 * 3;
            if is_oversized {
                value.bytes = Default::default();
            }
        }
        let (hash, bytes) = (self.hash(&key), entry_bytes(&key, value.as_ref()));
        let found = self.find(hash, &key).map(|(slot, _)| slot);
        let slot = found.unwrap_or_else(|| self.vacant_slot(hash));
        if let Some(place) = place {
            pending.hand_over(
                &key,
                std::mem::replace(&mut self.places[slot as usize], place),
                place,
            );
        }
        let entry = match &mut self.slots[slot as usize] {
            Some(entry) => {
                entry.rank.note_use();
                self.eviction.reweigh(&entry.rank, entry.weight(), bytes);
                entry
            }
            vacant => vacant.insert(Entry::absent(key, self.eviction.admit(slot, hash, bytes))),
        };
        entry.is_oversized = is_oversized;
        if let Some(value) = &value {
            self.index
                .set_hint(hash, slot, SharedHint::of(&value.bytes));
        }
        let replaced = entry.replace(value);
        self.let_go(replaced);
        if self.bytes() > self.capacity() {
            self.make_room(Some(slot), pending);
        }
    }

    /// Keeps a value that was read and not written, and gives it its version.
    pub fn fill(&mut self, key: &[u8], value: &mut Option<Value>, pending: &mut Pending) {
        if let Some(value) = value {
            let oversized = self
                .find(self.hash(key), key)
                .filter(|(_, entry)| entry.is_oversized);
            value.version = oversized.map_or(Version::NONE, |(_, entry)| entry.version);
            self.stamp(value);
        }
        self.set(Key::new(key), value.clone(), None, pending);
    }

    /// Takes an empty slot for a key with this hash.
    fn vacant_slot(&mut self, hash: u64) -> SlotId {
        // Removed entries leave their slots in the queues, and without evictions they would stay.
        if self.free.is_empty() && self.slots.len() > self.len() + self.len() / 8 + 64 {
            self.eviction.retain(|slot| {
                let is_taken = self.slots[slot as usize].is_some();
                self.free.extend((!is_taken).then_some(slot));
                is_taken
            });
        }
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.places.push(Place::NONE);
            (self.slots.len() - 1) as SlotId
        });
        self.index.insert(hash, slot);
        slot
    }

    fn vacate(&mut self, slot: SlotId, hash: u64, pending: &mut Pending) {
        let Some(entry) = self.slots[slot as usize].take() else {
            return;
        };
        self.index.remove(hash, slot);
        self.eviction.reweigh(&entry.rank, entry.weight(), 0);
        pending.take_back(
            &entry.key,
            std::mem::replace(&mut self.places[slot as usize], Place::NONE),
        );
        self.let_go(entry.bytes);
    }

    #[inline]
    fn let_go(&mut self, bytes: Option<Arc<[u8]>>) {
        if let Some(bytes) = bytes.filter(|bytes| bytes.len() <= MAX_LINGERING_BYTES) {
            prefetch_shared(&bytes);
            self.lingering = Some(bytes);
        }
    }

    /// The entry that has just been set is `spared`, or a large one might never stay.
    fn make_room(&mut self, spared: Option<SlotId>, pending: &mut Pending) {
        while self.bytes() > self.capacity()
            && let Some(slot) = self.eviction.pop()
        {
            if let Some(entry) = &mut self.slots[slot as usize] {
                if entry.rank.uses() > 0 || spared == Some(slot) {
                    let bytes = entry.weight();
                    self.eviction.reprieve(slot, &mut entry.rank, bytes);
                    continue;
                }
                let hash = self.hasher.hash_one(&entry.key);
                self.eviction.dismiss(hash, self.index.len());
                self.vacate(slot, hash, pending);
                self.evictions += 1;
            }
            self.free.push(slot);
        }
        if self.free.len() > self.len() + self.capacity() as usize / (32 * size_of::<Entry>()) {
            self.repack();
        }
        if let Some(next) = self.eviction.peek() {
            prefetch(&self.slots[next as usize]);
            prefetch(&self.places[next as usize]);
        }
    }

    pub fn remove(&mut self, key: &[u8], pending: &mut Pending) {
        let hash = self.hash(key);
        if let Some((slot, _)) = self.find(hash, key) {
            self.vacate(slot, hash, pending);
        }
    }

    /// Empties the cache, and gives what it was.
    fn restart(&mut self) -> Self {
        let empty = Self {
            evictions: self.evictions,
            ..Self::new(self.capacity(), self.hasher.clone(), self.next_version)
        };
        std::mem::replace(self, empty)
    }

    /// Empties the cache, for a clear that supersedes every place.
    pub fn discard(&mut self) {
        self.restart();
    }

    pub fn clear(&mut self, pending: &mut Pending) {
        let old = self.restart();
        for (entry, place) in old.slots.into_iter().zip(old.places) {
            entry.inspect(|entry| pending.take_back(&entry.key, place));
        }
    }

    pub fn set_capacity(&mut self, bytes: u64, pending: &mut Pending) {
        self.eviction.capacity_bytes = bytes.max(MIN_CAPACITY_BYTES);
        self.make_room(None, pending);
    }

    /// Gives back the slots that fewer or larger entries have left empty.
    #[cold]
    fn repack(&mut self) {
        let mut old = self.restart();
        for old_slot in old.eviction.slots().map(|slot| slot as usize) {
            if let Some(entry) = old.slots[old_slot].take() {
                let hash = self.hash(&entry.key);
                let slot = self.vacant_slot(hash);
                if let Some(bytes) = &entry.bytes {
                    self.index.set_hint(hash, slot, SharedHint::of(bytes));
                }
                self.eviction.enqueue(slot, &entry.rank, entry.weight());
                (self.slots[slot as usize], self.places[slot as usize]) =
                    (Some(entry), old.places[old_slot]);
            }
        }
    }

    #[inline]
    pub fn capacity(&self) -> u64 {
        self.eviction.capacity_bytes
    }

    #[inline]
    pub fn bytes(&self) -> u64 {
        self.eviction.bytes()
    }

    pub fn len(&self) -> usize {
        self.index.len()
    }

    pub fn evictions(&self) -> u64 {
        self.evictions
    }

    /// Up to `limit` keys that have a value, those that would be evicted last first.
    pub fn hottest(&self, limit: usize) -> Vec<Key> {
        let ranks = (0..=MOST_USES)
            .rev()
            .flat_map(|uses| [(uses, true), (uses, false)]);
        let ranked = ranks.flat_map(|rank| {
            self.slots
                .iter()
                .flatten()
                .filter(move |entry| (entry.rank.uses(), entry.rank.is_main()) == rank)
        });
        let present = ranked.filter(|entry| entry.bytes.is_some() && !entry.is_oversized);
        present.take(limit).map(|entry| entry.key.clone()).collect()
    }
}
