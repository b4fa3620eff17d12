//! All that the engine holds in DRAM about a share of the keys, under one lock.
//!
//! A record is appended under the locks of its keys' shards, so a shard sees its records in commit
//! order. On an SSD the record is not durable then, so its effects are *staged*. Whoever next takes
//! the lock publishes those that have become durable. A session thus appears in all its shards at
//! the instant when the journal's watermark passes it.

mod cached;
mod census;
mod eviction;
mod index;
mod leases;
mod pending;
mod places;
mod slot_index;
mod table;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use foldhash::fast::SeedableRandomState;

use cached::Cached;
pub(crate) use cached::entry_bytes;
use leases::Leases;
pub(crate) use leases::{Access, Holder, Phase};
use pending::Pending;
pub(crate) use pending::{Base, Dependency, Place};
pub(crate) use table::{Cell, Shards};

use crate::options::Options;
use crate::path::{Parked, Placed};
use crate::record::{Derived, Effect};
use crate::runtime::{Moment, Promise};
use crate::{Key, Policy, Sequence, Value};

/// A load that is under way. It may fill the cache only while its shard still lists it.
pub(crate) type Flight = Arc<Promise<Placed<Option<Value>>>>;

/// A record's effect on one key or, with `None`, its clear of all.
struct Staged {
    change: Option<(Key, Effect)>,
    place: Place,
    time: Duration,
}

type ByKey<T> = HashMap<Key, T, SeedableRandomState>;

pub(crate) struct Shard {
    options: Arc<Options>,
    pub cached: Cached,
    pub pending: Pending,
    staged: VecDeque<Staged>,
    pub leases: Leases,
    pub flights: ByKey<Vec<Flight>>,
    /// The fill leases that are out: a token for each, and when it expires.
    pub fills: ByKey<(u64, Moment)>,
    /// Submitted writes that could not go at once, in the order in which they came.
    pub parked: ByKey<VecDeque<Parked>>,
    /// The records appended since the start whose first key is in this shard.
    pub records: u64,
    /// Those that were pending at the start.
    pub recovered: u64,
    pressed_at_bytes: usize,
}

impl Shard {
    fn new(
        options: &Arc<Options>,
        capacity_bytes: u64,
        hasher: &SeedableRandomState,
        first_version: u64,
    ) -> Self {
        Self {
            options: Arc::clone(options),
            cached: Cached::new(capacity_bytes, hasher.clone(), first_version),
            pending: Pending::new(hasher),
            staged: VecDeque::new(),
            leases: Leases::new(hasher.clone()),
            flights: HashMap::with_hasher(hasher.clone()),
            fills: HashMap::with_hasher(hasher.clone()),
            parked: HashMap::with_hasher(hasher.clone()),
            records: 0,
            recovered: 0,
            pressed_at_bytes: 0,
        }
    }

    /// Whether [`Shard::publish_durable`] has anything to do.
    #[inline]
    pub fn is_behind(&self, durable: impl FnOnce() -> Sequence) -> bool {
        self.staged
            .front()
            .is_some_and(|staged| staged.place.sequence <= durable())
    }

    #[inline]
    pub fn publish_durable(&mut self, durable: impl Fn() -> Sequence) {
        while let Some(Staged {
            change,
            place,
            time,
        }) = self
            .staged
            .pop_front_if(|staged| staged.place.sequence <= durable())
        {
            match change {
                Some((key, effect)) => self.publish(key, effect, place, time),
                None => self.publish_clear(place),
            }
        }
    }

    pub fn stage(&mut self, change: Option<(Key, Effect)>, place: Place, time: Duration) {
        self.staged.push_back(Staged {
            change,
            place,
            time,
        });
    }

    #[inline]
    pub fn publish(&mut self, key: Key, effect: Effect, place: Place, time: Duration) {
        let is_carried =
            self.options.policy != Policy::WriteAround && self.pending.can_hand_over(&key);
        let value = match effect {
            Effect::Put(value) if is_carried => Some(value),
            Effect::Delete if is_carried => None,
            effect => return self.publish_apart(key, effect, place, time),
        };
        self.void_reads(&key);
        self.cached.set(key, value, Some(place), &mut self.pending);
    }

    fn publish_apart(&mut self, key: Key, effect: Effect, place: Place, time: Duration) {
        // A load that began with merges applies those that are pending when it ends, so it can
        // outlive another. Otherwise a hot counter could never be loaded.
        let keeps_flights = matches!(effect, Effect::Merge(_)) && self.pending.ends_in_merge(&key);
        let flights = if keeps_flights {
            self.flights.remove_entry(&key)
        } else {
            None
        };
        self.remember(&key, effect.trace(), place, time);
        self.show(key, effect, time);
        if let Some((key, flights)) = flights {
            self.flights.insert(key, flights);
        }
    }

    pub fn publish_clear(&mut self, place: Place) {
        self.cached.discard();
        self.pending.clear(place);
        self.invalidate_all();
    }

    /// Brings the cached entry up to date with an effect.
    #[inline]
    pub fn show(&mut self, key: Key, effect: Effect, time: Duration) {
        self.void_reads(&key);
        let entry = match effect {
            _ if self.options.policy == Policy::WriteAround => None,
            Effect::Put(value) => Some(Some(value)),
            Effect::Delete => Some(None),
            Effect::Mapping(Derived::Invalidate) => None,
            Effect::Mapping(Derived::Set(value)) => Some(value),
            Effect::Merge(merge) | Effect::Mapping(Derived::Merge(merge)) => {
                let merged = |base: Option<Value>| {
                    self.options
                        .operators
                        .apply(&merge, base.as_ref(), time)
                        .ok()
                        .map(Some)
                };
                self.cached
                    .get(&key)
                    .filter(|base| !base.as_ref().is_some_and(|base| base.has_expired(|| time)))
                    .and_then(merged)
            }
        };
        match entry {
            Some(value) => self.cached.set(key, value, None, &mut self.pending),
            None => self.cached.remove(&key, &mut self.pending),
        }
    }

    /// Keeps the loads and fills of a key that are under way from filling the cache.
    #[inline]
    fn void_reads(&mut self, key: &[u8]) {
        if !self.flights.is_empty() {
            self.flights.remove(key);
        }
        if !self.fills.is_empty() {
            self.fills.remove(key);
        }
    }

    /// Caches a value that was read and not written, and gives it its version.
    pub fn fill(&mut self, key: &[u8], value: &mut Option<Value>) {
        self.cached.fill(key, value, &mut self.pending);
    }

    pub fn set_capacity(&mut self, bytes: u64) {
        self.cached.set_capacity(bytes, &mut self.pending);
    }

    pub fn invalidate(&mut self, key: &[u8]) {
        self.cached.remove(key, &mut self.pending);
        self.void_reads(key);
    }

    pub fn invalidate_all(&mut self) {
        self.cached.clear(&mut self.pending);
        self.flights.clear();
        self.fills.clear();
    }

    fn newest_staged(&self, key: &[u8]) -> Option<&Staged> {
        self.staged.iter().rfind(|staged| {
            staged
                .change
                .as_ref()
                .is_none_or(|(other, _)| **other == *key)
        })
    }

    /// The newest record on `key` that is not durable yet.
    pub fn staged_through(&self, key: &[u8]) -> Option<Sequence> {
        self.newest_staged(key).map(|staged| staged.place.sequence)
    }

    /// Whether a deferred write of `key` may be published before it is durable. It must not pass a
    /// staged one, which would then replace it.
    pub fn may_defer(&self, key: &[u8]) -> bool {
        self.newest_staged(key).is_none()
    }

    /// The value that the next write builds on, if it is in memory, and the record that must be
    /// durable before anyone is told of it.
    pub fn latest(&self, key: &[u8]) -> Option<(Option<Value>, Option<Sequence>)> {
        let Some(staged) = self.newest_staged(key) else {
            return Some((self.cached.get(key)?, None));
        };
        let value = match &staged.change {
            Some((_, Effect::Put(value))) => Some(value.clone()),
            Some((_, Effect::Delete)) | None => None,
            Some((_, Effect::Merge(_) | Effect::Mapping(_))) => return None,
        };
        Some((value, Some(staged.place.sequence)))
    }

    /// The newest write on `key` that the store does not have.
    pub fn newest(&self, key: &[u8]) -> Option<Place> {
        self.newest_staged(key)
            .map(|staged| staged.place)
            .or_else(|| self.newest_published(key))
    }

    /// Whether a merge on `key` may be journaled without its value being known.
    pub fn takes_blind_merge(&self, key: &[u8]) -> bool {
        let is_mapped = match self.newest_staged(key) {
            Some(staged) => matches!(staged.change, Some((_, Effect::Mapping(_)))),
            None => self.pending.ends_in_mapping(key),
        };
        !is_mapped && self.has_room_for_merges()
    }

    fn has_room_for_merges(&self) -> bool {
        self.pending.layer_bytes() <= self.merge_bytes()
    }

    fn merge_bytes(&self) -> usize {
        (self.cached.capacity() / 8).max(256 << 10) as usize
    }

    /// Whether pending merges take so much that they should be sent or folded. After a yes, the next
    /// comes only once they have grown further.
    pub fn is_short_of_merge_room(&mut self) -> bool {
        let (bytes, limit) = (self.pending.layer_bytes(), self.merge_bytes());
        let is_short = bytes >= (limit / 4).max(self.pressed_at_bytes + limit / 8);
        self.pressed_at_bytes = if is_short {
            bytes
        } else {
            bytes.min(self.pressed_at_bytes)
        };
        is_short
    }
}
