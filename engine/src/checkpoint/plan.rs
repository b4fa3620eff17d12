//! Decides which records form the next batches. Queues that are due share one scan of the journal.
//!
//! A batch is a prefix of its queues' pending sessions. It may not end inside a range that compaction
//! has merged, nor anywhere but at a consistency point if those are in use.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use holdback_journal::Cursor;
use holdback_journal::sabotage::{self, Sabotage};

use super::Checkpointer;
use super::delivery::{Delivery, Purpose, Source, Stream, Tally, Window};
use super::job::Task;
use super::letters::Hold;
use super::overwrites::Overwrites;
use super::pace::{DEEP_BATCHES, Depth, Pace};
use crate::engine::Engine;
use crate::index::Dependency;
use crate::record::{Item, Kind, QueueSet, Record};
use crate::remote::Mark;
use crate::{Key, Result, Sequence};

/// Each needs its whole value in memory while the batch lasts.
const MOST_MERGED_KEYS: usize = 1024;

/// Each may have to be shelved, with syncs of its own, while the batch is planned.
const MOST_LETTERS: usize = 32;

/// The search, by halving, for the session that made the store reject a batch.
#[derive(Debug)]
pub(super) struct Search {
    /// The store takes everything up to here.
    pub good: Sequence,
    /// It rejects everything up to here, for this reason.
    pub bad: Sequence,
    pub reason: String,
    /// Whether any of this is known only from batches that were withdrawn.
    pub has_probed: bool,
}

struct Draft {
    queues: QueueSet,
    /// Where the hindmost of them is.
    from: Sequence,
    /// Where a search ends it.
    stop: Sequence,
    most_changes: usize,
    /// `None` once it has outgrown memory.
    window: Option<Window>,
    letters: BTreeSet<Sequence>,
    merged_keys: HashSet<Key>,
    /// For a deep batch: what it can leave out, and how many more bytes it may span.
    deep: Option<(Overwrites, u64)>,
    tally: Tally,
}

enum Verdict {
    Take,
    /// The record is a dead letter.
    Pass,
    End,
    /// There is no batch, and the queues should be looked at again.
    Abandon,
}

/// What is the same for all drafts of one scan.
struct Bounds {
    window_bytes: usize,
    merged_through: Sequence,
    needs_point: bool,
    /// Whether the last record scanned was a consistency point.
    is_at_point: bool,
}

impl Bounds {
    fn may_end(&self, through: Sequence) -> bool {
        (through >= self.merged_through || sabotage::is_on(Sabotage::SplitMergedRange))
            && (self.is_at_point || !self.needs_point)
    }
}

impl Checkpointer {
    /// Launches batches for `groups`, hindmost first, and says whether to plan again at once.
    pub(super) fn plan(&mut self, engine: &Arc<Engine>, groups: &[QueueSet]) -> bool {
        let horizon = Self::horizon(engine);
        // If this fails, so has the journal, and what was durable before can still go.
        let _ = engine.journal.wait(horizon);
        let limit = horizon.min(engine.journal.durable());
        // After `limit` is read: a write that came after one in doubt must not overtake it.
        if engine.link.slots.has_doubts() || limit < self.state.merged_through {
            return false;
        }
        groups
            .iter()
            .for_each(|group| self.drains[group.leader().index()].joins = None);
        let mut drafts: Vec<_> = groups
            .iter()
            .map(|group| self.draft(engine, *group))
            .collect();
        if let Err(error) = self.fill(engine, &mut drafts, limit) {
            drafts
                .into_iter()
                .for_each(|draft| self.back_off(engine, draft.queues, error.clone()));
        }
        true
    }

    fn draft(&self, engine: &Engine, queues: QueueSet) -> Draft {
        let leader = self.drain(queues.leader());
        let halfway = |search: &Search| {
            Sequence(search.bad.0 - search.bad.0.saturating_sub(search.good.0) / 2)
        };
        let is_deep = leader.depth == Depth::Deep && leader.search.is_none();
        let most_changes = if self.takes_reserve(queues) {
            // It ends as soon as it may, to need the fewest bases.
            1
        } else {
            let batches = if is_deep { DEEP_BATCHES } else { 1 };
            Pace::batch_changes(engine, leader.batch_changes.saturating_mul(batches))
        };
        Draft {
            queues,
            from: self.hindmost(queues).progress.checkpointed,
            stop: leader.search.as_ref().map_or(Sequence(u64::MAX), halfway),
            most_changes,
            deep: is_deep.then(|| (Overwrites::default(), engine.journal.usage().size_bytes / 2)),
            window: Some(Window::with_room(if leader.is_behind {
                self.pace.window_bytes(engine, self.drains.len())
            } else {
                0
            })),
            letters: BTreeSet::new(),
            merged_keys: HashSet::new(),
            tally: Tally {
                is_deep,
                ..Tally::default()
            },
        }
    }

    /// Takes each draft that it ends out of `drafts`. Those that are too far ahead stay for later.
    fn fill(
        &mut self,
        engine: &Arc<Engine>,
        drafts: &mut Vec<Draft>,
        limit: Sequence,
    ) -> Result<()> {
        let mut bounds = Bounds {
            window_bytes: self.pace.window_bytes(engine, self.drains.len()),
            merged_through: self.state.merged_through,
            needs_point: engine.options.consistency_points,
            is_at_point: false,
        };
        let mut scan = engine
            .journal
            .scan_from(&self.hindmost(drafts[0].queues).cursor, limit);
        'scan: while let Some(found) = scan
            .next_record()
            .map_err(|cause| engine.journal_error(cause))?
        {
            let (sequence, record) = (found.sequence, Record::decode(found.payload)?);
            self.keep_up(engine, sequence)?;
            let before = Sequence(sequence.0.saturating_sub(1));
            for index in 0..drafts.len() {
                let draft = &mut drafts[index];
                let verdict = self.judge_record(engine, draft, &bounds, sequence, &record)?;
                match verdict {
                    None => continue,
                    Some(Verdict::Take) => draft.take(sequence, &record, found.payload, &bounds),
                    Some(Verdict::Pass) => {
                        draft.tally.letters += u64::from(draft.letters.insert(sequence))
                    }
                    Some(verdict) => {
                        scan.put_back();
                        let mut draft = drafts.remove(index);
                        draft.tally.is_cut = true;
                        if matches!(verdict, Verdict::End) && before > draft.from {
                            let through = before.min(draft.stop);
                            self.dispatch(engine, draft, through, scan.cursor(), &bounds);
                        }
                        if drafts.first().is_none_or(|next| next.from > sequence) {
                            return Ok(());
                        }
                        continue 'scan;
                    }
                }
            }
            bounds.is_at_point = record.header.kind == Kind::Point;
        }
        for mut draft in std::mem::take(drafts) {
            let through = limit.min(draft.stop);
            draft.tally.is_cut = through < limit;
            bounds.is_at_point |= through == limit;
            self.dispatch(engine, draft, through, scan.cursor(), &bounds);
        }
        Ok(())
    }

    /// Gives `None` for a record that is not the draft's, or that it has already.
    #[inline]
    fn judge_record(
        &mut self,
        engine: &Engine,
        draft: &mut Draft,
        bounds: &Bounds,
        sequence: Sequence,
        record: &Record<'_>,
    ) -> Result<Option<Verdict>> {
        if sequence > draft.stop {
            return Ok(Some(Verdict::End));
        }
        let queue = record.header.queue;
        let may_end = bounds.may_end(Sequence(sequence.0.saturating_sub(1)));
        if sequence <= draft.from.max(draft.tally.last.0) {
            return Ok(None);
        }
        if may_end && draft.is_full(bounds) {
            draft.tally.is_full = true;
            return Ok(Some(Verdict::End));
        }
        if record.header.kind != Kind::Session
            || !draft.queues.contains(queue)
            || sequence <= self.drain(queue).progress.checkpointed
        {
            return Ok(None);
        }
        if self.drains.len() > 1
            && let Some(write) = self.unmet_dependency(draft.queues, sequence, record)
        {
            return Ok(Some(self.follow(draft, sequence, write, may_end)));
        }
        if self.letters.is_empty() {
            return Ok(Some(Verdict::Take));
        }
        if self.letters.queue_of(sequence).is_some() {
            return Ok(Some(Verdict::Pass));
        }
        let Some(cause) = self.letters.blocker(sequence, record) else {
            return Ok(Some(Verdict::Take));
        };
        let hold = if record.clears() {
            Hold::Halting
        } else {
            Hold::Waiting
        };
        self.keep_up(engine, Sequence(0))?;
        match self.set_aside(
            engine,
            sequence,
            record,
            hold,
            &format!("it waits behind dead letter {cause}"),
        ) {
            // What the draft has so far frees space.
            Err(_) if may_end && draft.tally.records + draft.tally.letters > 0 => {
                return Ok(Some(Verdict::End));
            }
            shelved => shelved?,
        }
        Ok(Some(if hold == Hold::Waiting {
            Verdict::Pass
        } else if may_end {
            Verdict::End
        } else {
            Verdict::Abandon
        }))
    }

    fn unmet_dependency(
        &self,
        queues: QueueSet,
        sequence: Sequence,
        record: &Record<'_>,
    ) -> Option<Dependency> {
        let is_unmet = |write: &Dependency| {
            let drain = self.drains.get(write.queue.index());
            !queues.contains(write.queue)
                && write.sequence < sequence
                && drain.is_some_and(|drain| drain.progress.checkpointed < write.sequence)
        };
        record.items().find_map(|item| match item {
            Item::After(queue, sequence) => Some(Dependency { queue, sequence }).filter(is_unmet),
            Item::Clear => self
                .all()
                .iter()
                .map(|queue| Dependency {
                    queue,
                    sequence: Sequence(sequence.0 - 1),
                })
                .find(is_unmet),
            _ => None,
        })
    }

    /// Deals with a record that must follow another queue's `write`. The draft is cut before it, or
    /// the two queues commit together: if it cannot be cut, or if they keep needing each other.
    fn follow(
        &mut self,
        draft: &Draft,
        sequence: Sequence,
        write: Dependency,
        may_end: bool,
    ) -> Verdict {
        let (own, other) = (self.drain(draft.queues.leader()), self.drain(write.queue));
        if own.group != draft.queues {
            return Verdict::Abandon;
        }
        let joint = own.group.union(other.group);
        let is_well = |queue| {
            let drain = self.drain(queue);
            drain.failure.is_none()
                && drain.search.is_none()
                && !self.letters.halted().contains(queue)
        };
        let is_entangled = own.has_awaited && joint.iter().all(is_well);
        if (!may_end || is_entangled) && other.busy_since.is_none() {
            for drain in self.drains_of(joint) {
                (drain.group, drain.search, drain.awaits, drain.is_behind) =
                    (joint, None, None, true);
            }
            return Verdict::Abandon;
        }
        let leader = &mut self.drains[draft.queues.leader().index()];
        if !may_end {
            leader.joins = Some(write.queue);
            return Verdict::Abandon;
        }
        (leader.awaits, leader.has_awaited) = (Some((Sequence(sequence.0 - 1), write)), true);
        Verdict::End
    }

    fn dispatch(
        &mut self,
        engine: &Arc<Engine>,
        draft: Draft,
        through: Sequence,
        end: Cursor,
        bounds: &Bounds,
    ) {
        let Draft { queues, tally, .. } = draft;
        // Another draft of this scan has drawn the queues into its group.
        if !bounds.needs_point && self.drain(queues.leader()).group != queues {
            return;
        }
        let purpose = if bounds.may_end(through) {
            Purpose::Checkpoint
        } else {
            Purpose::Probe
        };
        let stream = || Stream {
            start: self.hindmost(queues).cursor.clone(),
            after: queues
                .iter()
                .map(|queue| (queue, self.drain(queue).progress.checkpointed))
                .collect(),
            letters: draft.letters,
            overwritten: draft
                .deep
                .map(|(overwrites, _)| overwrites.finish())
                .unwrap_or_default(),
            merged_through: bounds.merged_through,
            window_bytes: bounds.window_bytes,
        };
        let delivery = Delivery {
            purpose,
            moves: self.moves(engine, queues, |mark| Mark {
                sequence: mark.sequence.max(through),
                ..mark
            }),
            source: draft
                .window
                .map_or_else(|| Source::Stream(Box::new(stream())), Source::Window),
            through,
            end: (end, self.compaction.steps),
            merged_keys: draft.merged_keys,
            takes_reserve: self.takes_reserve(queues),
            tally,
        };
        let now = engine.runtime.now();
        let (due_at, time) = (self.next_due(engine, now), engine.runtime.unix_time());
        for drain in self
            .drains_of(queues)
            .filter(|_| purpose == Purpose::Checkpoint)
        {
            drain.progress.sent = drain.progress.sent.max(through);
            drain.planned_at = time;
            if !tally.is_cut {
                drain.due_at = Some(due_at);
            }
        }
        if tally.records == 0 && (tally.letters == 0 || purpose == Purpose::Probe) {
            return self.finish_empty(engine, queues, delivery);
        }
        if sabotage::is_on(Sabotage::EarlyRelease) {
            let mut edit = engine.journal.edit();
            edit.release(&delivery.end.0);
            let _ = edit.commit(&engine.journal.state());
        }
        self.pace.charge(engine, tally.changes, now);
        let is_streaming = matches!(delivery.source, Source::Stream(_));
        self.drains_of(queues)
            .for_each(|drain| drain.is_streaming = is_streaming);
        if is_streaming {
            engine.board.streamed_at.store(
                now.as_millis() as u64,
                holdback_journal::sync::Ordering::SeqCst,
            );
        }
        self.launch(engine, queues, Task::Send(Box::new(delivery)));
    }
}

impl Draft {
    #[inline]
    fn is_full(&self, bounds: &Bounds) -> bool {
        let (overwritten, is_out_of_bytes) = match (&self.deep, &self.window) {
            (Some((overwrites, bytes_left)), _) => {
                (overwrites.count(), *bytes_left == 0 || overwrites.is_full)
            }
            (None, window) => (
                0,
                window
                    .as_ref()
                    .is_none_or(|window| window.bytes() >= bounds.window_bytes),
            ),
        };
        is_out_of_bytes
            || self.tally.changes - overwritten >= self.most_changes
            || self.letters.len() >= MOST_LETTERS
            || self.merged_keys.len() >= MOST_MERGED_KEYS
    }

    #[inline]
    fn take(&mut self, sequence: Sequence, record: &Record<'_>, payload: &[u8], bounds: &Bounds) {
        for item in record.items() {
            self.tally.changes += usize::from(item.is_change());
            if let Item::Merge(key, _) = item
                && !self.merged_keys.contains(key)
            {
                self.merged_keys.insert(Key::new(key));
            }
        }
        if let Some((overwrites, bytes_left)) = &mut self.deep {
            overwrites.push(sequence, record);
            *bytes_left = bytes_left.saturating_sub(payload.len() as u64);
        }
        self.tally.records += 1;
        self.tally.last = (sequence, record.header.time);
        self.window
            .take_if(|window| window.bytes() >= bounds.window_bytes);
        if let Some(window) = &mut self.window {
            window.push(sequence, payload);
        }
    }
}
