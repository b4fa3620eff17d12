//! How a shard takes a merge: blind, over a base, or as a put, and within how much memory.

use holdback_journal::sabotage::{self, Sabotage};

use super::layers::Layer;
use super::pins::{Base, Kept, Pin, Rebase};
use super::shard::Shard;
use crate::log::Place;
use crate::record::{Body, Effect, Holds, Merged};
use crate::{Key, Sequence, Value};

/// With no cached value, each read of a key applies all its pending merges.
const MOST_UNCACHED_MERGES: usize = 16;

impl Shard {
    /// Whether a merge on `key` may be journaled without its value being known.
    pub fn takes_blind_merge(&self, key: &[u8]) -> bool {
        !self.is_mapped(key) && self.has_room_for_merges()
    }

    fn is_mapped(&self, key: &[u8]) -> bool {
        match self.newest_staged(key) {
            Some(staged) => matches!(staged.change, Some((_, Effect::Mapping(_)))),
            None => self.pending.ends_in_mapping(key),
        }
    }

    /// Whether a merge on a known value is better journaled as a put of its result: because that lets
    /// many earlier merges go, or because reads would otherwise need the store. It never is over a
    /// session or a dead letter, which the put would carry into the store after a discard, nor in place
    /// of a delta, where it would undo another program's change.
    pub fn takes_put_for(&self, key: &[u8], merged: &Merged) -> bool {
        if self.is_mapped(key) || sabotage::is_on(Sabotage::MergeAsPut) {
            return true;
        }
        let (layers, whole) = (self.pending.layers(key), self.whole(key));
        let below = whole.or(self.pending.cleared(key));
        let is_based = layers.is_empty()
            || layers.bases > 0
            || below.is_some()
            || self.pending.pins.get(key).is_some();
        let budget = (self.merge_bytes() / 2).min(self.journal_bytes as usize / 8);
        // A put costs its whole value, so it waits until the merges weigh a good part of that.
        let is_heavy = (self.pending.layer_bytes() > budget
            || (self.cached.is_off() && layers.len() >= MOST_UNCACHED_MERGES))
            && 8 * (layers.bytes + Layer::merge_bytes(merged.merge.operand.len()))
                >= merged.after.len();
        (is_heavy || !is_based)
            && layers.tied == 0
            && !below.is_some_and(|place| place.is_session || place.is_letter())
            && !self.has_staged_session(key)
            && !self.options.operators.is_delta(key)
    }

    /// Adds to a record the base that reads need under its merge, if the journal has none. The merge
    /// is the record's first effect on `key`. The record has room for the value that it was applied to,
    /// and `spare_bytes` more. A larger one stays in memory alone. [`Shard::note_base`] follows the append.
    pub fn add_base(&self, key: &[u8], merged: &mut Merged, body: &mut Body, spare_bytes: usize) {
        let is_stored = |newest: Place| {
            self.pending.has_delivered(newest) && (newest.is_letter() || !self.has_letter(key))
        };
        let bytes = |value: &Option<Value>| value.as_ref().map_or(0, |it| it.len());
        let fits = |pin: &&Pin| bytes(&pin.value) <= bytes(&merged.before) + spare_bytes;
        merged.holds = if self.newest(key).is_none_or(is_stored) {
            body.base(key, None, merged.before.as_ref());
            Holds::Base
        } else if let Some(pin) = self.unkept_pin(key).filter(fits) {
            body.base(key, Some(pin.under.sequence), pin.value.as_ref());
            Holds::Pin
        } else {
            Holds::Nothing
        };
    }

    pub(super) fn rebase(&self, key: &Key) -> Option<Rebase> {
        let is_known = || self.cached.contains(key) || self.leases.is_held(key);
        (self.pending.rebase(key, is_known)).filter(|_| !self.aged.contains(key))
    }

    /// Follows a load. The drain has passed over a base that nobody knew, though its merge is delivered.
    pub fn renew_pin(&mut self, key: &[u8]) {
        if self
            .pending
            .pins
            .get(key)
            .is_some_and(|pin| pin.kept == Kept::Nowhere)
            && let Some(rebase) = self.pending.rebase(&Key::new(key), || true)
            && let Base::Known(old) = rebase.base.clone()
            && let Some((_, pin)) = rebase.over(old, &self.options.operators)
        {
            self.pending.pins.insert(key, pin);
        }
    }

    pub fn note_base(&mut self, key: &[u8], merged: &Merged) {
        if merged.holds == Holds::Pin
            && let Some(pin) = self.unkept_pin(key).cloned()
        {
            let kept = Kept::InRecord;
            self.pending.pins.insert(key, Pin { kept, ..pin });
        }
    }

    fn unkept_pin(&self, key: &[u8]) -> Option<&Pin> {
        (self.pending.pins.get(key)).filter(|pin| pin.kept == Kept::Nowhere)
    }

    /// Keeps the store's value under a key's merges, which a load has found, if there is room.
    pub fn pin_loaded(&mut self, key: &[u8], value: Option<Value>) {
        let bytes = self.pending.pins.bytes + value.as_ref().map_or(0, |value| value.len());
        if let Some(first) = self.pending.layers(key).first()
            && bytes <= self.merge_bytes()
            && matches!(self.base(key).0, Base::Store)
        {
            let (under, kept) = (first.place.dependency(), Kept::Nowhere);
            self.pending.pins.insert(key, Pin { under, value, kept });
        }
    }

    /// Takes in a base that recovery has found. Of several, the oldest is the one that the store's
    /// value cannot have moved past.
    pub fn recover_base(&mut self, key: &[u8], pin: Pin) {
        let old = self.pending.pins.get(key);
        if old.is_none_or(|old| old.under.sequence >= pin.under.sequence) {
            self.pending.pins.insert(key, pin);
        }
    }

    /// The same for a base that a later record holds for the merge at `sequence`, if that is pending.
    pub fn recover_recorded_base(&mut self, key: &[u8], sequence: Sequence, value: Option<Value>) {
        let is_pinned = self.pending.pins.under(key, sequence).is_some();
        if let Some(layer) = self.pending.layer(key, sequence).filter(|_| !is_pinned) {
            let (under, kept) = (layer.place.dependency(), Kept::InRecord);
            self.recover_base(key, Pin { under, value, kept });
        }
    }

    fn has_letter(&self, key: &[u8]) -> bool {
        self.pending.layers(key).letters > 0
    }

    pub fn has_room_for_merges(&self) -> bool {
        self.pending.layer_bytes() <= self.merge_bytes()
    }

    fn merge_bytes(&self) -> usize {
        self.cached.pending_bytes()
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
