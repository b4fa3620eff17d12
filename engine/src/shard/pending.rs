//! What one shard remembers of the writes that the store does not have yet.
//!
//! For most keys that is where their newest put or delete lies in the journal. Merges, mappings and
//! dead letters are rare, and are kept apart as *layers*. A key's value is its newest whole value,
//! or else the store's, with the later merges on top.

use std::collections::HashMap;
use std::time::Duration;

use foldhash::fast::SeedableRandomState;
use holdback_journal::Address;
use indexmap::IndexMap;

use crate::record::{QueueId, QueueSet, Trace};
use crate::{Key, Merge, Sequence, Value};

/// Where a record is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub sequence: Sequence,
    pub address: Address,
    pub len: u32,
    pub queue: QueueId,
}

/// A write that must reach the store before something else may happen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Dependency {
    pub queue: QueueId,
    pub sequence: Sequence,
}

impl Place {
    pub fn dependency(&self) -> Dependency {
        Dependency {
            queue: self.queue,
            sequence: self.sequence,
        }
    }

    pub fn is_letter(&self) -> bool {
        self.address.is_shelved()
    }
}

struct Layer {
    /// For a merge or a mapping, the address only tells whether it is a dead letter.
    place: Place,
    time: Duration,
    trace: Trace,
}

impl Layer {
    fn bytes(&self) -> usize {
        match &self.trace {
            Trace::Merge(merge) | Trace::Mapping(Some(merge)) => {
                2 * size_of::<Self>() + merge.operand.len()
            }
            Trace::Whole | Trace::Mapping(None) => 0,
        }
    }
}

/// Where the value comes from that a key's pending merges apply to.
#[derive(Clone)]
pub(crate) enum Base {
    Store,
    Journal(Place),
    Known(Option<Value>),
    /// The store, but only once this session, which maps to the key, has reached it.
    Behind(Place),
}

pub(crate) struct Pending {
    wholes: IndexMap<Key, Place, SeedableRandomState>,
    /// Oldest first, and never empty.
    layers: HashMap<Key, Vec<Layer>, SeedableRandomState>,
    /// The store's value from just before the merge with this sequence, which is being sent. Until
    /// the outcome is known, the store's own value may or may not include that merge.
    pins: HashMap<Key, (Sequence, Option<Value>), SeedableRandomState>,
    cleared: Option<Place>,
    layer_bytes: usize,
}

impl Pending {
    pub fn new(hasher: &SeedableRandomState) -> Self {
        Self {
            wholes: IndexMap::with_hasher(hasher.clone()),
            layers: HashMap::with_hasher(hasher.clone()),
            pins: HashMap::with_hasher(hasher.clone()),
            cleared: None,
            layer_bytes: 0,
        }
    }

    /// Notes a write that is newer than all others on the key, or one that is now a dead letter.
    #[inline]
    pub fn add(&mut self, key: &Key, trace: Trace, place: Place, time: Duration) {
        if matches!(trace, Trace::Whole) && !place.is_letter() {
            self.wholes.insert(key.clone(), place);
        } else {
            self.add_layer(key, Layer { place, time, trace });
        }
    }

    fn add_layer(&mut self, key: &Key, layer: Layer) {
        if matches!(layer.trace, Trace::Mapping(None)) && !layer.place.is_letter() {
            // A miss now waits for this session, and so for every earlier one.
            self.remove_layers(key, |older| {
                matches!(older.trace, Trace::Mapping(_)) && !older.place.is_letter()
            });
        }
        self.layer_bytes += layer.bytes();
        let layers = self.layers.entry(key.clone()).or_default();
        layers.insert(
            layers.partition_point(|older| older.place.sequence <= layer.place.sequence),
            layer,
        );
    }

    fn remove_layers(&mut self, key: &[u8], mut goes: impl FnMut(&Layer) -> bool) -> bool {
        let Some(layers) = self.layers.get_mut(key) else {
            return false;
        };
        let count = layers.len();
        self.layer_bytes -= layers
            .extract_if(.., |layer| goes(layer))
            .map(|layer| layer.bytes())
            .sum::<usize>();
        let has_changed = layers.len() < count;
        if layers.is_empty() {
            self.layers.remove(key);
        }
        has_changed
    }

    fn layers(&self, key: &[u8]) -> &[Layer] {
        self.layers.get(key).map_or(&[], Vec::as_slice)
    }

    pub fn clear(&mut self, place: Place) {
        self.wholes.clear();
        self.cleared = Some(place);
    }

    /// Forgets the writes of `queues` on `key` up to `through`, which the store now has, and the
    /// dead letters that they supersede. Says whether any layer went.
    pub fn retire(&mut self, key: &[u8], queues: QueueSet, through: Sequence) -> bool {
        let is_stored = |place: &Place| {
            place.sequence <= through && queues.contains(place.queue) && !place.is_letter()
        };
        let whole = self.remove_whole(key, is_stored);
        if self.wholes.capacity() > 4 * self.wholes.len().max(1 << 14) {
            self.wholes.shrink_to(2 * self.wholes.len());
        }
        if self.layers.is_empty() && self.pins.is_empty() {
            return false;
        }
        self.pins.remove(key);
        self.remove_layers(key, |layer| {
            is_stored(&layer.place) || Some(layer.place.sequence) < whole
        })
    }

    fn remove_whole(&mut self, key: &[u8], goes: impl FnOnce(&Place) -> bool) -> Option<Sequence> {
        let (index, _, &place) = self
            .wholes
            .get_full(key)
            .filter(|(_, _, place)| goes(place))?;
        self.wholes.swap_remove_index(index);
        Some(place.sequence)
    }

    /// Notes a clear that has become a dead letter.
    pub fn restore_clear(&mut self, place: Place) {
        if self
            .cleared
            .is_none_or(|cleared| cleared.sequence <= place.sequence)
        {
            self.cleared = Some(place);
        }
    }

    /// Forgets the clear at `sequence`, and says whether it was the newest.
    pub fn forget_clear(&mut self, sequence: Sequence) -> bool {
        self.cleared
            .take_if(|place| place.sequence == sequence)
            .is_some()
    }

    /// Forgets one record's writes on `key`.
    pub fn forget(&mut self, key: &[u8], sequence: Sequence) {
        self.remove_whole(key, |place| place.sequence == sequence);
        self.remove_layers(key, |layer| layer.place.sequence == sequence);
    }

    pub fn relocate(&mut self, key: &[u8], to: Place) {
        let layers = self
            .layers
            .get_mut(key)
            .filter(|_| to.is_letter())
            .into_iter()
            .flatten();
        let places = layers
            .map(|layer| &mut layer.place)
            .chain(self.wholes.get_mut(key));
        for place in places
            .filter(|place| place.sequence == to.sequence && place.is_letter() == to.is_letter())
        {
            place.address = to.address;
        }
    }

    /// Makes the merge at `sequence` stand for those from `first` on as well.
    pub fn fold(&mut self, key: &[u8], first: Sequence, sequence: Sequence, merge: Merge) {
        let last = self
            .layers(key)
            .iter()
            .find(|layer| layer.place.sequence == sequence);
        if let Some(&Layer { place, time, .. }) = last {
            self.remove_layers(key, |layer| {
                (first..=sequence).contains(&layer.place.sequence)
            });
            self.add_layer(
                &Key::new(key),
                Layer {
                    place,
                    time,
                    trace: Trace::Merge(merge),
                },
            );
        }
    }

    pub fn pin(&mut self, key: Key, sequence: Sequence, value: Option<Value>) {
        self.pins.insert(key, (sequence, value));
    }

    pub fn has_pin_before(&self, key: &[u8], sequence: Sequence) -> bool {
        self.pins
            .get(key)
            .is_some_and(|(pinned, _)| *pinned < sequence)
    }

    pub fn unpin(&mut self, key: &[u8], sequence: Sequence) {
        if self.pinned(key, sequence).is_some() {
            self.pins.remove(key);
        }
    }

    pub fn pinned(&self, key: &[u8], sequence: Sequence) -> Option<Option<Value>> {
        self.pins
            .get(key)
            .filter(|(pinned, _)| *pinned == sequence)
            .map(|(_, value)| value.clone())
    }

    /// The key's base, and the first sequence whose merges apply to it.
    pub fn base(&self, key: &[u8]) -> (Base, Sequence) {
        let behind = |place: &Place| Sequence(place.sequence.0 + 1);
        let layers = self
            .layers(key)
            .iter()
            .filter_map(|layer| match layer.trace {
                Trace::Whole => Some((Base::Journal(layer.place), behind(&layer.place))),
                Trace::Mapping(_) => Some((Base::Behind(layer.place), behind(&layer.place))),
                Trace::Merge(_) => None,
            });
        let pin = self
            .pins
            .get(key)
            .map(|(sequence, value)| (Base::Known(value.clone()), *sequence));
        let cleared = self
            .cleared
            .map(|place| (Base::Known(None), behind(&place)));
        let whole = self
            .wholes
            .get(key)
            .map(|place| (Base::Journal(*place), behind(place)));
        // Of equals the last wins: a session's mapping outranks its put.
        let candidates = pin.into_iter().chain(cleared).chain(whole).chain(layers);
        candidates
            .max_by_key(|(_, from)| *from)
            .unwrap_or((Base::Store, Sequence(0)))
    }

    /// The key's merges from `first` on, with their commit times.
    pub fn merges(&self, key: &[u8], first: Sequence) -> impl Iterator<Item = (&Merge, Duration)> {
        self.layers(key)
            .iter()
            .filter_map(move |layer| match &layer.trace {
                Trace::Merge(merge) if layer.place.sequence >= first => Some((merge, layer.time)),
                _ => None,
            })
    }

    /// The newest sessions that map to the key, as far back as each has an edit for its entry, oldest
    /// first. With them comes the newest write on the key before those.
    pub fn overlay(&self, key: &[u8]) -> (Option<Place>, Vec<(Place, Merge, Duration)>) {
        let below = self
            .wholes
            .get(key)
            .copied()
            .into_iter()
            .chain(self.cleared)
            .max_by_key(|place| place.sequence);
        let (mut below, mut edits) = (below, Vec::new());
        for layer in self.layers(key) {
            match &layer.trace {
                _ if below.is_some_and(|below| layer.place.sequence <= below.sequence) => {}
                Trace::Mapping(Some(merge)) => edits.push((layer.place, merge.clone(), layer.time)),
                _ => {
                    below = Some(layer.place);
                    edits.clear();
                }
            }
        }
        (below, edits)
    }

    /// The newest pending write that touches `key`.
    pub fn newest(&self, key: &[u8]) -> Option<Place> {
        let layer = self.layers(key).last().map(|layer| layer.place);
        let places = self
            .wholes
            .get(key)
            .copied()
            .into_iter()
            .chain(self.cleared)
            .chain(layer);
        places.max_by_key(|place| place.sequence)
    }

    pub fn ends_in_merge(&self, key: &[u8]) -> bool {
        self.layers(key)
            .last()
            .is_some_and(|layer| matches!(layer.trace, Trace::Merge(_)))
    }

    /// The oldest dead letter that touches `key`.
    pub fn letter(&self, key: &[u8]) -> Option<Sequence> {
        self.layers(key)
            .first()
            .filter(|layer| layer.place.is_letter())
            .map(|layer| layer.place.sequence)
    }

    pub fn ends_in_mapping(&self, key: &[u8]) -> bool {
        self.layers(key)
            .last()
            .is_some_and(|layer| matches!(layer.trace, Trace::Mapping(_)))
    }

    /// The later put, delete or clear that makes the put or delete at `sequence` needless.
    pub fn successor(&self, key: &[u8], sequence: Sequence) -> Option<Place> {
        let later = self
            .wholes
            .get(key)
            .copied()
            .or(self.cleared)
            .filter(|place| place.sequence > sequence)?;
        let layers = self.layers(key);
        let next = layers.get(layers.partition_point(|layer| layer.place.sequence <= sequence));
        next.is_none_or(|layer| layer.place.sequence > later.sequence)
            .then_some(later)
    }

    pub fn layered_keys(&self) -> Vec<Key> {
        self.layers.keys().cloned().collect()
    }

    pub fn keys(&self) -> usize {
        self.wholes.len()
            + self
                .layers
                .keys()
                .filter(|key| !self.wholes.contains_key(*key))
                .count()
    }

    /// The memory that pending merges take.
    pub fn layer_bytes(&self) -> usize {
        self.layer_bytes
    }
}
