//! The places of the pending puts and deletes that no cached entry carries, by key.
//!
//! A backlog can have millions, so each lookup waits for DRAM. Unlike a general map, this table can
//! be told of a key ahead of time, and grows without visiting its keys.

use std::hash::BuildHasher;

use foldhash::fast::SeedableRandomState;
use holdback_journal::sync::prefetch;

use super::eviction::SlotId;
use super::slot_index::SlotIndex;
use crate::Key;
use crate::log::Place;

/// A smaller table is not worth shrinking.
const MIN_SHRUNK_SLOTS: usize = 1 << 16;

pub(super) struct Places {
    hasher: SeedableRandomState,
    index: SlotIndex,
    slots: Vec<Option<(Key, Place)>>,
    free: Vec<SlotId>,
}

impl Places {
    pub fn new(hasher: SeedableRandomState) -> Self {
        Self {
            hasher,
            index: SlotIndex::new(),
            slots: Vec::new(),
            free: Vec::new(),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.index.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn prefetch_bucket(&self, hash: u64) {
        self.index.prefetch(hash);
    }

    #[inline]
    pub fn prefetch_slot(&self, hash: u64) {
        if let Some((slot, ())) = self.index.candidates(hash).next() {
            prefetch(&self.slots[slot as usize]);
        }
    }

    #[inline]
    fn find(&self, hash: u64, key: &[u8]) -> Option<SlotId> {
        let holds_key = |slot: &SlotId| {
            self.slots[*slot as usize]
                .as_ref()
                .is_some_and(|(other, _)| **other == *key)
        };
        self.index
            .candidates(hash)
            .map(|(slot, ())| slot)
            .find(holds_key)
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Place> {
        if self.is_empty() {
            return None;
        }
        let slot = self.find(self.hasher.hash_one(key), key)?;
        self.slots[slot as usize].as_ref().map(|(_, place)| *place)
    }

    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        self.slots.iter().flatten().map(|(key, _)| key)
    }

    pub fn get_mut(&mut self, key: &[u8]) -> Option<&mut Place> {
        let slot = self.find(self.hasher.hash_one(key), key)?;
        self.slots[slot as usize].as_mut().map(|(_, place)| place)
    }

    #[inline]
    pub fn insert(&mut self, key: Key, place: Place) {
        let hash = self.hasher.hash_one(&*key);
        let slot = self.find(hash, &key).unwrap_or_else(|| {
            let slot = self.free.pop().unwrap_or_else(|| {
                self.slots.push(None);
                (self.slots.len() - 1) as SlotId
            });
            self.index.insert(hash, slot);
            slot
        });
        self.slots[slot as usize] = Some((key, place));
    }

    /// Removes the key's place if it `goes`, and gives it.
    #[inline]
    pub fn remove_if(&mut self, key: &[u8], goes: impl FnOnce(&Place) -> bool) -> Option<Place> {
        if self.is_empty() {
            return None;
        }
        let hash = self.hasher.hash_one(key);
        let slot = self.find(hash, key)?;
        let (_, place) = self.slots[slot as usize].take_if(|(_, place)| goes(place))?;
        self.index.remove(hash, slot);
        self.free.push(slot);
        Some(place)
    }

    /// Empties the table, and gives what it was.
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::new(self.hasher.clone()))
    }

    pub fn retain(&mut self, stays: impl Fn(&[u8]) -> bool) {
        let all = self.take().slots.into_iter().flatten();
        (all.filter(|(key, _)| stays(key))).for_each(|(key, place)| self.insert(key, place));
    }

    /// Gives back the memory of a backlog that has mostly gone.
    pub fn shrink(&mut self) {
        if self.slots.len() > MIN_SHRUNK_SLOTS.max(8 * self.len()) {
            self.retain(|_| true);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::Sequence;

    #[test]
    fn it_holds_what_a_map_would_while_it_grows_and_shrinks() {
        let (mut places, mut model) = (Places::new(SeedableRandomState::fixed()), HashMap::new());
        let key = |number: u64| Key::new((number * 7919 % 100_000).to_le_bytes());
        for number in 1..150_000 {
            let place = Place {
                sequence: Sequence(number),
                ..Place::NONE
            };
            places.insert(key(number), place);
            model.insert(key(number), place);
        }
        let goes = |place: &Place| !place.sequence.0.is_multiple_of(20);
        for key in (0..100_000).map(key) {
            let expected = model.get(&key).copied().filter(goes);
            assert_eq!(places.remove_if(&key, goes), expected);
            places.shrink();
        }
        model.retain(|_, place| !goes(place));
        assert!(places.slots.len() < 20_000 && places.len() == model.len());
        assert!(
            (0..100_000)
                .map(key)
                .all(|key| places.get(&key) == model.get(&key).copied())
        );
    }
}
