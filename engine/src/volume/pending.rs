//! The writes that are in the journal and not yet durable in the backing. Their bytes stay there.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use holdback_journal::Address;

use super::extents::Extents;
use crate::Sequence;
use crate::record::blocks::Piece;
use crate::runtime::Moment;

/// A pending record.
#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub address: Address,
    pub len: u32,
    /// Under `ordered`, it waits until the backing has flushed the records up to here.
    pub after: Sequence,
    pub since: Moment,
    /// All its pieces lie in here.
    span: Range<u64>,
}

impl Entry {
    pub fn new(address: Address, len: usize, after: Sequence, since: Moment) -> Self {
        Self {
            address,
            len: len as u32,
            after,
            since,
            span: 0..0,
        }
    }
}

#[derive(Default)]
pub(super) struct Pending {
    pub records: BTreeMap<Sequence, Entry>,
    /// For each byte, the newest record that has it.
    pub extents: Extents<Sequence>,
    pub points: BTreeSet<Sequence>,
    /// The newest write, pending or not.
    pub newest: Sequence,
}

impl Pending {
    /// Adds a record that is newer than all others.
    pub fn add<'a>(
        &mut self,
        sequence: Sequence,
        mut entry: Entry,
        pieces: impl IntoIterator<Item = Piece<'a>>,
    ) {
        for Piece { range, .. } in pieces {
            entry.span = match entry.span.is_empty() {
                true => range.clone(),
                false => entry.span.start.min(range.start)..entry.span.end.max(range.end),
            };
            self.extents.insert(range, sequence);
        }
        self.records.insert(sequence, entry);
        self.newest = sequence;
    }

    /// Forgets the records up to `through`, and says how many there were.
    pub fn retire(&mut self, through: Sequence) -> u64 {
        let mut retired = 0;
        for (sequence, entry) in self.records.extract_if(..=through, |_, _| true) {
            self.extents.remove(entry.span, sequence);
            retired += 1;
        }
        self.points.extract_if(..=through, |_| true).for_each(drop);
        retired
    }

    pub fn oldest(&self) -> Option<(Sequence, &Entry)> {
        let (sequence, entry) = self.records.first_key_value()?;
        Some((*sequence, entry))
    }

    /// The newest record that has a byte of `range`.
    pub fn newest_in(&self, range: &Range<u64>) -> Option<Sequence> {
        self.extents.within(range).map(|(_, found)| found).max()
    }

    /// The last consistency point, unless compaction has merged writes across it.
    pub fn last_point(&self, merged_through: Sequence) -> Option<Sequence> {
        self.points.range(merged_through..).next_back().copied()
    }

    /// Whether a write is pending that no consistency point follows.
    pub fn has_open_interval(&self) -> bool {
        self.records.last_key_value().map(|(last, _)| last) > self.points.last()
    }
}
