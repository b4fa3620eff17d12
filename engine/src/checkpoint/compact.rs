//! Frees journal space while a queue is stuck, by moving live records forward past the others.
//!
//! Only whole sessions of puts and deletes are dropped, in favour of later ones in the same queue
//! with no command between. The store must then take all up to those later ones in one batch.

use std::collections::HashMap;
use std::time::Duration;

use holdback_journal::sync::Ordering::SeqCst;

use super::Checkpointer;
use super::schedule::STALL;
use crate::engine::Engine;
use crate::index::Place;
use crate::record::{Body, Effect, Item, Kind, QueueId, Record};
use crate::rules::{SCAN_FACTOR, is_worth_compacting};
use crate::{Key, Merge, Result, Sequence};

#[derive(Default)]
pub(super) struct Compaction {
    /// Where the pass that is under way ends.
    pass: Option<Sequence>,
    /// The journal's last sequence, and its used bytes, when the last pass began and ended.
    passed: (Sequence, u64),
    /// How many batches the store had committed when the last pass began.
    batches: u64,
    pub steps: u64,
}

impl Compaction {
    pub fn finished_through(&self) -> Option<Sequence> {
        self.pass.is_none().then_some(self.passed.0)
    }
}

/// A record that stays.
struct Survivor {
    sequence: Sequence,
    /// Empty once it has been folded into a later one.
    payload: Vec<u8>,
    /// For a merge that others have been folded into: the first of them, and the result.
    folded: Option<(Sequence, Merge)>,
}

/// One edit's worth of compaction.
struct Step {
    survivors: Vec<Survivor>,
    /// The survivors that are one merge, with nothing after them on their key.
    foldable: HashMap<Key, usize>,
    kept_bytes: u64,
    dropped: u64,
    merged_through: Sequence,
    /// Records in this range, with none but these in between, may stand in for each other.
    mergeable: (Sequence, Sequence),
}

impl Checkpointer {
    /// Takes one step if that is worth it, and says whether it did.
    pub(super) fn compact(&mut self, engine: &Engine, wants_room: bool, is_paused: bool) -> bool {
        let (now, usage, last) = (
            engine.runtime.now(),
            engine.journal.usage(),
            engine.journal.last(),
        );
        let streamed_at = Duration::from_millis(engine.board.streamed_at.load(SeqCst));
        let is_streaming =
            self.drains.iter().any(|drain| drain.is_streaming) && now < streamed_at + 8 * STALL;
        let compaction = &mut self.compaction;
        compaction.passed.1 = compaction.passed.1.min(usage.used_bytes);
        let is_worth_it = wants_room || is_worth_compacting(&usage, compaction.passed.1);
        // A full journal takes no new record, but another queue may have drained since the pass.
        let has_changed =
            compaction.passed.0 < last || (wants_room && compaction.batches < self.counts.batches);
        let is_due = compaction.pass.is_some() || (is_worth_it && has_changed);
        if !is_due
            || is_streaming
            || !(is_paused || self.is_stuck(engine, now))
            || engine.journal.check_writable().is_err()
        {
            return false;
        }
        let _ = engine.journal.wait(last);
        if self.compaction.pass.is_none() {
            self.compaction.batches = self.counts.batches;
        }
        let through = *self.compaction.pass.get_or_insert(engine.journal.durable());
        let ended = self.compact_step(engine, through).unwrap_or_else(|error| {
            tracing::warn!(%error, "cannot compact the journal");
            true
        });
        if ended {
            (self.compaction.pass, self.compaction.passed) =
                (None, (through, engine.journal.usage().used_bytes));
            self.counts.compactions += 1;
        }
        true
    }

    /// Says whether the pass has ended.
    fn compact_step(&mut self, engine: &Engine, through: Sequence) -> Result<bool> {
        let wrap = |cause| engine.journal_error(cause);
        let mut step = self.begin_step(engine);
        let mut edit = self.begin_edit(engine).map_err(wrap)?;
        let (mut scan, limit) = (edit.scan_uncompacted(through), edit.step_bytes());
        let has_ended = loop {
            let Some(found) = scan.next_record().map_err(wrap)? else {
                break true;
            };
            if step.kept_bytes > 0 && step.kept_bytes + found.payload.len() as u64 > limit {
                scan.put_back();
                break false;
            }
            self.visit(engine, &mut step, found.sequence, found.payload)?;
            if scan.progress().0 >= SCAN_FACTOR * limit {
                break false;
            }
        };
        step.survivors
            .retain(|survivor| !survivor.payload.is_empty());
        if !edit.can_afford(step.kept_bytes, scan.progress().0) {
            return Ok(true);
        }
        let keep = |survivor: &Survivor| edit.keep(survivor.sequence, &survivor.payload);
        let addresses = step
            .survivors
            .iter()
            .map(keep)
            .collect::<Result<Vec<_>, _>>()
            .map_err(wrap)?;
        edit.release(&scan.cursor());
        if has_ended {
            edit.end_pass();
        }
        self.state.merged_through = step.merged_through;
        engine
            .board
            .merged_through
            .store(step.merged_through.0, SeqCst);
        self.commit_edit(&mut edit).map_err(wrap)?;
        self.compaction.steps += 1;
        self.counts.retired += step.dropped;

        // Before the edit is dropped, which frees the old places.
        for (
            Survivor {
                sequence,
                payload,
                folded,
            },
            address,
        ) in step.survivors.into_iter().zip(addresses)
        {
            let record = Record::decode(&payload)?;
            let place = Place {
                sequence,
                address,
                len: payload.len() as u32,
                queue: record.header.queue,
            };
            for key in record.keys() {
                let mut shard = engine.lock_key(key);
                shard.relocate(key, place);
                if let Some((first, merge)) = &folded {
                    // A load may have applied only some of them.
                    shard.flights.remove(key);
                    shard.pending.fold(key, *first, sequence, merge.clone());
                }
            }
        }
        Ok(has_ended)
    }

    fn begin_step(&self, engine: &Engine) -> Step {
        let (mut end, point) = (engine.journal.durable(), engine.board.last_point());
        let has_point_to_reach = point > self.hindmost(self.all()).progress.checkpointed
            && point >= self.state.merged_through;
        // Merging across the last point would keep the store from reaching it, so that waits for need.
        if engine.options.consistency_points && has_point_to_reach {
            end = end.min(point);
        }
        let start = if engine.options.policy.coalesces() {
            *engine.board.last_command.lock()
        } else {
            end
        };
        Step {
            survivors: Vec::new(),
            foldable: HashMap::new(),
            kept_bytes: 0,
            dropped: 0,
            merged_through: self.state.merged_through,
            mergeable: (start, end),
        }
    }

    fn visit(
        &self,
        engine: &Engine,
        step: &mut Step,
        sequence: Sequence,
        payload: &[u8],
    ) -> Result<()> {
        let record = Record::decode(payload)?;
        let (queue, drain) = (record.header.queue, self.drain(record.header.queue));
        let is_done = match record.header.kind {
            Kind::Point => {
                sequence < step.merged_through
                    || sequence <= self.hindmost(self.all()).progress.checkpointed
            }
            _ => self.is_marked(queue, sequence),
        };
        if is_done {
            return Ok(());
        }
        // A batch that holds the record in memory will count it, and retire it.
        let is_held =
            drain.busy_since.is_some() && !drain.is_streaming && sequence <= drain.progress.sent;
        let is_free = record.header.kind == Kind::Session
            && !is_held
            && sequence > step.mergeable.0
            && self.letters.get(sequence).is_none();
        // If the store has it after all, only the record can tell which letters must never follow it.
        let may_have_superseded = engine.link.keeps_marks
            && self.letters.precede(sequence, &record)
            && !self.is_unsent(engine, queue, sequence);
        if let Some(successor) = (is_free && !may_have_superseded)
            .then(|| self.successor(engine, step, sequence, &record))
            .flatten()
        {
            step.merged_through = step.merged_through.max(successor);
            step.dropped += 1;
            step.end_folds(&record);
            return Ok(());
        }
        let mut survivor = Survivor {
            sequence,
            payload: payload.into(),
            folded: None,
        };
        let mut items = record.items();
        // A pinned base, which may be on the shelf too, is named for the merge that it comes before.
        let is_pinned = |key| engine.lock_key(key).pending.pinned(key, sequence).is_some();
        match (items.next(), items.next()) {
            (Some(Item::Merge(key, merge)), None)
                if is_free
                    && sequence <= step.mergeable.1
                    && self.is_unsent(engine, queue, sequence)
                    && !is_pinned(key) =>
            {
                step.fold(engine, &mut survivor, &record, key, merge.to_merge())?;
            }
            _ => step.end_folds(&record),
        }
        step.kept_bytes += (survivor.payload.len() + size_of::<Survivor>()) as u64;
        step.survivors.push(survivor);
        Ok(())
    }

    /// Whether no batch, of this opening or an earlier one, can have had the record.
    fn is_unsent(&self, engine: &Engine, queue: QueueId, sequence: Sequence) -> bool {
        let drain = self.drain(queue);
        // Only a mark can tell how far the store really is.
        engine.link.keeps_marks
            && sequence > drain.progress.sent
            && (drain.is_claimed || sequence > self.opened_at)
            && drain.search.is_none()
    }

    /// The last of the later records that together make this one needless.
    fn successor(
        &self,
        engine: &Engine,
        step: &Step,
        sequence: Sequence,
        record: &Record<'_>,
    ) -> Option<Sequence> {
        record.items().try_fold(sequence, |last, item| match item {
            Item::Whole(key, _) => {
                let later = engine.lock_key(key).successor(key, sequence)?;
                let is_sure = later.sequence <= step.mergeable.1
                    && self.letters.get(later.sequence).is_none();
                (is_sure && later.queue == record.header.queue).then(|| last.max(later.sequence))
            }
            // Its successor inherits no dependency, so that must be met already.
            Item::After(queue, write) => self
                .drains
                .get(queue.index())
                .filter(|drain| drain.progress.checkpointed >= write)
                .map(|_| last),
            Item::Attempt(_) => Some(last),
            _ => None,
        })
    }
}

impl Step {
    fn end_folds(&mut self, record: &Record<'_>) {
        if !self.foldable.is_empty() {
            if record.clears() {
                self.foldable.clear();
            }
            for key in record.keys() {
                self.foldable.remove(key);
            }
        }
    }

    /// Folds the last merge on `key` into `survivor`, if both had the same view of any expiry.
    fn fold(
        &mut self,
        engine: &Engine,
        survivor: &mut Survivor,
        record: &Record<'_>,
        key: &[u8],
        merge: Merge,
    ) -> Result<()> {
        let Some(index) = self.foldable.insert(Key::new(key), self.survivors.len()) else {
            return Ok(());
        };
        let earlier = &mut self.survivors[index];
        let first = Record::decode(&earlier.payload)?;
        let is_alike = first.header.queue == record.header.queue
            && first.header.time.as_secs() == record.header.time.as_secs();
        let first = first.items().next().filter(|_| is_alike);
        if let Some(Item::Merge(_, first)) = first
            && let Some(folded) = engine.options.operators.fold(&first.to_merge(), &merge)
        {
            let mut body = Body::default();
            body.effect(key, &Effect::Merge(folded.clone()));
            survivor.payload = [&record.header.encode(), &body.bytes[..]].concat();
            survivor.folded = Some((
                earlier
                    .folded
                    .take()
                    .map_or(earlier.sequence, |(first, _)| first),
                folded,
            ));
            self.kept_bytes -=
                (std::mem::take(&mut earlier.payload).len() + size_of::<Survivor>()) as u64;
            self.merged_through = self.merged_through.max(survivor.sequence);
            self.dropped += 1;
        }
        Ok(())
    }
}
