//! Plans and launches batches, and acts on the store's answers. Crews that are due share one read of
//! the journal.

use std::collections::BTreeMap;
use std::time::Duration;

use holdback_journal::sabotage::{self, Sabotage};

use super::Driver;
use crate::drain::crew::{Depth, Due, Obstacle};
use crate::drain::delivery::Delivery;
use crate::drain::job::{Sending, Task};
use crate::drain::plan::{Draft, End, Rules, Tally, Window};
use crate::drain::search::{Blame, Search};
use crate::drain::sieve::Findings;
use crate::letters::Hold;
use crate::log::{Position, Room};
use crate::record::{QueueId, QueueSet, Record};
use crate::remote::{Mark, Move};
use crate::runtime::NEVER;
use crate::store::StoreErrorKind;
use crate::{Error, Result, Sequence, StoreError};

/// A batch of this size stays in the CPU's cache, which halves the work of preparing it.
const SMALL_WINDOW_BYTES: usize = 1 << 20;

/// A draft, the place in the log where it has ended, and why, unless the log has no more.
pub(super) type Drafted = (Draft, Position, Option<End>);

/// The batch after the one in flight.
#[derive(Default)]
pub(super) enum Ahead {
    #[default]
    None,
    /// A batch that ends here has left writes that are due.
    From(Box<Position>),
    /// With the size that the store's batches had then.
    Planned(Box<Drafted>, usize),
}

impl Driver {
    /// How far a batch may go, if one may be planned now.
    pub(super) fn limit(&self) -> Option<Sequence> {
        let (log, horizon) = (&self.parts.log, self.board.horizon());
        // If this fails, so has the journal, and what was durable before can still go.
        let _ = log.wait(horizon);
        let limit = horizon.min(log.durable());
        // After `limit` is read: a write that came after one in doubt must not overtake it.
        (!self.parts.remote.slots.has_doubts() && log.may_end_at(limit)).then_some(limit)
    }

    /// The most journal bytes that one batch of a crew holds in memory.
    pub(super) fn window_bytes(&self, queues: QueueSet) -> usize {
        let (options, log, count) = (
            &self.parts.options,
            &self.parts.log,
            self.crews.queues.len(),
        );
        let is_quick = self.crews.queue(queues.leader()).depth == Depth::Quick;
        // On an SSD each batch costs the journal two syncs.
        if is_quick && log.medium().is_pmem() && count == 1 && !options.consistency_points {
            return SMALL_WINDOW_BYTES;
        }
        let share = options.window_bytes() / count.min(options.max_workers) as u64;
        share.min(log.usage().size_bytes / 8) as usize
    }

    /// Crews that are too far ahead of the first are left for later. With `ahead`, it plans as if every
    /// queue had come to there.
    pub(super) fn draft(
        &self,
        crews: &[QueueSet],
        ahead: Option<&Position>,
        limit: Sequence,
        makes_letters: bool,
    ) -> Result<Vec<Drafted>> {
        let (options, log) = (&self.parts.options, &self.parts.log);
        let checkpointed: Vec<_> = self
            .crews
            .queues
            .iter()
            .map(|it| ahead.unwrap_or(&it.position).sequence)
            .collect();
        let rules = Rules {
            merged: &log.merged(),
            letters: &self.shelf.letters,
            checkpointed: &checkpointed,
            needs_point: options.consistency_points,
            coalesces: options.policy.coalesces(),
        };
        let draft = |&queues: &QueueSet| {
            let (leader, search) = (
                self.crews.queue(queues.leader()),
                self.crews.crew(queues.leader()).search,
            );
            let mut limits = leader.limits(
                options,
                search,
                self.window_bytes(queues),
                log.usage().size_bytes / 8,
            );
            limits.makes_letters = makes_letters;
            let is_large = leader.due == Due::Behind && search == Search::None;
            let window = Window::with_room(if is_large { limits.window_bytes } else { 0 });
            Draft::new(queues, limits, &rules, window)
        };
        let (mut drafts, mut ended): (Vec<_>, _) = (crews.iter().map(draft).collect(), Vec::new());
        let start = &self.crews.queue(self.crews.hindmost(crews[0])).position;
        let mut reader = log.reader(ahead.unwrap_or(start), limit)?;
        while let Some((place, payload)) = reader.next()? {
            self.keep_up(place.sequence)?;
            let record = Record::decode(payload)?;
            let mut offers = drafts.iter_mut().enumerate();
            let offer = |(at, draft): (usize, &mut Draft)| {
                Some((at, draft.offer(&rules, place, &record, payload)?))
            };
            if let Some((at, end)) = offers.find_map(offer) {
                reader.put_back();
                ended.push((drafts.remove(at), reader.position(), Some(end)));
                if drafts.first().is_none_or(|next| next.from > place.sequence) {
                    return Ok(ended);
                }
            }
        }
        ended.extend(
            drafts
                .into_iter()
                .map(|draft| (draft, reader.position(), None)),
        );
        Ok(ended)
    }

    pub(super) fn act_on(&mut self, (draft, position, end): Drafted, limit: Sequence) {
        let queues = draft.queues;
        // An earlier draft has drawn these queues into its crew.
        if self.crews.crew(queues.leader()).queues != queues {
            return;
        }
        self.crews.crew_mut(queues).obstacle = None;
        if draft.blocked().next().is_some() {
            return self.set_blocked_aside(&draft, limit);
        }
        match end {
            Some(End::Awaits(write)) if !self.joins_for_good(queues, write.queue) => {
                self.crews.crew_mut(queues).obstacle =
                    Some(Obstacle::Awaits(position.sequence, write));
                self.crews.leader(queues).has_awaited = true;
                if position.sequence <= draft.from {
                    return;
                }
            }
            Some(End::Joins(other)) if !self.join(queues, other) => {
                return self.crews.crew_mut(queues).obstacle = Some(Obstacle::Joins(other));
            }
            Some(End::Awaits(_) | End::Joins(_) | End::Blocked) => return,
            Some(End::Full) | None => {}
        }
        self.dispatch(draft, position, end.is_some());
    }

    fn join(&mut self, queues: QueueSet, other: QueueId) -> bool {
        let has_joined = self.crews.join(queues.union(QueueSet::of(other)));
        let joint = self.crews.crew(other).queues;
        (self.crews.members(joint).filter(|_| has_joined))
            .for_each(|queue| queue.due = Due::Behind);
        has_joined
    }

    /// Joins queues that keep needing each other, if both are well, and says whether it did.
    fn joins_for_good(&mut self, queues: QueueSet, other: QueueId) -> bool {
        let is_well = |queue| {
            self.crews.queue(queue).failure.is_none()
                && !self.crews.crew(queue).search.is_under_way()
                && !self.shelf.letters.halted().contains(queue)
        };
        let is_well = queues
            .union(self.crews.crew(other).queues)
            .iter()
            .all(is_well);
        self.crews.leader(queues).has_awaited && is_well && self.join(queues, other)
    }

    /// The crew is then planned again, and passes them.
    fn set_blocked_aside(&mut self, draft: &Draft, limit: Sequence) {
        let reason = |(write, cause)| (write, format!("it waits behind dead letter {cause}"));
        let blocked = draft.blocked().map(reason).collect();
        let Err(error) = self.set_aside(draft.queues, blocked, Hold::Waiting) else {
            return;
        };
        // What comes before the first that did not fit frees space.
        let halted = self.shelf.letters.halted();
        match self
            .draft(&[draft.queues], None, limit, false)
            .map(|mut it| it.pop())
        {
            Ok(Some((draft, end, Some(End::Full)))) if !halted.overlaps(draft.queues) => {
                self.dispatch(draft, end, true)
            }
            _ => self.back_off(draft.queues, error),
        }
    }

    /// Makes letters of a crew's sessions, each for its reason. One that halts is the last.
    fn set_aside(
        &mut self,
        queues: QueueSet,
        reasons: BTreeMap<Sequence, String>,
        hold: Hold,
    ) -> Result<()> {
        let (log, most_bytes) = (self.parts.log.clone(), self.window_bytes(queues));
        let start = &self.crews.queue(self.crews.hindmost(queues)).position;
        let mut reader = log.reader(start, reasons.keys().last().copied().unwrap_or_default())?;
        let mut window = Window::default();
        while window.bytes() < most_bytes
            && let Some((place, payload)) = reader.next()?
        {
            if reasons.contains_key(&place.sequence) {
                window.push(place.sequence, payload);
            }
        }
        drop(reader);
        let mut sessions = Vec::new();
        for record in window.records(0..window.len()) {
            let (sequence, record) = record?;
            let hold = if record.clears() { Hold::Halting } else { hold };
            sessions.push((sequence, record, hold, &*reasons[&sequence]));
            if hold == Hold::Halting {
                break;
            }
        }
        assert!(
            !sessions.is_empty(),
            "a session stays in the journal until it is passed"
        );
        self.shelf.set_aside(&sessions)
    }

    fn dispatch(&mut self, mut draft: Draft, end: Position, is_cut: bool) {
        let ((needless, overwritten, keys), parts) = (draft.finish(), self.parts.clone());
        let (queues, tally, through, now) =
            (draft.queues, draft.tally, end.sequence, parts.runtime.now());
        assert!(
            parts.log.may_end_at(through),
            "a batch never ends inside a merged stretch"
        );
        (self.crews.members(queues)).for_each(|queue| queue.sent = queue.sent.max(through));
        if tally.records + tally.letters == 0 && !self.has_stale_mark(queues, through) {
            self.advance(queues, &end);
            self.crews
                .members(queues)
                .for_each(|queue| queue.failure = None);
            return self.after_commit(queues, &tally, is_cut, Duration::ZERO);
        }
        if sabotage::is_on(Sabotage::EarlyRelease) {
            let mut edit = parts.log.edit();
            let _ = edit.release(&mut end.clone()).and_then(|()| edit.commit());
        }
        if let Some(rate) = parts.options.max_rate {
            self.open_at = self.open_at.max(now) + at_rate(&tally, rate);
        }
        let search = self.crews.crew(queues.leader()).search;
        // The reserve is for tidying the shelf, which needs none if all on it goes with this batch.
        let room = match search {
            Search::InReserve if self.shelf.letters.is_empty() && queues == self.crews.all() => {
                Room::Reserve
            }
            Search::InReserve => Room::ForExit,
            _ => Room::Ordinary,
        };
        let spans = queues
            .iter()
            .map(|queue| (queue, self.crews.queue(queue).checkpointed(), through));
        let (size, is_cuttable) = (
            self.crews.queue(queues.leader()).sizer.size(),
            tally.records_to_cut > 0,
        );
        if is_cut {
            self.ahead = Ahead::From(Box::new(end.clone()));
        }
        let delivery = Delivery {
            keys,
            moves: (self.rows).moves(queues, |mark| Mark {
                sequence: mark.sequence.max(through),
                ..mark
            }),
            spans: spans.collect(),
            start: self
                .crews
                .queue(self.crews.hindmost(queues))
                .position
                .clone(),
            end,
            window: draft.window,
            window_bytes: self.window_bytes(queues),
            letters: draft.letters,
            needless,
            overwritten,
            merged_keys: draft.merged_keys,
            // A session on its own goes as it was written.
            is_ordered: !parts.options.policy.coalesces()
                || tally.records == 1
                || search.is_as_written(),
            most_rows: if is_cuttable {
                size.saturating_mul(2)
            } else {
                size
            },
            room,
            tally,
        };
        let sending = Sending {
            delivery,
            _pin: parts.log.pin(queues, through),
            is_cut,
            repeats: draft
                .repeats
                .into_iter()
                .filter(|_| !parts.options.halts())
                .collect(),
            findings: search.sifts(&tally).then(Findings::default),
            preparing: Duration::ZERO,
        };
        self.launch(queues, Task::Send(Box::new(sending)));
    }

    pub(super) fn finish_batch(
        &mut self,
        queues: QueueSet,
        sending: Sending,
        outcome: Result<()>,
        took: Duration,
    ) -> Result<()> {
        let (delivery, tally) = (&sending.delivery, sending.delivery.tally);
        self.ended_batches += 1;
        self.shelf.note_garbage();
        let cause = match outcome {
            Ok(()) => return self.finish_committed(queues, &sending, took),
            Err(Error::Store(cause)) if cause.kind() == StoreErrorKind::Rejected => {
                cause.to_string()
            }
            Err(full @ Error::JournalFull { .. }) => {
                return self.finish_without_room(queues, &tally, full);
            }
            Err(error) => {
                self.note_if_unread(delivery, &error)?;
                self.crews
                    .leader(queues)
                    .sizer
                    .note_failure(tally.rows, took);
                return Err(error);
            }
        };
        self.crews
            .members(queues)
            .for_each(|queue| queue.due = Due::Behind);
        let (crew, findings) = (
            self.crews.crew_mut(queues),
            sending.findings.unwrap_or_default(),
        );
        let blame;
        (crew.search, blame) =
            crew.search
                .after_rejection(&tally, &cause, &sending.repeats, findings);
        let leader = self.crews.leader(queues);
        leader.depth = match (leader.depth, &blame) {
            (_, Blame::Nobody) if tally.is_deep => Depth::Never,
            (Depth::Never, Blame::Culprits(_)) => Depth::Shallow,
            (depth, _) => depth,
        };
        let (reasons, hold) = match blame {
            Blame::Nobody => {
                self.note_answer(queues);
                return Ok(());
            }
            Blame::Culprits(found) if self.parts.options.halts() => (found, Hold::Halting),
            Blame::Culprits(found) => (found, Hold::Kept),
            Blame::Late(found) => (found, Hold::Waiting),
            Blame::Last(count) => (self.last_sessions(delivery, count, &cause)?, Hold::Waiting),
        };
        if reasons.is_empty() {
            // The store rejects a batch that has nothing in it.
            return Err(Error::Store(StoreError::misconfigured(cause)));
        }
        // The back-off goes on growing for as long as there is no room for the letters.
        if let Err(error) = self.set_aside(queues, reasons.into_iter().collect(), hold) {
            self.back_off(queues, error);
            return Ok(());
        }
        self.note_answer(queues);
        if !self.crews.crew_mut(queues).search.is_under_way() {
            self.dissolve(queues);
        }
        Ok(())
    }

    fn last_sessions(
        &self,
        delivery: &Delivery,
        count: usize,
        reason: &str,
    ) -> Result<Vec<(Sequence, String)>> {
        let (mut windows, mut last) = (delivery.windows(&self.parts.log), Vec::new());
        while let Some(window) = windows.next()? {
            for record in window.records(0..window.len()) {
                last.extend(Some(record?.0).filter(|it| !delivery.needless.contains(*it)));
            }
            last.drain(..last.len().saturating_sub(count));
        }
        Ok(last.into_iter().map(|it| (it, reason.into())).collect())
    }

    /// Makes sure that no mark is believed which the store has moved without reading its batch.
    pub(super) fn note_if_unread(&mut self, delivery: &Delivery, error: &Error) -> Result<()> {
        match error {
            Error::Store(cause) if cause.is_unread && self.parts.remote.keeps_marks => {
                self.rows.note_void(&delivery.moves)
            }
            _ => Ok(()),
        }
    }

    /// The journal could not hold the batch's bases. That is no fault of any session.
    fn finish_without_room(&mut self, queues: QueueSet, tally: &Tally, full: Error) -> Result<()> {
        self.crews
            .members(queues)
            .for_each(|queue| queue.due = Due::Behind);
        let crew = self.crews.crew_mut(queues);
        let was_in_reserve = crew.search == Search::InReserve;
        crew.search = Search::halve(tally).unwrap_or(Search::InReserve);
        if was_in_reserve {
            self.back_off(queues, full);
        }
        // Bases and letters that have gone may be what takes the room.
        if self.crews.crew_mut(queues).search == Search::InReserve {
            let _ = self.shelf.rewrite(&Default::default());
        }
        Ok(())
    }

    fn finish_committed(
        &mut self,
        queues: QueueSet,
        sending: &Sending,
        took: Duration,
    ) -> Result<()> {
        let (delivery, tally) = (&sending.delivery, sending.delivery.tally);
        self.note_answer(queues);
        self.rows.note_moved(&delivery.moves)?;
        self.retire(Move::marks(&delivery.moves), Some(delivery))?;

        let released_bytes = self.parts.log.usage().released_bytes;
        (self.crews.members(queues)).for_each(|queue| queue.marked_at = released_bytes);
        let (parts, leader) = (&self.parts, self.crews.leader(queues));
        // A store with one writer has made the batch wait for a sweep.
        (leader.sizer).note_success(
            tally.rows,
            if self.sweeps.is_behind() {
                took / 2
            } else {
                took
            },
        );
        if sending.is_cut || delivery.window.is_none() {
            leader.note_speed(took, sending.preparing);
        }
        let capped = (parts.options.max_rate).map_or(took, |rate| at_rate(&tally, rate).max(took));
        (parts.log.pace).note_batch(tally.records + tally.letters, tally.bytes, capped);
        self.sweeps.note_batch(tally.rows);
        self.counts
            .drained
            .note(tally.records, took, parts.runtime.now());
        self.counts.batches += 1;
        self.counts.last_changes = tally.changes as u64;
        self.counts.changes += self.counts.last_changes;
        self.after_commit(queues, &tally, sending.is_cut, took);
        Ok(())
    }

    fn after_commit(&mut self, queues: QueueSet, tally: &Tally, is_cut: bool, took: Duration) {
        let due = self.next_due(self.parts.runtime.now().saturating_sub(took));
        for queue in self.crews.members(queues) {
            queue.due = if is_cut { Due::Behind } else { due };
            queue.has_awaited &= is_cut;
        }
        let crew = self.crews.crew_mut(queues);
        crew.search = crew.search.after_commit(tally);
        if !crew.search.is_under_way() {
            self.dissolve(queues);
        }
    }
}

/// How long the rate cap gives a batch.
fn at_rate(tally: &Tally, rate: u64) -> Duration {
    Duration::from_secs_f64(tally.changes as f64 / rate as f64).min(NEVER)
}
