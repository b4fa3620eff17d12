//! What callers order: a new queue, and the retry or the discard of a dead letter.

use std::collections::BTreeSet;

use super::{Driver, Phase};
use crate::drain::crew::Due;
use crate::drain::delivery::Delivery;
use crate::drain::job::Task;
use crate::drain::plan::{Tally, Window};
use crate::letters::Hold;
use crate::limits::MAX_QUEUES;
use crate::log::{Position, Room};
use crate::record::{Item, QueueId, QueueSet, Record};
use crate::remote::Mark;
use crate::runtime::Moment;
use crate::store::StoreErrorKind;
use crate::{Error, Key, PendingWrite, Result, Sequence};

impl Driver {
    pub fn read_letter(&self, sequence: Sequence) -> Result<PendingWrite> {
        let letter = self.shelf.letters.get(sequence);
        let place = letter.ok_or(Error::NoSuchLetter(sequence))?.place;
        let (log, state) = (&self.parts.log, self.parts.log.state());
        log.read(place, |payload| {
            PendingWrite::decode(sequence, payload, &state)
        })?
    }

    /// Finds the queue called `name`, or adds it for good.
    pub fn queue(&mut self, name: &str) -> Result<QueueId> {
        let state = self.parts.log.state();
        if let Some(queue) = state.find_queue(name) {
            return Ok(queue);
        }
        if state.queues.iter().filter(|it| !it.is_built_in()).count() == MAX_QUEUES {
            return Err(Error::Invalid(format!(
                "a journal has at most {MAX_QUEUES} named queues"
            )));
        }
        let mut edit = self.parts.log.edit();
        let queue = edit.state.add_queue(name);
        edit.commit()?;
        drop(edit);
        // It has no writes yet, so it starts where the others are.
        let furthest = self.crews.queues.iter().max_by_key(|it| it.checkpointed());
        let position = furthest.expect("there is a default queue").position.clone();
        let born = position.sequence;
        self.add_queue(position, Due::Never);
        self.crews.queues[queue.index()].born = born;
        self.board.nudged.raise();
        Ok(queue)
    }

    /// Whether the journal's state has passed a letter.
    fn is_marked(&self, sequence: Sequence) -> Result<bool> {
        let letter = self
            .shelf
            .letters
            .get(sequence)
            .ok_or(Error::NoSuchLetter(sequence))?;
        Ok(sequence
            <= self
                .parts
                .log
                .with_state(|state| state.marked(letter.place.queue)))
    }

    fn order(&mut self, sequence: Sequence, hold: Hold) -> Result<()> {
        self.parts.log.check_writable()?;
        self.shelf.set_hold(sequence, hold);
        self.publish();
        self.board.nudged.raise();
        Ok(())
    }

    /// Orders a letter to be sent again.
    pub fn order_retry(&mut self, sequence: Sequence) -> Result<()> {
        let hold = if self.is_marked(sequence)? {
            Hold::Waiting
        } else {
            Hold::Revoked
        };
        self.order(sequence, hold)
    }

    /// Orders a letter to be dropped. Gives its hold until now, and the later writes that may have read it.
    pub fn order_discard(&mut self, sequence: Sequence) -> Result<(Hold, Vec<Sequence>)> {
        self.is_marked(sequence)?;
        let (log, former) = (&self.parts.log, self.shelf.letters.hold(sequence));
        let start = &self
            .crews
            .queue(self.crews.hindmost(self.crews.all()))
            .position;
        log.wait(log.last())?;
        let readers = self
            .shelf
            .readers(sequence, log.reader(start, log.durable())?)?;
        self.order(sequence, Hold::Discarded)?;
        (self.board).request(|requests| requests.wanted = requests.wanted.max(sequence));
        Ok((former, readers))
    }

    /// Takes such an order back, and says whether the letter is still there.
    pub fn take_back_discard(&mut self, sequence: Sequence, former: Hold) -> bool {
        let Some(letter) = self.shelf.letters.get(sequence) else {
            return false;
        };
        let is_late = former == Hold::Revoked && letter.is_passed;
        (self.shelf).set_hold(sequence, if is_late { Hold::Waiting } else { former });
        self.publish();
        true
    }

    /// Drops the letters that are to be discarded, once the state has passed them. Any earlier, a crash
    /// would make a letter's record look delivered, and that would supersede earlier letters.
    pub(super) fn end_discarded(&mut self) {
        // Healing tells by the letter that its record is to be left out.
        if self.parts.remote.expected.is_doubted() {
            return;
        }
        let ordered = self
            .shelf
            .letters
            .with_hold(Hold::Discarded)
            .map(|it| it.place.sequence);
        let is_ready = |it: &Sequence| {
            self.phase != Phase::Retrying(*it) && matches!(self.is_marked(*it), Ok(true))
        };
        for sequence in ordered.filter(is_ready).collect::<Vec<_>>() {
            if let Err(error) = self.shelf.undo(sequence) {
                return tracing::debug!(%error, %sequence, "a dead letter is not discarded yet");
            }
        }
    }

    /// Sends a letter, or puts it back in its queue. Says whether that needed no job.
    pub(super) fn retry(&mut self, sequence: Sequence) -> bool {
        let letter = self
            .shelf
            .letters
            .get(sequence)
            .expect("it is next to be sent");
        let (place, queues) = (letter.place, self.crews.crew(letter.place.queue).queues);
        if !letter.is_passed {
            // Its record is sent like any other from now on, so this too must outlive a crash.
            let ended = self.shelf.undo(sequence);
            self.crews.queues[place.queue.index()].due = Due::Behind;
            ended.unwrap_or_else(|error| self.back_off(queues, error));
            return true;
        }
        let delivery = self
            .parts
            .log
            .read(place, |payload| self.retry_delivery(sequence, payload));
        match delivery.flatten() {
            Ok(delivery) => {
                self.phase = Phase::Retrying(sequence);
                self.launch(queues, Task::Retry(sequence, Box::new(delivery)));
            }
            Err(error) => self.back_off(queues, error),
        }
        false
    }

    fn retry_delivery(&self, letter: Sequence, payload: &[u8]) -> Result<Delivery> {
        let (record, mut window) = (Record::decode(payload)?, Window::default());
        window.push(letter, payload);
        let merged = record.items().filter_map(|item| match item {
            Item::Merge(key, _) => Some(Key::new(key)),
            _ => None,
        });
        let queue = record.header.queue;
        Ok(Delivery {
            moves: (self.rows).moves(QueueSet::of(queue), |mark| Mark { letter, ..mark }),
            spans: Vec::new(),
            start: Position::after(letter),
            end: Position::after(letter),
            window: Some(window),
            window_bytes: 0,
            keys: None,
            letters: BTreeSet::new(),
            needless: Default::default(),
            overwritten: Default::default(),
            merged_keys: merged.collect(),
            is_ordered: true,
            most_rows: self.crews.queue(queue).sizer.size(),
            // Letters may have filled the journal, and then only a retry can make room.
            room: Room::ForExit,
            tally: Tally::default(),
        })
    }

    pub(super) fn finish_retry(
        &mut self,
        queues: QueueSet,
        letter: Sequence,
        delivery: &Delivery,
        outcome: Result<()>,
    ) -> Result<()> {
        let reason = match outcome {
            Ok(()) => {
                self.note_answer(queues);
                self.rows.note_moved(&delivery.moves)?;
                return self.note_delivered_letter(letter);
            }
            Err(Error::Store(cause)) if cause.kind() == StoreErrorKind::Rejected => {
                self.note_answer(queues);
                Some(cause.to_string())
            }
            // The letters that have gone, and their bases, may be what takes the room. If tidying
            // frees any, this one is still waiting, and is sent again.
            Err(full @ Error::JournalFull { .. }) => {
                let before = self.parts.log.usage().shelf_bytes;
                let _ = self.shelf.rewrite(&BTreeSet::new());
                (self.parts.log.usage().shelf_bytes >= before).then(|| full.to_string())
            }
            Err(error) => return self.note_if_unread(delivery, &error).and(Err(error)),
        };
        self.phase = Phase::Draining(Moment::ZERO);
        reason
            .into_iter()
            .for_each(|reason| self.shelf.keep(letter, reason));
        Ok(())
    }
}
