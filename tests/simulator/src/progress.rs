//! A store that works must drain any backlog, with work in proportion to it.

use std::time::Duration;

use holdback::{Cache, Error, simulation};

use crate::disk::SMALL_BYTES;
use crate::setup::{MOST_CHANGES, TimeLimit};
use crate::store::Weather;
use crate::world::{Effort, World};

/// For one call. It is made again for as long as the work stays within its bounds.
const PATIENCE: Duration = Duration::from_secs(20);

/// The most that one pending session or dead letter may cost.
const FOR_EACH_SESSION: Effort = Effort {
    steps: 24,
    calls: 12,
    rows: 2 * MOST_CHANGES as u64,
};
/// Reading and fencing the marks of every queue, and finding the size of batch that the store can take,
/// may cost as much as this many sessions.
const OVERHEAD_SESSIONS: u64 = 16;
/// A flaky store fails about half of its commits, and each failure takes several calls to settle.
const FLAKY_FACTOR: u64 = 20;
/// A group that cannot be cut is sent again each time that its chunks are halved, from 256 rows to one.
const HALVINGS: u64 = 8;

/// Discards get their turn in every other round, so by then retries and discards have both been tried.
const ROUNDS_BEFORE_LAST_RESORT: u64 = 4;

/// A letter that can never apply holds up more of an uncuttable group than the journal can set aside.
pub(crate) struct Outgrown;

impl World {
    /// Delivers all that is pending. The store must reject nothing.
    pub(crate) fn drain(&self, cache: &Cache) -> Result<(), Outgrown> {
        let (stats, before) = (cache.stats(), self.effort());
        let backlog = stats.pending_writes + stats.dead_letters;
        let is_flaky = self.weather() == Weather::Flaky;
        let allowance = (backlog + OVERHEAD_SESSIONS) * if is_flaky { FLAKY_FACTOR } else { 1 };
        let passes = match self.setup.time_limit {
            TimeLimit::RowsInStatement(_) => HALVINGS,
            TimeLimit::RowsInCall(_) | TimeLimit::None => 1,
        };
        // A batch that was under way may still make new dead letters, and each needs a retry.
        for round in 0.. {
            let (drained, after) = (cache.checkpoint(PATIENCE), self.effort());
            let spent = Effort {
                steps: after.steps - before.steps,
                calls: after.calls - before.calls,
                rows: after.rows - before.rows,
            };
            let is_within_bounds = round <= allowance
                && spent.steps <= allowance * FOR_EACH_SESSION.steps
                && spent.calls <= allowance * FOR_EACH_SESSION.calls
                && spent.rows <= allowance * FOR_EACH_SESSION.rows * passes;
            let has_tried_all = round >= ROUNDS_BEFORE_LAST_RESORT || !is_within_bounds;
            // The bounds then hold for the copy in which it has been enlarged.
            if drained.is_err() && has_tried_all && self.is_outgrown(cache) {
                return Err(Outgrown);
            }
            assert!(
                is_within_bounds,
                "a backlog of {backlog} has taken {spent:?} in {round} rounds: {drained:?}\n{}",
                simulation::describe(cache)
            );
            match drained {
                Ok(()) => break,
                Err(Error::DeadLetter(_) | Error::TimedOut { .. }) => {
                    self.clear_letters(cache, round)
                }
                Err(error) => panic!("the journal does not drain: {error}"),
            }
        }
        Ok(())
    }

    fn is_outgrown(&self, cache: &Cache) -> bool {
        let (stats, letters) = (cache.stats(), self.letters());
        let cause = stats.failure.unwrap_or_default();
        let asks_for_room =
            cause.contains("cannot become a dead letter") && cause.contains("enlarge");
        // The stranded write may itself be in the group that finds no room, and so be no letter yet.
        let named = cause.split([' ', ')']).filter_map(|word| word.parse().ok());
        let model = &self.shared.lock().model;
        stats.journal_bytes == SMALL_BYTES as u64
            && asks_for_room
            && letters
                .iter()
                .copied()
                .chain(named)
                .any(|write| model.may_be_stranded(write))
    }

    /// Retries every letter, and in every other round discards those that may never apply.
    fn clear_letters(&self, cache: &Cache, round: u64) {
        let mut has_stranded = false;
        for letter in cache.dead_letters() {
            if !self.letters().contains(&letter.sequence.0) {
                continue;
            }
            let is_stranded = self.shared.lock().model.may_be_stranded(letter.sequence.0);
            has_stranded |= is_stranded;
            // A clear that waits behind such a letter, in a group that cannot be cut, blocks its discard.
            let is_last_resort = has_stranded && round > ROUNDS_BEFORE_LAST_RESORT;
            if round % 2 == 1 && (is_stranded || (is_last_resort && letter.halts_queue)) {
                self.ledger
                    .count("edits left without a value", is_stranded.into());
                let mut next = Some(letter);
                while let Some(letter) = next {
                    self.discard(cache, &letter);
                    let mut listed = cache.dead_letters().into_iter().filter(|_| is_last_resort);
                    next = listed.find(|it| it.halts_queue && it.sequence > letter.sequence);
                }
            } else {
                self.retry(cache, &letter);
            }
        }
    }
}
