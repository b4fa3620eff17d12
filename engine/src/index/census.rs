//! Counts the pending places of one queue that cached entries carry, without visiting the entries.
//!
//! Places are counted in runs of sequences. A run leaves the count when the store has all of it, so
//! the count is too high by less than one run.

use std::collections::VecDeque;

use crate::Sequence;

const RUN_PLACES: usize = 256;

struct Run {
    last: Sequence,
    places: usize,
}

#[derive(Default)]
pub(super) struct Census {
    /// Oldest first. None is empty.
    runs: VecDeque<Run>,
}

impl Census {
    #[inline]
    fn run_of(&self, sequence: Sequence) -> usize {
        self.runs.partition_point(|run| run.last < sequence)
    }

    #[inline]
    pub fn add(&mut self, sequence: Sequence) {
        match self.runs.back_mut() {
            // A deferred write has been published ahead of this one.
            Some(run) if sequence <= run.last => {
                let index = self.run_of(sequence);
                self.runs[index].places += 1;
            }
            Some(run) if run.places < RUN_PLACES => {
                (run.last, run.places) = (sequence, run.places + 1)
            }
            _ => self.runs.push_back(Run {
                last: sequence,
                places: 1,
            }),
        }
    }

    #[inline]
    pub fn remove(&mut self, sequence: Sequence) {
        let index = self.run_of(sequence);
        match self.runs.get_mut(index) {
            Some(run) if run.places > 1 => run.places -= 1,
            _ => drop(self.runs.remove(index)),
        }
    }

    pub fn retire(&mut self, through: Sequence) {
        self.runs
            .drain(..self.runs.partition_point(|run| run.last <= through));
    }

    pub fn count(&self) -> usize {
        self.runs.iter().map(|run| run.places).sum()
    }
}
