//! All that the engine holds in DRAM about a share of the keys, under one lock.
//!
//! A record is appended under the locks of its keys' shards, so a shard sees its records in commit
//! order. On an SSD the record is not durable then, so its effects are *staged*. Whoever next takes
//! the lock publishes those that have become durable. A session thus appears in all its shards at
//! the instant when the journal's watermark passes it.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use foldhash::fast::SeedableRandomState;

use super::cached::{Cached, Origin};
use super::issuer::Issuer;
use super::leases::Leases;
use super::pending::Pending;
use super::waiting::{Flight, Parked};
use super::watches::Watches;
use crate::log::Place;
use crate::options::Options;
use crate::record::{ByQueue, Derived, Effect, Holds, QueueId, Trace};
use crate::runtime::Moment;
use crate::{Key, Policy, Sequence, Shape, Value, Version};

/// More cache misses than this do not overlap.
const MOST_PREFETCHED: usize = 64;

/// A record's effect on one key or, with `None`, its clear of all.
pub(super) struct Staged {
    pub change: Option<(Key, Effect)>,
    place: Place,
    time: Duration,
}

type ByKey<T> = HashMap<Key, T, SeedableRandomState>;

pub(crate) struct Shard {
    pub(super) options: Arc<Options>,
    pub cached: Cached,
    pub pending: Pending,
    staged: VecDeque<Staged>,
    pub leases: Leases,
    pub flights: ByKey<Vec<Flight>>,
    /// The fill leases that are out: a token for each, and when it expires.
    pub fills: ByKey<(u64, Moment)>,
    pub watches: Watches,
    /// Submitted writes that could not go at once, in the order in which they came.
    pub parked: ByKey<VecDeque<Parked>>,
    /// The records appended since the start whose first key is in this shard.
    pub records: u64,
    /// Those and the recovered ones, by queue. The default queue's count is not kept up.
    pub by_queue: Box<ByQueue>,
    /// Those that were pending at the start.
    pub recovered: u64,
    pub(super) pressed_at_bytes: usize,
    /// The keys whose pending merges rest on a value that is too [old](super::aging).
    pub(super) aged: HashSet<Key>,
    /// Its share of the journal.
    pub(super) journal_bytes: u64,
}

impl Shard {
    #[inline]
    pub fn count_record(&mut self, queue: QueueId) {
        self.records += 1;
        if queue != QueueId::DEFAULT {
            self.by_queue.count(queue);
        }
    }

    pub(super) fn new(
        options: &Arc<Options>,
        (capacity_bytes, journal_bytes): (u64, u64),
        hasher: &SeedableRandomState,
        versions: &Issuer,
    ) -> Self {
        Self {
            options: Arc::clone(options),
            cached: Cached::new(capacity_bytes, hasher.clone(), versions.share()),
            pending: Pending::new(hasher, options.operators.rows.clone()),
            staged: VecDeque::new(),
            leases: Leases::new(hasher.clone()),
            flights: HashMap::with_hasher(hasher.clone()),
            fills: HashMap::with_hasher(hasher.clone()),
            watches: Watches::new(hasher.clone()),
            parked: HashMap::with_hasher(hasher.clone()),
            records: 0,
            by_queue: Box::default(),
            recovered: 0,
            pressed_at_bytes: 0,
            aged: HashSet::new(),
            journal_bytes,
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
        if self.is_behind(&durable) {
            self.publish_through(durable());
        }
    }

    fn publish_through(&mut self, durable: Sequence) {
        let is_durable = |staged: &Staged| staged.place.sequence <= durable;
        let ready = self.staged.iter().take_while(|it| is_durable(it));
        for (key, _) in ready
            .take(MOST_PREFETCHED)
            .filter_map(|it| it.change.as_ref())
        {
            (self.cached).prefetch_entry(self.cached.hash(key), 0, &self.pending);
        }
        while let Some(Staged {
            change,
            place,
            time,
        }) = self.staged.pop_front_if(|it| is_durable(it))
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
        let is_carried = self.is_carried(&key);
        let value = match effect {
            Effect::Put(value) if is_carried => Some(value),
            Effect::Delete if is_carried => None,
            effect => return self.publish_apart(key, effect, place, time),
        };
        self.void_reads(&key);
        (self.cached).set(key, (value, Origin::Stored), Some(place), &mut self.pending);
    }

    /// Whether the key's entry would carry the place of a put or a delete.
    #[inline]
    fn is_carried(&self, key: &[u8]) -> bool {
        self.options.policy != Policy::WriteAround
            && !self.cached.is_off()
            && self.pending.can_hand_over(key)
    }

    /// Publishes a put of borrowed bytes, if they can [overwrite](Cached::overwrite) the old value.
    #[inline]
    pub fn publish_in_place(
        &mut self,
        (key, hash): (&[u8], u64),
        value: (&[&[u8]], Shape),
        place: Place,
    ) -> Option<Version> {
        if !self.is_carried(key) {
            return None;
        }
        let version = (self.cached).overwrite((key, hash), value, place, &mut self.pending)?;
        self.void_reads(key);
        Some(version)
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
        if matches!(&effect, Effect::Merged(merged) if merged.holds == Holds::Base) {
            self.remember(&key, Trace::Base, place, time);
        }
        // A load may have cached the key after this merge had found it missing.
        let is_first = matches!(effect, Effect::Merge(_)) && self.pending.layers(&key).is_empty();
        let loaded = is_first.then(|| self.cached.get(&key)).flatten();
        self.remember(&key, effect.trace(), place, time);
        (loaded.into_iter()).for_each(|value| self.pin_loaded(&key, value));
        self.show(key, effect, time);
        if let Some((key, flights)) = flights {
            self.flights.insert(key, flights);
        }
    }

    pub fn publish_clear(&mut self, place: Place) {
        match self.options.operators.rows {
            // The entries of rows carry places that stay.
            Some(_) => self.cached.clear(&mut self.pending),
            None => self.cached.discard(),
        }
        self.pending.clear(place);
        self.invalidate_all();
    }

    /// Brings the cached entry up to date with an effect.
    #[inline]
    pub fn show(&mut self, key: Key, effect: Effect, time: Duration) {
        self.void_reads(&key);
        let edit = |base: Option<Option<Value>>, merge| {
            let base = base.filter(|it| !it.as_ref().is_some_and(|it| it.has_expired(|| time)))?;
            let edited = self
                .options
                .operators
                .apply(&key, &merge, base.as_ref(), time);
            edited.ok().map(Some)
        };
        let (value, origin) = match effect {
            Effect::Lent(version) => {
                return self.cached.remove(&key, Some(version), &mut self.pending);
            }
            _ if self.options.policy == Policy::WriteAround => (None, Origin::Stored),
            Effect::Put(value) => (Some(Some(value)), Origin::Stored),
            // A touch keeps whatever version the table has, which may be that of another key's write.
            Effect::Merged(merged) if self.cached.is_off() && merged.keeps_version() => return,
            Effect::Merged(merged) => (Some(Some(merged.after)), Origin::Stored),
            Effect::Delete => (Some(None), Origin::Stored),
            Effect::Merge(merge) => (edit(self.cached.get(&key), merge), Origin::Stored),
            Effect::Mapping(Derived::Invalidate) => (None, Origin::Derived),
            Effect::Mapping(Derived::Set(value)) => (Some(value), Origin::Derived),
            Effect::Mapping(Derived::Merge(merge)) => {
                let result = self.cached.result(self.cached.hash(&key), &key);
                (edit(result, merge), Origin::Derived)
            }
        };
        match value {
            Some(value) => (self.cached).set(key, (value, origin), None, &mut self.pending),
            None => self.cached.remove(&key, None, &mut self.pending),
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
        self.watches.note_change(key);
    }

    /// Caches a value that was read and not written, and gives it its version.
    pub fn fill(&mut self, key: &[u8], value: &mut Option<Value>, origin: Origin) {
        self.cached.fill(key, (value, origin), &mut self.pending);
    }

    pub fn set_capacity(&mut self, bytes: u64) {
        self.cached.set_capacity(bytes, &mut self.pending);
    }

    pub fn invalidate(&mut self, key: &[u8]) {
        self.cached.remove(key, None, &mut self.pending);
        self.void_reads(key);
    }

    pub fn invalidate_all(&mut self) {
        self.cached.clear(&mut self.pending);
        self.flights.clear();
        self.fills.clear();
        self.watches.note_change_of_all();
    }

    /// Makes blind merges of the staged ones on `key`, or on any.
    pub(super) fn drop_staged_results(&mut self, key: Option<&[u8]>) {
        for (own, effect) in self.staged.iter_mut().filter_map(|it| it.change.as_mut()) {
            if let Effect::Merged(merged) = effect
                && merged.holds != Holds::Base
                && key.is_none_or(|key| **own == *key)
            {
                *effect = Effect::Merge(merged.merge.clone());
            }
        }
    }

    fn touches(&self, staged: &Staged, key: &[u8]) -> bool {
        match &staged.change {
            Some((other, _)) => **other == *key,
            None => !self.pending.is_row(key),
        }
    }

    pub(super) fn newest_staged(&self, key: &[u8]) -> Option<&Staged> {
        self.staged.iter().rfind(|staged| self.touches(staged, key))
    }

    pub(super) fn staged_merged_keys(&self) -> impl Iterator<Item = &Key> {
        self.staged
            .iter()
            .filter_map(|staged| match &staged.change {
                Some((key, Effect::Merged(_))) => Some(key),
                _ => None,
            })
    }

    pub(super) fn has_staged_merges(&self) -> bool {
        self.staged_merged_keys().next().is_some()
    }

    pub(super) fn has_staged_session(&self, key: &[u8]) -> bool {
        (self.staged.iter()).any(|it| it.place.is_session && self.touches(it, key))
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
            Some((_, Effect::Lent(_) | Effect::Merge(_) | Effect::Mapping(_))) => return None,
            Some((_, effect)) => effect.value().cloned(),
            None => None,
        };
        Some((value, Some(staged.place.sequence)))
    }

    /// The newest write on `key` that the store does not have.
    pub fn newest(&self, key: &[u8]) -> Option<Place> {
        self.newest_staged(key)
            .map(|staged| staged.place)
            .or_else(|| self.newest_published(key))
    }
}
