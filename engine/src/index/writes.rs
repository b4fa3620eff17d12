//! A shard's pending writes, wherever their places are.
//!
//! The place of a key's newest put or delete is carried by its cached entry, or is in [`Pending`],
//! and never both. It is in `Pending` for any key that has layers, so that it leaves in the same
//! instant as they do.
//!
//! [`Pending`]: super::pending::Pending

use std::time::Duration;

use super::pins::Base;
use super::shard::Shard;
use crate::log::Place;
use crate::record::{QueueId, Trace};
use crate::{Key, Merge, Sequence};

impl Shard {
    /// Where the key's newest pending put or delete is.
    #[inline]
    pub(super) fn whole(&self, key: &[u8]) -> Option<Place> {
        self.pending.whole(key, self.cached.place(key))
    }

    fn take_back(&mut self, key: &[u8]) {
        if let Some(place) = self.cached.place_mut(key) {
            self.pending
                .take_back(key, std::mem::replace(place, Place::NONE));
        }
    }

    /// Notes a write that no entry carries. It is newer than all others on the key, or is now a dead
    /// letter.
    #[inline]
    pub fn remember(&mut self, key: &Key, mut trace: Trace, place: Place, time: Duration) {
        if matches!(trace, Trace::Mapping(Some(_)))
            && !place.is_letter()
            && !self.has_room_for_merges()
        {
            trace = Trace::Mapping(None);
        }
        self.take_back(key);
        self.pending.add(key, trace, place, time);
    }

    /// Forgets one record's writes on `key`.
    pub fn forget(&mut self, key: &[u8], sequence: Sequence) {
        self.take_back(key);
        self.pending.forget(key, sequence);
    }

    /// Notes that a record has moved.
    pub fn relocate(&mut self, key: &[u8], to: Place) {
        self.pending.relocate(key, self.cached.place_mut(key), to);
    }

    /// Notes how far the store has come. Says whether the keys of those records must also be
    /// [retired](Shard::retire) one by one.
    pub(super) fn note_stored(&mut self, marks: &[(QueueId, Sequence)]) -> bool {
        for key in self.pending.note_stored(marks) {
            self.flights.remove(&key);
        }
        self.cached.drop_spared(&self.pending);
        !self.pending.is_all_carried()
    }

    /// Retires several keys, whose cache misses overlap.
    pub(super) fn retire_all(&mut self, keys: &[Key]) {
        self.pending
            .prefetch_all(keys.iter().map(|key| self.cached.hash(key)));
        keys.iter().for_each(|key| self.retire(key));
    }

    /// Forgets all the writes on `key` that the store has.
    #[inline]
    fn retire(&mut self, key: &[u8]) {
        if self.pending.retire(key) {
            self.flights.remove(key);
            if self.aged.contains(key) {
                self.refresh_aged(key);
            }
        }
    }

    /// The keys that have a pending write. One may come twice.
    pub fn written_keys(&self) -> impl Iterator<Item = &Key> {
        self.pending.written_keys(self.cached.carried())
    }

    /// The key's base, and the first sequence whose merges apply to it.
    pub fn base(&self, key: &[u8]) -> (Base, Sequence) {
        self.pending.base(key, self.whole(key))
    }

    /// The newest sessions that map to the key, as far back as each has an edit for its entry, oldest
    /// first. With them comes the newest write on the key before those.
    pub fn overlay(&self, key: &[u8]) -> (Option<Place>, Vec<(Place, Merge, Duration)>) {
        self.pending.overlay(key, self.whole(key))
    }

    /// The newest pending write that touches `key` and is not staged.
    #[inline]
    pub fn newest_published(&self, key: &[u8]) -> Option<Place> {
        self.pending.newest(key, self.whole(key))
    }

    /// The later put, delete or clear that makes the write at `sequence` needless.
    pub fn successor(&self, key: &[u8], sequence: Sequence) -> Option<Place> {
        self.pending.successor(key, self.whole(key), sequence)
    }
}
