//! Frees space while the drain is stuck, by moving live records forward past the others.
//!
//! A *pass* visits every record once, in [steps](Step) that each commit. This decides when a pass is
//! worth it and moves the records. Its owner decides which are needless.

use holdback_journal::Usage;

use super::{FRAME_BYTES, Log, Place, Step};
use crate::{Result, Sequence};

/// What a step holds in memory, and so about the largest group that near merges make.
const STEP_BYTES: u64 = 2 << 20;

/// A pass that is under way or has ended.
#[derive(Clone, Copy, Debug, Default)]
struct Pass {
    through: Sequence,
    /// The owner's count of batches when it began.
    batches: u64,
    takes_far: bool,
    far_bytes: u64,
}

#[derive(Debug, Default)]
pub(super) struct Schedule {
    current: Option<Pass>,
    last: Pass,
    /// The least that has been in use since the last pass ended.
    least_bytes: u64,
    passes: u64,
}

impl Schedule {
    fn is_far_worth_it(&self, usage: &Usage) -> bool {
        self.last.far_bytes >= usage.size_bytes / 32
    }

    /// Whether the last pass left much that only far merges would free.
    fn has_held_back(&self, usage: &Usage) -> bool {
        !self.last.takes_far && self.is_far_worth_it(usage)
    }

    /// The pass to begin, which would be `next`, if one is worth it.
    fn begin(&self, next: Pass, usage: &Usage, wants_room: bool, is_paced: bool) -> Option<Pass> {
        let size = usage.size_bytes;
        let is_short = wants_room || is_paced || usage.free_bytes < size / 4;
        // Each pass reads all that is live, so it waits for about as much that is new.
        let has_grown = usage.used_bytes >= (size / 2).max(2 * self.least_bytes)
            || (usage.free_bytes < size / 8 && usage.used_bytes >= self.least_bytes + size / 16);
        // A full journal takes no new record, but a batch that was in the way may have ended.
        let has_changed =
            self.last.through < next.through || (wants_room && self.last.batches < next.batches);
        let is_due =
            ((wants_room || has_grown) && has_changed) || (is_short && self.has_held_back(usage));
        is_due.then_some(Pass {
            takes_far: is_short && self.is_far_worth_it(usage),
            ..next
        })
    }
}

impl Log {
    /// Takes one step if that is worth it, and says whether it did. The owner calls it while its drain
    /// is stuck. `batches` counts those that have ended, well or not.
    ///
    /// `judge` drops what it can from the step. `moved` follows the commit, and must make the owner
    /// point at the new places: the old ones are freed when it returns.
    pub fn compact<T>(
        &self,
        (wants_room, batches): (bool, u64),
        judge: impl FnOnce(&mut Step) -> Result<T>,
        moved: impl FnOnce(&Step, T) -> Result<()>,
    ) -> bool {
        let (usage, mut schedule) = (self.usage(), self.schedule.lock());
        schedule.least_bytes = schedule.least_bytes.min(usage.used_bytes);
        let next = Pass {
            through: self.last(),
            batches,
            ..Pass::default()
        };
        let begin = || schedule.begin(next, &usage, wants_room, self.pace.is_slowing());
        let Some(mut pass) = schedule.current.or_else(begin) else {
            return false;
        };
        if self.check_writable().and(self.wait(self.last())).is_err() {
            return false;
        }
        schedule.current = Some(pass);
        drop(schedule);
        let has_ended = self.step(&mut pass, judge, moved).unwrap_or_else(|error| {
            tracing::warn!(%error, "cannot compact the journal");
            true
        });
        let (usage, mut schedule) = (self.usage(), self.schedule.lock());
        schedule.current = (!has_ended).then_some(pass);
        if has_ended {
            (schedule.last, schedule.least_bytes) = (pass, usage.used_bytes);
            schedule.passes += 1;
        }
        drop(schedule);
        self.pace.note_usage(&usage);
        true
    }

    /// Says whether the pass has ended.
    fn step<T>(
        &self,
        pass: &mut Pass,
        judge: impl FnOnce(&mut Step) -> Result<T>,
        moved: impl FnOnce(&Step, T) -> Result<()>,
    ) -> Result<bool> {
        let wrap = |cause| self.error(cause);
        let mut edit = self.edit();
        let (mut scan, most_bytes) = (edit.inner.scan_uncompacted(pass.through), edit.step_bytes());
        let (mut records, mut bytes) = (Vec::new(), 0);
        let has_ended = loop {
            let Some(found) = scan.next_record().map_err(wrap)? else {
                break true;
            };
            bytes += found.payload.len() as u64 + FRAME_BYTES;
            if !records.is_empty() && bytes > most_bytes.min(STEP_BYTES) {
                scan.put_back();
                break false;
            }
            records.push((Place::of(&found), found.payload.to_vec()));
            // Small records that were synced one by one lie in much padding.
            if scan.progress().0 >= 4 * most_bytes {
                break false;
            }
        };
        let pins = (self.pins.lock().iter())
            .filter_map(|pin| Some(*pin.upgrade()?))
            .collect();
        let mut step = Step::new(records, self.merged(), pins, pass.takes_far);
        let judged = judge(&mut step)?;
        pass.far_bytes += step.far_bytes;
        let kept = step.records.iter_mut().filter(|it| !it.1.is_empty());
        let kept: Vec<_> = kept.collect();
        let kept_bytes = kept.iter().map(|it| it.1.len() as u64 + FRAME_BYTES).sum();
        if !edit.inner.can_afford(kept_bytes, scan.progress().0) {
            return Ok(true);
        }
        for (place, payload) in kept {
            place.address = edit.inner.keep(place.sequence, payload).map_err(wrap)?;
            place.len = payload.len() as u32;
        }
        // A store that is down may come back without its last commits, so their records must stay.
        let marked = edit.state.queues.iter().map(|queue| queue.marked).max();
        match step.records.first().map(|(place, _)| place.sequence) > marked {
            true => edit.inner.abandon(&scan.cursor()),
            false => edit.inner.release(&scan.cursor()),
        }
        if has_ended {
            edit.inner.end_pass();
        }
        // Before the commit: one that fails may still have taken effect.
        if let Some(stretch) = step.stretch.clone() {
            edit.state.merged_through = edit.state.merged_through.max(stretch.end);
            self.merged.lock().insert(stretch);
        }
        edit.commit()?;
        let moved = moved(&step, judged);
        *self.moves.write() += 1;
        moved.map(|()| has_ended)
    }

    /// Whether compaction has seen the records up to `sequence`, and would free no more of them.
    pub fn is_compacted_through(&self, sequence: Sequence) -> bool {
        let (usage, schedule) = (self.usage(), self.schedule.lock());
        schedule.current.is_none()
            && schedule.last.through >= sequence
            && !schedule.has_held_back(&usage)
    }

    /// Compaction has moved no later record.
    pub(super) fn compacted_through(&self) -> Sequence {
        let schedule = self.schedule.lock();
        schedule.current.unwrap_or(schedule.last).through
    }

    /// The passes that have ended.
    pub fn compactions(&self) -> u64 {
        self.schedule.lock().passes
    }
}
