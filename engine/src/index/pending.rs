//! What one shard remembers of the writes that the store does not have yet.
//!
//! For most keys that is where their newest put or delete lies in the journal. Merges, mappings and
//! dead letters are kept apart as *layers*. A key's value is its newest whole value or base, or else the
//! store's, with the later merges on top.
//!
//! A base is always what the store holds under a merge, never the result of a pending write. So it stays
//! true whatever is discarded.
//!
//! A cached key's entry usually carries the first kind itself. Questions about a key therefore take
//! its newest *whole* value as an argument, which [`index`](super::index) looks up.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use foldhash::fast::SeedableRandomState;

use super::census::Census;
use super::layers::{Layer, Layers};
use super::pins::{Base, Kept, Pin, Pins, Rebase};
use super::places::Places;
use crate::log::Place;
use crate::record::{Dependency, QueueId, Trace};
use crate::store::Rows;
use crate::{Key, Merge, Sequence};

/// What a shard knows about one queue.
#[derive(Default)]
struct QueueState {
    /// The store has its writes up to here, but for dead letters.
    delivered: Sequence,
    /// The journal has noted that up to here, so those writes are no longer pending.
    stored: Sequence,
    carried: Census,
}

pub(crate) struct Pending {
    queues: Vec<QueueState>,
    wholes: Places,
    layers: HashMap<Key, Layers, SeedableRandomState>,
    pub pins: Pins,
    cleared: Option<Place>,
    /// A clear does not concern their keys.
    rows: Option<Arc<dyn Rows>>,
    /// The last dead letter that the store has taken after all.
    pub(super) delivered_letter: Sequence,
    layer_bytes: usize,
}

impl Pending {
    pub fn new(hasher: &SeedableRandomState, rows: Option<Arc<dyn Rows>>) -> Self {
        Self {
            queues: Vec::new(),
            wholes: Places::new(hasher.clone()),
            layers: HashMap::with_hasher(hasher.clone()),
            pins: Pins::new(hasher),
            cleared: None,
            rows,
            delivered_letter: Sequence(0),
            layer_bytes: 0,
        }
    }

    #[inline]
    fn queue(&mut self, queue: QueueId) -> &mut QueueState {
        if queue.index() >= self.queues.len() {
            self.queues
                .resize_with(queue.index() + 1, QueueState::default);
        }
        &mut self.queues[queue.index()]
    }

    #[inline]
    fn is_stored(queues: &[QueueState], place: &Place) -> bool {
        let stored = queues
            .get(place.queue.index())
            .map_or(Sequence(0), |queue| queue.stored);
        place.sequence <= stored && !place.is_letter()
    }

    fn is_delivered(&self, write: Dependency) -> bool {
        let queue = self.queues.get(write.queue.index());
        queue.is_some_and(|queue| write.sequence <= queue.delivered)
    }

    /// Whether the store has the write at `place`, though that may not be retired yet.
    pub fn has_delivered(&self, place: Place) -> bool {
        match place.is_letter() {
            true => place.sequence == self.delivered_letter,
            false => self.is_delivered(place.dependency()),
        }
    }

    /// Whether the key's entry may carry the place of a new put or delete.
    #[inline]
    pub fn can_hand_over(&self, key: &[u8]) -> bool {
        !self.layers.contains_key(key) && !self.pins.by_key.contains_key(key)
    }

    /// Notes that the key's entry, which has carried `old`, now carries `new`.
    #[inline]
    pub fn hand_over(&mut self, key: &[u8], old: Place, new: Place) {
        if old.sequence == Place::NONE.sequence {
            self.wholes.remove_if(key, |_| true);
        } else if !Self::is_stored(&self.queues, &old) {
            self.queue(old.queue).carried.remove(old.sequence);
        }
        self.queue(new.queue).carried.add(new.sequence);
    }

    /// Notes that the key's entry no longer carries `place`.
    #[inline]
    pub fn take_back(&mut self, key: &[u8], place: Place) {
        if !Self::is_stored(&self.queues, &place) {
            self.queue(place.queue).carried.remove(place.sequence);
            self.wholes.insert(Key::new(key), place);
        }
    }

    /// The key's newest put or delete, given what its entry carries.
    #[inline]
    pub(super) fn whole(&self, key: &[u8], carried: Place) -> Option<Place> {
        match Self::is_stored(&self.queues, &carried) {
            true => self.wholes.get(key),
            false => Some(carried),
        }
    }

    /// Starts to fetch from DRAM the first of the two things that a question about a key needs.
    #[inline]
    pub fn prefetch_bucket(&self, hash: u64) {
        self.wholes.prefetch_bucket(hash);
    }

    #[inline]
    pub fn prefetch_slot(&self, hash: u64) {
        self.wholes.prefetch_slot(hash);
    }

    pub(super) fn prefetch_all(&self, hashes: impl Iterator<Item = u64> + Clone) {
        hashes
            .clone()
            .for_each(|hash| self.wholes.prefetch_bucket(hash));
        hashes.for_each(|hash| self.wholes.prefetch_slot(hash));
    }

    pub fn is_all_carried(&self) -> bool {
        self.wholes.is_empty() && self.layers.is_empty() && self.pins.by_key.is_empty()
    }

    /// Notes a write that is newer than all others on the key, or one that is now a dead letter.
    #[inline]
    pub(super) fn add(&mut self, key: &Key, trace: Trace, place: Place, time: Duration) {
        if matches!(trace, Trace::Whole) && !place.is_letter() {
            self.wholes.insert(key.clone(), place);
            if !self.layers.is_empty() {
                self.remove_layers(key, Sequence(u64::MAX), |older| {
                    older.is_overwritten_by(place)
                });
            }
        } else {
            self.add_layer(key, Layer { place, time, trace });
        }
    }

    fn add_layer(&mut self, key: &Key, layer: Layer) {
        if matches!(layer.trace, Trace::Mapping(None)) && !layer.place.is_letter() {
            // A miss now waits for this session, and so for every earlier one.
            self.remove_layers(key, layer.place.sequence, |older| {
                matches!(older.trace, Trace::Mapping(_)) && !older.place.is_letter()
            });
        }
        self.layer_bytes += layer.bytes();
        self.layers.entry(key.clone()).or_default().insert(layer);
    }

    /// Removes the layers up to `through` that go, and says whether there were any.
    fn remove_layers(
        &mut self,
        key: &[u8],
        through: Sequence,
        goes: impl Fn(&Layer) -> bool,
    ) -> bool {
        let Some(layers) = self.layers.get_mut(key) else {
            return false;
        };
        let (count, bytes) = (layers.len(), layers.bytes);
        layers.remove(through, goes);
        self.layer_bytes -= bytes - layers.bytes;
        let has_changed = layers.len() < count;
        if layers.is_empty() {
            self.layers.remove(key);
        }
        has_changed
    }

    pub(super) fn layers(&self, key: &[u8]) -> &Layers {
        static NONE: Layers = Layers::new();
        self.layers.get(key).unwrap_or(&NONE)
    }

    pub(super) fn clear(&mut self, place: Place) {
        let rows = self.rows.as_deref();
        match rows {
            Some(rows) => self.wholes.retain(|key| rows.is_row(key)),
            None => drop(self.wholes.take()),
        }
        self.queues
            .iter_mut()
            .for_each(|queue| queue.carried = Census::default());
        self.cleared = Some(place);
    }

    /// Notes how far the store has come, ahead of the journal.
    pub(super) fn note_delivered(&mut self, marks: &[(QueueId, Sequence)]) {
        for &(queue, mark) in marks {
            let queue = self.queue(queue);
            queue.delivered = queue.delivered.max(mark);
        }
    }

    /// The keys that have a pending write, given the places that entries carry. One may come twice.
    pub(super) fn written_keys<'a>(
        &'a self,
        carried: impl Iterator<Item = (&'a Key, Place)>,
    ) -> impl Iterator<Item = &'a Key> {
        let carried = carried.filter(|(_, place)| !Self::is_stored(&self.queues, place));
        let layered = self.layered_keys().filter(|key| !self.ends_in_mapping(key));
        (carried.map(|(key, _)| key).chain(self.wholes.keys())).chain(layered)
    }

    pub(super) fn layered_keys(&self) -> impl Iterator<Item = &Key> {
        self.layers.keys()
    }

    /// The key's new base, if its merges would need the store once the delivered writes are retired, and
    /// do not now. A base that is only in memory counts if the key's value `is_known`, since a merge may
    /// then follow that reads must answer in an outage.
    pub(super) fn rebase(&self, key: &Key, is_known: impl Fn() -> bool) -> Option<Rebase> {
        let layers = self.layers(key);
        layers
            .last()
            .filter(|last| !self.has_delivered(last.place))?;
        let (whole, pin) = (self.wholes.get(key), self.pin_for_reads(key));
        // A batch may have pinned a base over one that the journal holds, and that is about to go.
        let (base, first) =
            match self.base_with(key, whole, pin.filter(|it| it.kept != Kept::Nowhere)) {
                found @ (Base::Journal(place), _) if self.has_delivered(place) => found,
                _ => self.base_with(key, whole, pin),
            };
        let pin = pin.filter(|pin| pin.under.sequence == first);
        let merges = layers
            .since(first)
            .iter()
            .filter_map(|layer| match &layer.trace {
                Trace::Merge(merge) => Some((layer.place, merge, layer.time)),
                _ => None,
            });
        let (under, ..) = merges
            .clone()
            .find(|(place, ..)| !self.has_delivered(*place))?;
        let goes = match (&base, pin) {
            (Base::Journal(place), _) => self.has_delivered(*place),
            (Base::Known(_), Some(pin)) => {
                first < under.sequence && (pin.kept != Kept::Nowhere || is_known())
            }
            (Base::Known(_), None) => self.cleared(key).is_some_and(|it| self.has_delivered(it)),
            (Base::Store | Base::Behind(_), _) => false,
        };
        let delivered = merges.take_while(|(place, ..)| self.has_delivered(*place));
        goes.then(|| Rebase {
            key: key.clone(),
            base,
            merges: delivered
                .map(|(_, merge, time)| (merge.clone(), time))
                .collect(),
            under: under.dependency(),
        })
    }

    /// Notes how far the store has come, which retires every carried place up to there. Gives the
    /// keys whose layers have changed with it.
    pub(super) fn note_stored(&mut self, marks: &[(QueueId, Sequence)]) -> Vec<Key> {
        self.wholes.shrink();
        for &(queue, mark) in marks {
            let queue = self.queue(queue);
            queue.stored = queue.stored.max(mark);
            queue.carried.retire(queue.stored);
        }
        let Some(clear) = self
            .cleared
            .take_if(|clear| Self::is_stored(&self.queues, clear))
        else {
            return Vec::new();
        };
        // The clear hides the layers before it and is the base of those behind it, so they must go in
        // the same instant.
        let keys: Vec<_> = self
            .layers
            .keys()
            .chain(self.pins.by_key.keys())
            .filter(|key| !self.is_row(key))
            .cloned()
            .collect();
        for key in &keys {
            self.retire(key);
            self.remove_layers(key, clear.sequence, |layer| {
                layer.place.sequence < clear.sequence
            });
        }
        keys
    }

    /// Forgets the writes on `key` that the store has, and the dead letters that they supersede. Says
    /// whether any layer went.
    pub(super) fn retire(&mut self, key: &[u8]) -> bool {
        let queues = std::mem::take(&mut self.queues);
        let whole = self
            .wholes
            .remove_if(key, |place| Self::is_stored(&queues, place));
        let whole = whole.map(|place| place.sequence);
        self.wholes.shrink();
        if self.layers.is_empty() && self.pins.by_key.is_empty() {
            self.queues = queues;
            return false;
        }
        let furthest = queues.iter().map(|queue| queue.stored).max();
        let has_changed = self.remove_layers(key, furthest.unwrap_or_default(), |layer| {
            Self::is_stored(&queues, &layer.place) || Some(layer.place.sequence) < whole
        });
        if let Some(Dependency { queue, sequence }) = self.pins.get(key).map(|pin| pin.under)
            && queues
                .get(queue.index())
                .is_some_and(|queue| sequence <= queue.stored)
            && !self.has_layer(key, sequence)
        {
            self.pins.remove(key, sequence);
        }
        self.queues = queues;
        has_changed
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

    /// Forgets the clear at `sequence`, which a mark has passed, and says whether it was the newest.
    pub fn forget_clear(&mut self, sequence: Sequence) -> bool {
        // No retirement comes across the merges that compaction has dropped in its favour.
        let cleared = self.layers.keys().filter(|key| !self.is_row(key));
        for key in cleared.cloned().collect::<Vec<_>>() {
            self.remove_layers(&key, sequence, |layer| !layer.place.is_letter());
            if let Some(under) = self.pins.get(&key).map(|pin| pin.under.sequence)
                && under < sequence
                && !self.has_layer(&key, under)
            {
                self.pins.remove(&key, under);
            }
        }
        (self.cleared.take_if(|place| place.sequence == sequence)).is_some()
    }

    /// Forgets one record's writes on `key`.
    pub(super) fn forget(&mut self, key: &[u8], sequence: Sequence) {
        self.wholes
            .remove_if(key, |place| place.sequence == sequence);
        self.remove_layers(key, sequence, |layer| layer.place.sequence == sequence);
    }

    pub(super) fn relocate(&mut self, key: &[u8], carried: Option<&mut Place>, to: Place) {
        let layers = self.layers.get_mut(key).into_iter();
        let places = layers
            .flat_map(|layers| layers.places_at(to.sequence))
            .chain(self.wholes.get_mut(key))
            .chain(carried);
        for place in places
            .filter(|place| place.sequence == to.sequence && place.is_letter() == to.is_letter())
        {
            place.address = to.address;
        }
    }

    /// Makes the merge at `sequence` stand for those from `first` on as well.
    pub fn fold(&mut self, key: &[u8], first: Sequence, sequence: Sequence, merge: Merge) {
        if let Some(&Layer { place, time, .. }) = self.layer(key, sequence) {
            self.remove_layers(key, sequence, |layer| layer.place.sequence >= first);
            let trace = Trace::Merge(merge);
            self.add_layer(&Key::new(key), Layer { place, time, trace });
        }
    }

    pub(super) fn layer(&self, key: &[u8], sequence: Sequence) -> Option<&Layer> {
        let later = self.layers(key).since(sequence).first();
        later.filter(|layer| layer.place.sequence == sequence)
    }

    fn has_layer(&self, key: &[u8], sequence: Sequence) -> bool {
        self.layer(key, sequence).is_some()
    }

    /// A batch that discards a clear pins what the clear would have taken, and may yet fail.
    fn pin_for_reads(&self, key: &[u8]) -> Option<&Pin> {
        self.pins.get(key).filter(|_| self.cleared(key).is_none())
    }

    pub(super) fn is_row(&self, key: &[u8]) -> bool {
        self.rows.as_ref().is_some_and(|rows| rows.is_row(key))
    }

    /// The pending clear that takes the key's value.
    #[inline]
    pub(super) fn cleared(&self, key: &[u8]) -> Option<Place> {
        self.cleared.filter(|_| !self.is_row(key))
    }

    pub(super) fn base(&self, key: &[u8], whole: Option<Place>) -> (Base, Sequence) {
        self.base_with(key, whole, self.pin_for_reads(key))
    }

    fn base_with(&self, key: &[u8], whole: Option<Place>, pin: Option<&Pin>) -> (Base, Sequence) {
        let behind = |place: &Place| Sequence(place.sequence.0 + 1);
        let layers = self
            .layers(key)
            .iter()
            .filter_map(|layer| match layer.trace {
                Trace::Whole => Some((Base::Journal(layer.place), behind(&layer.place))),
                Trace::Mapping(_) => Some((Base::Behind(layer.place), behind(&layer.place))),
                Trace::Base => Some((Base::Journal(layer.place), layer.place.sequence)),
                Trace::Merge(_) => None,
            });
        let pin = pin.map(|pin| (Base::Known(pin.value.clone()), pin.under.sequence));
        let cleared = self
            .cleared(key)
            .map(|place| (Base::Known(None), behind(&place)));
        let whole = whole.map(|place| (Base::Journal(place), behind(&place)));
        // Of equals the last wins: a session's mapping outranks its put.
        let candidates = pin.into_iter().chain(cleared).chain(whole).chain(layers);
        candidates
            .max_by_key(|(_, from)| *from)
            .unwrap_or((Base::Store, Sequence(0)))
    }

    /// The key's merges from `first` on, with their commit times.
    pub fn merges(&self, key: &[u8], first: Sequence) -> impl Iterator<Item = (&Merge, Duration)> {
        (self.layers(key).since(first).iter()).filter_map(|layer| match &layer.trace {
            Trace::Merge(merge) => Some((merge, layer.time)),
            _ => None,
        })
    }

    pub(super) fn overlay(
        &self,
        key: &[u8],
        whole: Option<Place>,
    ) -> (Option<Place>, Vec<(Place, Merge, Duration)>) {
        let below = whole
            .into_iter()
            .chain(self.cleared(key))
            .max_by_key(|place| place.sequence);
        let (mut below, mut edits) = (below, Vec::new());
        for layer in self.layers(key).iter() {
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

    #[inline]
    pub(super) fn newest(&self, key: &[u8], whole: Option<Place>) -> Option<Place> {
        let layer = self.layers(key).last().map(|layer| layer.place);
        let places = whole.into_iter().chain(self.cleared(key)).chain(layer);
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

    pub(super) fn successor(
        &self,
        key: &[u8],
        whole: Option<Place>,
        sequence: Sequence,
    ) -> Option<Place> {
        let later = whole
            .or(self.cleared(key))
            .filter(|place| place.sequence > sequence)?;
        let next = self.layers(key).since(Sequence(sequence.0 + 1)).first();
        next.is_none_or(|layer| layer.place.sequence > later.sequence)
            .then_some(later)
    }

    pub fn keys(&self) -> usize {
        let carried: usize = self.queues.iter().map(|queue| queue.carried.count()).sum();
        carried
            + self.wholes.len()
            + self
                .layers
                .keys()
                .filter(|key| self.wholes.get(key).is_none())
                .count()
    }

    /// The memory that pending merges take.
    pub fn layer_bytes(&self) -> usize {
        self.layer_bytes
    }
}
