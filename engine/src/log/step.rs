//! The records of one step of compaction, and which of them may stand in for each other. It is pure.
//!
//! Dropping a record in favour of a later one makes all between them one transaction for the store.
//! That is free where they are one already, and cheap if both are *near*: in this step, and clear of any
//! merged stretch that reaches out of it. A *far* successor can make the whole backlog one transaction,
//! so that is allowed only in a pass that is known to gain much by it.

use std::ops::Range;

use super::{FRAME_BYTES, Merged, Pinned, Place};
use crate::Sequence;

pub(crate) struct Step {
    /// Oldest first. A record that has been dropped has no payload. Once the step is committed, the
    /// others have their new places.
    pub records: Vec<(Place, Vec<u8>)>,
    merged: Merged,
    pins: Vec<Pinned>,
    /// Records from `start` through `end` are near each other.
    near: Range<Sequence>,
    takes_far: bool,
    /// What this step has merged.
    pub(super) stretch: Option<Range<Sequence>>,
    /// What far successors have saved, or would have.
    pub(super) far_bytes: u64,
}

impl Step {
    pub fn new(
        records: Vec<(Place, Vec<u8>)>,
        merged: Merged,
        pins: Vec<Pinned>,
        takes_far: bool,
    ) -> Self {
        let sequence = |record: Option<&(Place, _)>| record.map_or(0, |it| it.0.sequence.0);
        let (first, last) = (sequence(records.first()), sequence(records.last()));
        let before = merged.around(Sequence(first.saturating_sub(1)));
        let start = before.map_or(first, |range| range.end.0 + 1);
        let behind = merged.around(Sequence(last));
        let end = behind.map_or(last, |range| range.start.0.saturating_sub(1));
        Self {
            records,
            merged,
            pins,
            near: Sequence(start)..Sequence(end),
            takes_far,
            stretch: None,
            far_bytes: 0,
        }
    }

    /// Whether a batch in flight has the record.
    pub fn is_pinned(&self, index: usize) -> bool {
        let place = self.records[index].0;
        (self.pins.iter())
            .any(|(queues, through)| queues.contains(place.queue) && place.sequence <= *through)
    }

    /// Whether a batch could end at the record, as far as earlier steps go.
    pub fn may_end_at(&self, index: usize) -> bool {
        self.merged.may_end_at(self.records[index].0.sequence)
    }

    /// Drops a record that nothing needs, such as one that the store has.
    pub fn discard(&mut self, index: usize) {
        self.records[index].1.clear();
    }

    /// Cuts a record down to `rest`, which may be nothing, because the writes up to `successor` stand
    /// in for the remainder. Says whether that is allowed. Try a record's nearest successor first, and
    /// then at most one other.
    pub fn merge(&mut self, index: usize, rest: Vec<u8>, successor: Sequence) -> bool {
        let (place, payload) = &self.records[index];
        let sequence = place.sequence;
        assert!(sequence < successor, "a successor comes later");
        if self.is_pinned(index) {
            return false;
        }
        let is_one_already = (self.merged.around(sequence)).is_some_and(|it| successor <= it.end);
        if !is_one_already {
            if sequence < self.near.start || successor > self.near.end {
                let frame_bytes = if rest.is_empty() { FRAME_BYTES } else { 0 };
                self.far_bytes += payload.len().saturating_sub(rest.len()) as u64 + frame_bytes;
                if !self.takes_far {
                    return false;
                }
            }
            let stretch = self.stretch.get_or_insert(sequence..successor);
            *stretch = stretch.start.min(sequence)..stretch.end.max(successor);
        }
        self.records[index].1 = rest;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::record::QueueSet;

    /// The record at an index has 10 more as its sequence.
    fn step(merged: &[Range<u64>], pinned: u64, takes_far: bool) -> Step {
        let record = |sequence| {
            let place = Place {
                sequence: Sequence(sequence),
                ..Place::NONE
            };
            (place, vec![1])
        };
        let mut ranges = Merged::default();
        for range in merged {
            ranges.insert(Sequence(range.start)..Sequence(range.end));
        }
        let pins = vec![(QueueSet::first(1), Sequence(pinned))];
        Step::new((10..30).map(record).collect(), ranges, pins, takes_far)
    }

    #[test]
    fn near_merges_never_lengthen_a_stretch_that_leaves_the_step() {
        let mut step = step(&[5..12, 27..40], 0, false);
        let mut merges =
            |dropped: usize, successor| step.merge(dropped - 10, Vec::new(), Sequence(successor));
        assert!(merges(10, 12) && merges(28, 40), "these are one already");
        assert!(!merges(12, 14) && !merges(25, 27) && !merges(20, 99));
        assert!(merges(13, 15) && merges(24, 26));
        assert_eq!(step.stretch, Some(Sequence(13)..Sequence(26)));
        assert_eq!(step.far_bytes, 3 * (1 + FRAME_BYTES));
    }

    #[test]
    fn a_batch_in_flight_keeps_its_records_from_any_successor() {
        let mut step = step(&[], 15, true);
        assert!(!step.merge(5, Vec::new(), Sequence(16)));
        assert!(step.merge(6, Vec::new(), Sequence(99)));
        assert_eq!(step.stretch, Some(Sequence(16)..Sequence(99)));
    }
}
