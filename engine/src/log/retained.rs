//! Delivered records, which stay in the journal's free space for a store that loses them.
//!
//! They are read as writers appended them, whatever compaction has made of them since. The state's *floor*
//! says from where on they tell all that has happened to the store.

use std::collections::VecDeque;
use std::time::Duration;

use holdback_journal::{Journal, Usage};

use super::{Log, Position};
use crate::runtime::Moment;
use crate::{Result, Sequence};

const MOST_SAMPLES: usize = 512;

/// When the store had come how far, and how much the journal had released by then.
#[derive(Clone, Copy)]
struct Sample {
    at: Moment,
    delivered: Sequence,
    released_bytes: u64,
}

pub(super) struct Reach {
    /// Oldest first.
    samples: VecDeque<Sample>,
    /// An earlier opening has compacted no later record.
    compacted: Sequence,
}

impl Reach {
    pub fn new(journal: &Journal) -> Self {
        let has_moved = journal.usage().moved_bytes > 0;
        Self {
            samples: VecDeque::new(),
            compacted: Sequence(if has_moved { journal.last().0 } else { 0 }),
        }
    }

    /// The earliest moment that the store could be healed from.
    fn oldest(&mut self, floor: Sequence, usage: &Usage) -> Option<Sample> {
        let is_gone = |it: &Sample| {
            it.delivered < floor || it.released_bytes + usage.retained_bytes < usage.released_bytes
        };
        self.samples.drain(..self.samples.partition_point(is_gone));
        self.samples.front().copied()
    }

    fn push(&mut self, sample: Sample) {
        if self.samples.len() == MOST_SAMPLES {
            // The one whose loss leaves the smallest step.
            let step = |at: &usize| {
                (self.samples[at + 1].released_bytes).abs_diff(self.samples[at - 1].released_bytes)
            };
            let closest = (1..MOST_SAMPLES - 1).min_by_key(step);
            self.samples.remove(closest.expect("there are many"));
        }
        self.samples.push_back(sample);
    }
}

impl Log {
    /// Keeps the records behind `after` and up to `through` from being overwritten, until [`Log::let_go`].
    /// Gives their place, and the sequence behind which one that is missing never was.
    pub fn hold(&self, after: Sequence, through: Sequence) -> Result<(Position, Sequence)> {
        let held = (self.journal.hold(after, through)).map_err(|cause| self.error(cause))?;
        let start = Position {
            cursor: held.start,
            is_held: true,
            ..Position::after(after)
        };
        Ok((start, held.whole_after))
    }

    pub fn let_go(&self) {
        self.journal.let_go();
        self.pace.note_usage(&self.usage());
    }

    /// Notes that a queue cannot be healed from a mark before `floor`. The next commit makes that durable.
    pub fn raise_floor(&self, floor: Sequence) {
        // An edit that is under way would put its own state back.
        let _edit = self.journal.edit();
        self.state.lock().set_floor(|old| old.max(floor));
    }

    pub fn floor(&self) -> Sequence {
        self.state.lock().floor()
    }

    pub(super) fn note_reach(&self, delivered: Sequence, usage: &Usage) {
        let (floor, compacted) = (self.floor(), self.compacted_through());
        let mut reach = self.reach.lock();
        if (reach.samples.back()).is_none_or(|last| last.delivered < delivered) {
            // Compaction gives up the originals of the records that it moves.
            let floor = floor.max(compacted).max(reach.compacted);
            reach.oldest(floor, usage);
            reach.push(Sample {
                at: self.runtime.now(),
                delivered,
                released_bytes: usage.released_bytes,
            });
        }
    }

    /// The bytes that this opening has delivered and could again, and how long ago it began with them.
    pub fn retained(&self, usage: &Usage) -> (u64, Duration) {
        let floor = self.floor();
        let oldest = self.reach.lock().oldest(floor, usage);
        oldest.map_or_else(Default::default, |oldest| {
            let bytes = usage.released_bytes.saturating_sub(oldest.released_bytes);
            (bytes, self.runtime.now().saturating_sub(oldest.at))
        })
    }
}
