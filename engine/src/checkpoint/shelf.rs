//! Keeps dead letters on the journal's shelf, and sends or drops them when told to.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use holdback_journal::{Edit, Journal, Scan};

use super::Checkpointer;
use super::delivery::{Delivery, NO_ROOM_FOR_BASE, Purpose, Source, Tally, Window};
use super::job::Task;
use super::letters::Hold;
use crate::engine::Engine;
use crate::index::Place;
use crate::record::{Body, HEADER_BYTES, Header, Item, Kind, QueueId, QueueSet, Record};
use crate::remote::Mark;
use crate::{Error, JournalError, Key, Result, Sequence};

const REASON_BYTES: usize = 400;

/// What is live on the shelf: the letters by sequence, and the bases of merges.
#[derive(Default)]
pub(crate) struct Shelf {
    pub letters: BTreeMap<Sequence, Place>,
    pub bases: Vec<Place>,
}

impl Shelf {
    pub fn read(scan: &mut Scan<'_>, wrap: impl Fn(JournalError) -> Error) -> Result<Self> {
        let mut shelf = Self::default();
        while let Some(found) = scan.next_record().map_err(&wrap)? {
            let Header { kind, queue, .. } = Record::decode(found.payload)?.header;
            let place = Place {
                sequence: found.sequence,
                address: found.address,
                len: found.payload.len() as u32,
                queue,
            };
            match kind {
                Kind::LetterEnd => drop(shelf.letters.remove(&place.sequence)),
                Kind::Base => shelf.bases.push(place),
                Kind::Session | Kind::Point => return Err(Error::Unreadable("a shelf")),
                _ => drop(shelf.letters.insert(place.sequence, place)),
            }
        }
        Ok(shelf)
    }
}

pub(crate) fn read_payload(journal: &Journal, place: Place) -> Result<Vec<u8>, JournalError> {
    journal.read(
        place.sequence,
        place.address,
        place.len as usize,
        <[u8]>::to_vec,
    )
}

impl Checkpointer {
    /// Takes in what an earlier opening has left on the shelf.
    pub fn recover_shelf(&mut self, engine: &Engine) -> Result<()> {
        let shelf = Shelf::read(&mut engine.journal.scan_shelf(), |cause| {
            engine.journal_error(cause)
        })?;
        for &place in shelf.letters.values().chain(&shelf.bases) {
            let payload = read_payload(&engine.journal, place)
                .map_err(|cause| engine.journal_error(cause))?;
            let record = Record::decode(&payload)?;
            engine.check_recovered(&self.state, &record)?;
            if place.sequence > engine.journal.last() {
                return Err(Error::Unreadable("a shelf"));
            }
            if let Some(hold) = Hold::of(record.header.kind) {
                let reason = record.items().find_map(|item| {
                    if let Item::Reason(reason) = item {
                        Some(reason)
                    } else {
                        None
                    }
                });
                self.letters.add(
                    engine,
                    &self.state,
                    place,
                    &record,
                    hold,
                    reason.unwrap_or_default(),
                );
            } else if let Some(key) = record.keys().next().filter(|_| self.needs_base(place)) {
                let mut shard = engine.lock_key(key);
                // The oldest is the one that the store's value cannot have moved past.
                if !shard.pending.has_pin_before(key, place.sequence) {
                    shard
                        .pending
                        .pin(Key::new(key), place.sequence, record.value_of(key)?);
                }
            }
        }
        let marks: Vec<_> = self
            .all()
            .iter()
            .map(|queue| (queue, self.state.marked(queue)))
            .collect();
        self.letters.index_passed(engine, &marks);
        self.letters.has_garbage = true;
        Ok(())
    }

    fn needs_base(&self, place: Place) -> bool {
        !self.is_marked(place.queue, place.sequence) || self.letters.get(place.sequence).is_some()
    }

    /// The reserve is for tidying the shelf, which needs none if all that is on it goes with one batch.
    pub(super) fn can_spare_reserve(&self, queues: QueueSet) -> bool {
        self.letters.is_empty() && queues == self.all()
    }

    pub(super) fn takes_reserve(&self, queues: QueueSet) -> bool {
        self.needs_reserve && self.can_spare_reserve(queues)
    }

    /// Makes a pending session a dead letter, durably.
    pub(super) fn set_aside(
        &mut self,
        engine: &Engine,
        sequence: Sequence,
        record: &Record<'_>,
        hold: Hold,
        reason: &str,
    ) -> Result<()> {
        let reason = &reason[..reason.floor_char_boundary(REASON_BYTES)];
        let (header, mut note) = (
            Header {
                kind: hold.kind(),
                ..record.header
            },
            Body::default(),
        );
        note.reason(reason);
        let shelved = self.begin_edit(engine).and_then(|mut edit| {
            let address = edit.shelve(sequence, &[&header.encode(), record.body, &note.bytes])?;
            self.commit_edit(&mut edit).map(|()| address)
        });
        let address = shelved.map_err(|cause| match cause {
            JournalError::Full => {
                let remedy = if self.letters.is_empty() {
                    "enlarge it"
                } else {
                    "retry or discard some dead letters, or enlarge it"
                };
                let reason = reason.escape_debug();
                let cause =
                    format!("write {sequence} cannot become a dead letter ({reason}), so {remedy}");
                Error::JournalFull { cause: Some(cause) }
            }
            cause => engine.journal_error(cause),
        })?;
        let len = (HEADER_BYTES + record.body.len() + note.bytes.len()) as u32;
        self.letters.add(
            engine,
            &self.state,
            Place {
                sequence,
                address,
                len,
                queue: header.queue,
            },
            record,
            hold,
            reason,
        );
        let key = record.keys().next().map(Key::new);
        tracing::error!(%sequence, ?key, ?reason, halts = hold == Hold::Halting, "a write has become a dead letter; see holdback dead-letters");
        Ok(())
    }

    /// Orders a letter to be sent again.
    pub fn order_retry(&mut self, engine: &Engine, sequence: Sequence) -> Result<()> {
        let queue = self
            .letters
            .queue_of(sequence)
            .ok_or(Error::NoSuchLetter(sequence))?;
        engine
            .journal
            .check_writable()
            .map_err(|cause| engine.journal_error(cause))?;
        let is_in_queue = !self.is_marked(queue, sequence);
        self.letters.set_hold(
            engine,
            sequence,
            if is_in_queue {
                Hold::Revoked
            } else {
                Hold::Waiting
            },
        );
        self.publish(engine);
        engine.board.nudged.raise();
        Ok(())
    }

    /// Orders a letter to be dropped, and gives what takes the order back.
    pub fn order_discard(
        &mut self,
        engine: &Engine,
        sequence: Sequence,
    ) -> Result<impl FnOnce(&mut Self, &Engine) -> bool + use<>> {
        self.letters
            .queue_of(sequence)
            .ok_or(Error::NoSuchLetter(sequence))?;
        engine
            .journal
            .check_writable()
            .map_err(|cause| engine.journal_error(cause))?;
        let former = self.letters.hold(sequence);
        self.letters.set_hold(engine, sequence, Hold::Discarded);
        self.publish(engine);
        engine
            .board
            .request(|requests| requests.wanted = requests.wanted.max(sequence));
        Ok(move |this: &mut Self, engine: &Engine| {
            let is_left = this.letters.get(sequence).is_some();
            if is_left {
                this.letters.set_hold(engine, sequence, former);
                this.publish(engine);
            }
            is_left
        })
    }

    pub(super) fn discard_letters(&mut self, engine: &Engine) {
        let is_passed = |sequence: &Sequence| {
            self.letters
                .queue_of(*sequence)
                .is_some_and(|queue| self.is_marked(queue, *sequence))
        };
        let ready = self
            .letters
            .with_hold(Hold::Discarded)
            .filter(|sequence| self.retrying != Some(*sequence));
        for sequence in ready.filter(is_passed).collect::<Vec<_>>() {
            // A full shelf drops the letter ahead of the commit. If the state had not passed it by then, a
            // crash would make its record look delivered, and that would supersede earlier letters.
            if self.is_dirty && self.commit(engine).is_err() {
                return;
            }
            tracing::warn!(%sequence, "discarding a dead letter");
            // Reads go back to the older value only once no crash can bring the letter back.
            self.letters.ended.insert(sequence);
            if self.commit(engine).is_ok() {
                self.letters.end(engine, sequence, true);
            }
            self.letters.ended.remove(&sequence);
        }
    }

    /// Sends a letter, or puts it back in its queue. Says whether that needed no job.
    pub(super) fn retry_letter(&mut self, engine: &Arc<Engine>, sequence: Sequence) -> bool {
        let Some(place) = self.letters.get(sequence).map(|letter| letter.place) else {
            return false;
        };
        let queues = QueueSet::of(place.queue);
        if self.letters.hold(sequence) == Hold::Revoked && !self.is_marked(place.queue, sequence) {
            self.letters.ended.insert(sequence);
            let committed = self.commit(engine);
            match committed {
                Ok(()) => self.letters.end(engine, sequence, false),
                Err(error) => self.back_off(engine, queues, error),
            }
            self.letters.ended.remove(&sequence);
            self.drains[place.queue.index()].is_behind = true;
            return true;
        }
        // The mark names only the last letter delivered, so the shelf must know of the one before.
        let delivery = self
            .commit(engine)
            .and_then(|()| self.retry_delivery(engine, place));
        match delivery {
            Ok(delivery) => {
                self.retrying = Some(sequence);
                self.launch(engine, queues, Task::Send(Box::new(delivery)));
            }
            Err(error) => self.back_off(engine, queues, error),
        }
        false
    }

    fn retry_delivery(&self, engine: &Engine, place: Place) -> Result<Delivery> {
        let payload =
            read_payload(&engine.journal, place).map_err(|cause| engine.journal_error(cause))?;
        let merged = Record::decode(&payload)?.items().filter_map(|item| {
            if let Item::Merge(key, _) = item {
                Some(Key::new(key))
            } else {
                None
            }
        });
        let mut window = Window::default();
        window.push(place.sequence, &payload);
        Ok(Delivery {
            purpose: Purpose::Retry,
            moves: self.moves(engine, QueueSet::of(place.queue), |mark| Mark {
                letter: place.sequence,
                ..mark
            }),
            merged_keys: merged.collect::<HashSet<_>>(),
            takes_reserve: false,
            source: Source::Window(window),
            through: place.sequence,
            end: Default::default(),
            tally: Tally {
                records: 1,
                ..Tally::default()
            },
        })
    }

    pub(super) fn finish_retry(
        &mut self,
        engine: &Engine,
        delivery: Delivery,
        rejection: Option<String>,
    ) {
        let sequence = delivery.through;
        self.retrying = None;
        let Some(reason) = rejection else {
            self.note_moves(delivery.moves);
            self.letters.end(engine, sequence, false);
            self.is_dirty = true;
            return;
        };
        // The letters that have gone, and their bases, may be what takes the room. This one is
        // then still waiting, and is sent again.
        if reason.starts_with(NO_ROOM_FOR_BASE)
            && !std::mem::replace(&mut self.letters.is_rewritten, true)
            && self.rewrite_shelf(engine).is_ok()
        {
            return;
        }
        if self.letters.hold(sequence) != Hold::Discarded {
            self.letters.set_hold(engine, sequence, Hold::Kept);
        }
        let letter = engine.board.status.lock().letters.get(&sequence).cloned();
        letter.into_iter().for_each(|letter| {
            engine.board.post_letter(crate::DeadLetter {
                reason: reason.clone(),
                ..letter
            })
        });
    }

    /// Begins an edit that ends the letters that are gone. Were the state to pass the put that
    /// superseded a letter first, a crash would revive it.
    pub(super) fn end_letters<'a>(&mut self, engine: &'a Engine) -> Result<Edit<'a>, JournalError> {
        let header = Header {
            kind: Kind::LetterEnd,
            queue: QueueId::DEFAULT,
            time: Duration::ZERO,
        }
        .encode();
        let mut edit = engine.journal.edit();
        let has_failed = engine.journal.check_writable().is_err();
        if has_failed
            || self
                .letters
                .ended
                .iter()
                .all(|sequence| edit.shelve(*sequence, &[&header]).is_ok())
        {
            return Ok(edit);
        }
        // With no room to say that they are gone, the shelf is rewritten without them.
        drop(edit);
        self.rewrite_shelf(engine)?;
        Ok(engine.journal.edit())
    }

    /// Tidies all of the shelf at once.
    fn rewrite_shelf(&mut self, engine: &Engine) -> Result<(), JournalError> {
        self.letters.untidy_bytes = engine.journal.usage().shelf_bytes;
        while self.letters.untidy_bytes > 0 {
            let passed = self
                .tidy_step(engine)
                .ok()
                .filter(|passed| *passed > 0)
                .ok_or(JournalError::Full)?;
            self.letters.untidy_bytes = self.letters.untidy_bytes.saturating_sub(passed);
        }
        Ok(())
    }

    /// Takes one step of moving the live part of the shelf past the rest, and says if more is to come.
    pub(super) fn tidy_shelf(&mut self, engine: &Engine) -> bool {
        if std::mem::take(&mut self.letters.has_garbage) && self.letters.untidy_bytes == 0 {
            let usage = engine.journal.usage();
            // Padding is not garbage, so the shelf must also have grown since it was last tidied.
            let tidy_bytes =
                (2 * self.letters.bytes).max(self.letters.tidied_bytes) + 2 * usage.segment_bytes;
            if usage.shelf_bytes
                > if self.letters.is_empty() {
                    0
                } else {
                    tidy_bytes
                }
            {
                self.letters.untidy_bytes = usage.shelf_bytes;
            }
        }
        if self.letters.untidy_bytes > 0 {
            let passed = self
                .tidy_step(engine)
                .ok()
                .filter(|passed| *passed > 0)
                .unwrap_or(u64::MAX);
            self.letters.untidy_bytes = self.letters.untidy_bytes.saturating_sub(passed);
        }
        self.letters.untidy_bytes > 0
    }

    /// This leaves the committed state as it is, and so needs no room to end a letter.
    fn tidy_step(&mut self, engine: &Engine) -> Result<u64> {
        let wrap = |cause| engine.journal_error(cause);
        let mut edit = engine.journal.edit();
        let committed = crate::record::State::decode(&engine.journal.state())?;
        let (mut scan, mut moved, mut kept_bytes) = (engine.journal.scan_shelf(), Vec::new(), 0);
        while let Some(found) = scan.next_record().map_err(wrap)? {
            let (sequence, Header { kind, queue, .. }) =
                (found.sequence, Record::decode(found.payload)?.header);
            let letter = self.letters.get(sequence).map(|letter| letter.place);
            let is_live = match kind {
                Kind::Base => {
                    sequence > committed.marked(queue)
                        || letter.is_some()
                        || self.letters.ended.contains(&sequence)
                }
                _ => {
                    letter.is_some_and(|place| place.address == found.address)
                        && !self.letters.ended.contains(&sequence)
                }
            };
            if !is_live {
                continue;
            }
            let shelved = (kept_bytes < edit.step_bytes())
                .then(|| edit.shelve_in_reserve(sequence, &[found.payload]));
            let Some(Ok(address)) = shelved else {
                scan.put_back();
                break;
            };
            kept_bytes += found.payload.len() as u64;
            moved.extend(
                letter
                    .filter(|_| kind != Kind::Base)
                    .map(|place| Place { address, ..place }),
            );
        }
        edit.release(&scan.cursor());
        edit.commit(&engine.journal.state()).map_err(wrap)?;
        moved
            .into_iter()
            .for_each(|place| self.letters.relocate(engine, place));
        self.letters.tidied_bytes = engine.journal.usage().shelf_bytes;
        Ok(scan.progress().0)
    }
}
