//! One key's pending merges, mappings and dead letters, oldest first.

use std::time::Duration;

use crate::Sequence;
use crate::log::Place;
use crate::record::Trace;

pub(super) struct Layer {
    pub place: Place,
    pub time: Duration,
    pub trace: Trace,
}

impl Layer {
    pub fn bytes(&self) -> usize {
        match &self.trace {
            Trace::Merge(merge) | Trace::Mapping(Some(merge)) => {
                Self::merge_bytes(merge.operand.len())
            }
            Trace::Whole | Trace::Base | Trace::Mapping(None) => 0,
        }
    }

    pub fn merge_bytes(operand_bytes: usize) -> usize {
        2 * size_of::<Self>() + operand_bytes
    }

    /// Whether a later put cannot stand in for it, as it may be discarded with other changes.
    fn is_tied(&self) -> bool {
        self.place.is_session || self.place.is_letter() || matches!(self.trace, Trace::Mapping(_))
    }

    fn is_base(&self) -> bool {
        matches!(self.trace, Trace::Whole | Trace::Base)
    }

    /// Whether nothing needs it once the put or delete at `place` follows.
    pub fn is_overwritten_by(&self, place: Place) -> bool {
        !self.is_tied() && self.place.queue == place.queue && self.place.sequence < place.sequence
    }
}

/// Its sums spare a write of a hot key the walk over thousands.
#[derive(Default)]
pub(super) struct Layers {
    layers: Vec<Layer>,
    pub bytes: usize,
    pub tied: usize,
    pub letters: usize,
    pub bases: usize,
}

impl Layers {
    pub const fn new() -> Self {
        Self {
            layers: Vec::new(),
            bytes: 0,
            tied: 0,
            letters: 0,
            bases: 0,
        }
    }

    fn count_through(&self, sequence: Sequence) -> usize {
        self.partition_point(|layer| layer.place.sequence <= sequence)
    }

    pub fn insert(&mut self, layer: Layer) {
        self.bytes += layer.bytes();
        self.tied += usize::from(layer.is_tied());
        self.letters += usize::from(layer.place.is_letter());
        self.bases += usize::from(layer.is_base());
        self.layers
            .insert(self.count_through(layer.place.sequence), layer);
    }

    pub fn remove(&mut self, through: Sequence, goes: impl Fn(&Layer) -> bool) {
        let count = self.count_through(through);
        for layer in self.layers.extract_if(..count, |layer| goes(layer)) {
            self.bytes -= layer.bytes();
            self.tied -= usize::from(layer.is_tied());
            self.letters -= usize::from(layer.place.is_letter());
            self.bases -= usize::from(layer.is_base());
        }
    }

    pub fn since(&self, first: Sequence) -> &[Layer] {
        &self[self.partition_point(|layer| layer.place.sequence < first)..]
    }

    pub fn places_at(&mut self, sequence: Sequence) -> impl Iterator<Item = &mut Place> {
        let first = self.partition_point(|layer| layer.place.sequence < sequence);
        let places = self.layers[first..]
            .iter_mut()
            .map(|layer| &mut layer.place);
        places.take_while(move |place| place.sequence == sequence)
    }
}

impl std::ops::Deref for Layers {
    type Target = [Layer];

    fn deref(&self) -> &[Layer] {
        &self.layers
    }
}
