//! The stretches in which compaction has dropped records in favour of later ones.
//!
//! A batch that ended inside one would leave the store without either. The journal keeps only where the
//! last stretch ends, so after an opening all before that is one.

use std::ops::Range;

use holdback_journal::sabotage::{self, Sabotage};

use crate::Sequence;

/// The sequences at which no batch may end. The ranges ascend, and do not touch.
#[derive(Clone, Debug, Default)]
pub(crate) struct Merged(Vec<Range<Sequence>>);

impl Merged {
    pub fn up_to(end: Sequence) -> Self {
        let mut merged = Self::default();
        merged.insert(Sequence(0)..end);
        merged
    }

    pub fn insert(&mut self, new: Range<Sequence>) {
        if new.is_empty() {
            return;
        }
        let first = self.0.partition_point(|old| old.end < new.start);
        let last = self.0.partition_point(|old| old.start <= new.end);
        let joined = (self.0[first..last].iter()).fold(new, |new, old| {
            new.start.min(old.start)..new.end.max(old.end)
        });
        self.0.splice(first..last, [joined]);
    }

    /// The stretch in which `sequence` lies, short of its last record.
    #[inline]
    pub fn around(&self, sequence: Sequence) -> Option<&Range<Sequence>> {
        let next = self.0.get(self.0.partition_point(|it| it.end <= sequence));
        next.filter(|range| range.start <= sequence)
    }

    #[inline]
    pub fn may_end_at(&self, sequence: Sequence) -> bool {
        self.around(sequence).is_none() || sabotage::is_on(Sabotage::SplitMergedRange)
    }

    /// Where the last stretch ends.
    pub fn end(&self) -> Sequence {
        self.0.last().map_or(Sequence(0), |range| range.end)
    }

    pub fn forget_through(&mut self, sequence: Sequence) {
        self.0.retain(|range| range.end > sequence);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stretches_that_share_a_record_become_one() {
        let mut merged = Merged::up_to(Sequence(2));
        for (dropped, successor) in [(4, 6), (9, 11), (6, 8)] {
            merged.insert(Sequence(dropped)..Sequence(successor));
        }
        let ends = |merged: &Merged| {
            let ends = (0..13).filter(|at| merged.may_end_at(Sequence(*at)));
            ends.collect::<Vec<_>>()
        };
        assert_eq!(ends(&merged), [2, 3, 8, 11, 12]);
        merged.insert(Sequence(3)..Sequence(10));
        assert_eq!(ends(&merged), [2, 11, 12]);
        assert_eq!(merged.end(), Sequence(11));
    }
}
