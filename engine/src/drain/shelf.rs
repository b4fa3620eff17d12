//! Keeps the table of letters, the journal's shelf, the index and the list that users see in step.
//!
//! A letter ends on the shelf before it ends anywhere else, so that no crash brings back one that a
//! read or a write has seen gone.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::SystemTime;

use holdback_journal::sabotage::{self, Sabotage};

use crate::index::{Index, Kept, Pin};
use crate::letters::{Hold, Letter, Letters};
use crate::log::{Edit, Log, Place, Reader, Room, shelf};
use crate::merge::Operators;
use crate::record::{Body, Features, Header, Item, Kind, Patterns, QueueId, Record};
use crate::status::Board;
use crate::{DeadLetter, Error, JournalError, Key, Result, Sequence};

const REASON_BYTES: usize = 400;
/// Each step of tidying ends in padding, which in smaller steps would add up to more than the reserve.
const LEAST_STEP_BYTES: u64 = 64 << 10;
/// The most that an edit of the shelf ends in.
const PADDING_BYTES: u64 = 4096;

/// How far the shelf is from holding only what is live.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Tidiness {
    Tidy,
    /// Something on it may have died.
    Unknown,
    /// So many bytes of it are left to go through.
    Tidying(u64),
}

pub(super) struct Shelf {
    log: Arc<Log>,
    index: Index,
    board: Arc<Board>,
    pub letters: Letters,
    pub patterns: Patterns,
    /// Where they are, if there are any.
    patterns_at: Option<Place>,
    /// Gone, though the shelf does not say so yet.
    ended: BTreeSet<Sequence>,
    tidiness: Tidiness,
    /// Its size when it was last tidied.
    tidied_bytes: u64,
}

impl Shelf {
    pub fn new(log: Arc<Log>, index: Index, board: Arc<Board>, operators: Arc<Operators>) -> Self {
        Self {
            log,
            index,
            board,
            letters: Letters::new(operators),
            patterns: Patterns::default(),
            patterns_at: None,
            ended: BTreeSet::new(),
            tidiness: Tidiness::Unknown,
            tidied_bytes: 0,
        }
    }

    /// Takes in what an earlier opening has left.
    pub fn recover(&mut self, operators: &Operators) -> Result<()> {
        let (log, mut contents) = (Arc::clone(&self.log), shelf::Contents::default());
        let (state, mut reader) = (log.state(), log.shelf());
        while let Some((place, payload)) = reader.next()? {
            contents.push(place, payload)?;
        }
        drop(reader);
        if let Some((place, patterns)) = contents.patterns.take() {
            (self.patterns, self.patterns_at) = (patterns, Some(place));
        }
        let mut bases = Vec::new();
        for place in contents.places() {
            let payload = log.read(place, <[u8]>::to_vec)?;
            let record = Record::decode(&payload)?;
            record.check(state.queues.len(), |name| operators.check_known(name))?;
            if place.sequence > log.last() {
                return Err(Error::Unreadable("a shelf"));
            }
            let is_passed = place.sequence <= state.marked(place.queue);
            match (Hold::of(record.header.kind), record.keys().next()) {
                (Some(Hold::Halting), _)
                    if is_passed && !sabotage::is_on(Sabotage::RevivedDiscard) =>
                {
                    self.ended.insert(place.sequence);
                }
                (Some(hold), _) => {
                    bases.extend(record.items().filter_map(|item| match item {
                        Item::Base(key, Some(under), value) => {
                            Some((Key::new(key), under, value.map(|it| it.to_value())))
                        }
                        _ => None,
                    }));
                    self.add(place, &record, hold, record.reason().unwrap_or_default())
                }
                (None, Some(key)) if !is_passed || self.letters.get(place.sequence).is_some() => {
                    let (under, value, kept) =
                        (place.dependency(), record.value_of(key)?, Kept::OnShelf);
                    self.index
                        .lock_key(key)
                        .recover_base(key, Pin { under, value, kept });
                }
                (None, _) => {}
            }
        }
        let queues = (0..).map(QueueId).zip(&state.queues);
        self.pass(
            &queues
                .map(|(id, queue)| (id, queue.marked))
                .collect::<Vec<_>>(),
        );
        for (key, under, value) in bases {
            (self.index.lock_key(&key)).recover_recorded_base(&key, under, value);
        }
        Ok(())
    }

    /// Whether the journal may hold writes of rows, and has no patterns for them, as after a salvage.
    pub fn has_lost_patterns(&self) -> bool {
        self.patterns_at.is_none() && self.log.features().contains(Features::ROWS)
    }

    /// Makes these the journal's row patterns, durably.
    pub fn remember(&mut self, patterns: Patterns) -> Result<()> {
        let log = Arc::clone(&self.log);
        if patterns == self.patterns && !self.has_lost_patterns() {
            return Ok(());
        } else if patterns.patterns.is_empty() {
            (self.patterns, self.patterns_at) = (patterns, None);
            self.rewrite(&BTreeSet::new())?;
            return log.set_features(|old| old.without(Features::ROWS));
        }
        log.set_features(|old| old.with(Features::ROWS))?;
        let (mut edit, header) = (
            log.edit(),
            Header::untimed(Kind::Patterns, QueueId::DEFAULT),
        );
        let shelved = edit.shelve(
            Room::Ordinary,
            Sequence(1),
            header,
            &[&patterns.encode().bytes],
        );
        let place = shelved.map_err(|cause| log.error(cause))?;
        edit.commit()?;
        (self.patterns, self.patterns_at) = (patterns, Some(place));
        self.note_garbage();
        Ok(())
    }

    fn add(&mut self, place: Place, record: &Record<'_>, hold: Hold, reason: &str) {
        self.letters.add(place, record, hold);
        self.board.post_letter(DeadLetter {
            sequence: place.sequence,
            key: record.keys().next().map(Key::new),
            changes: record.items().filter(|item| item.is_change()).count(),
            queue: (self.log).with_state(|state| state.queues[place.queue.index()].name.clone()),
            committed: SystemTime::UNIX_EPOCH + record.header.time,
            reason: reason.into(),
            halts_queue: hold == Hold::Halting,
            queue_id: place.queue.0,
        });
    }

    /// Makes pending sessions dead letters, durably and in this order, as far as they fit.
    pub fn set_aside(&mut self, sessions: &[(Sequence, Record<'_>, Hold, &str)]) -> Result<()> {
        let log = Arc::clone(&self.log);
        let (mut edit, mut places, mut outcome) =
            (self.begin_edit(&log, &BTreeSet::new())?, Vec::new(), Ok(()));
        for (sequence, record, hold, reason) in sessions {
            let (reason, mut note) = (
                &reason[..reason.floor_char_boundary(REASON_BYTES)],
                Body::default(),
            );
            note.reason(reason);
            let header = Header {
                kind: hold.kind(),
                ..record.header
            };
            match edit.shelve(
                Room::Ordinary,
                *sequence,
                header,
                &[record.body, &note.bytes],
            ) {
                Ok(place) => places.push((place, reason)),
                Err(JournalError::Full) => {
                    let remedy = match self.letters.is_empty() && places.is_empty() {
                        true => "enlarge it",
                        false => "retry or discard some dead letters, or enlarge it",
                    };
                    let reason = reason.escape_debug();
                    let cause = format!(
                        "write {sequence} cannot become a dead letter ({reason}), so {remedy}"
                    );
                    outcome = Err(Error::JournalFull { cause: Some(cause) });
                    break;
                }
                Err(cause) => return Err(log.error(cause)),
            }
        }
        if !places.is_empty() {
            edit.commit()?;
            self.note_committed();
        }
        drop(edit);
        for ((place, reason), (sequence, record, hold, _)) in places.into_iter().zip(sessions) {
            self.add(place, record, *hold, reason);
            let (key, halts) = (record.keys().next().map(Key::new), *hold == Hold::Halting);
            tracing::error!(%sequence, ?key, ?reason, halts, "a write has become a dead letter; see holdback dead-letters");
        }
        outcome
    }

    pub fn set_hold(&mut self, sequence: Sequence, hold: Hold) {
        self.letters.set_hold(sequence, hold);
        if let Some(letter) = self.board.status.lock().letters.get_mut(&sequence) {
            letter.halts_queue = hold == Hold::Halting;
        }
    }

    /// Keeps a letter that has been sent again in vain, for this reason.
    pub fn keep(&mut self, sequence: Sequence, reason: String) {
        if self.letters.hold(sequence) != Hold::Discarded {
            self.set_hold(sequence, Hold::Kept);
        }
        let listed = self.board.status.lock().letters.get(&sequence).cloned();
        if let Some(letter) = listed {
            self.board.post_letter(DeadLetter { reason, ..letter });
        }
    }

    /// Points the index at the shelf for the letters that `marks` pass, and gives those.
    pub fn pass(&mut self, marks: &[(QueueId, Sequence)]) -> Vec<Sequence> {
        let passed = self.letters.pass(marks);
        for letter in passed.iter().filter_map(|it| self.letters.get(*it)) {
            for traces in letter.traces.chunk_by(|(one, _), (other, _)| one == other) {
                let mut shard = self.index.lock_key(&traces[0].0);
                shard.forget(&traces[0].0, letter.place.sequence);
                for (key, trace) in traces {
                    shard.remember(key, trace.clone(), letter.place, letter.time);
                }
            }
            for mut shard in self.index.lock_each().take_while(|_| letter.clears) {
                shard.pending.restore_clear(letter.place);
            }
        }
        passed
    }

    /// Begins an edit that ends the letters in `ending`. Were the state to pass the put that has
    /// superseded a letter first, a crash would revive it.
    pub fn begin_edit<'a>(
        &mut self,
        log: &'a Log,
        ending: &BTreeSet<Sequence>,
    ) -> Result<Edit<'a>> {
        // Once a letter has ended, its record looks like one that was delivered.
        (ending.last().into_iter()).for_each(|letter| log.raise_floor(*letter));
        let (mut edit, end) = (
            log.edit(),
            Header::untimed(Kind::LetterEnd, QueueId::DEFAULT),
        );
        let mut ends = self.ended.union(ending);
        if log.has_failed() || ends.all(|it| edit.shelve(Room::Ordinary, *it, end, &[]).is_ok()) {
            return Ok(edit);
        }
        // With no room to say that they are gone, the shelf is rewritten without them.
        drop(edit);
        self.rewrite(ending)
            .or_else(|error| if log.has_failed() { Ok(()) } else { Err(error) })?;
        Ok(log.edit())
    }

    /// Follows the commit of such an edit, or of any that shelves or outlives a base.
    pub fn note_committed(&mut self) {
        self.ended.clear();
        self.note_garbage();
    }

    pub fn note_garbage(&mut self) {
        if self.tidiness == Tidiness::Tidy {
            self.tidiness = Tidiness::Unknown;
        }
    }

    /// Ends a letter, first on the shelf. Its keys go back to what they were without it. That must
    /// outlive a crash, so it fails in a journal that has failed.
    pub fn undo(&mut self, sequence: Sequence) -> Result<()> {
        let log = Arc::clone(&self.log);
        let mut edit = self.begin_edit(&log, &BTreeSet::from([sequence]))?;
        edit.commit()?;
        self.note_committed();
        self.forget(sequence, true);
        Ok(())
    }

    /// Ends a halting letter that the journal's state has passed. No opening takes that up again.
    pub fn end_passed(&mut self, sequence: Sequence) -> Option<Letter> {
        self.ended.insert(sequence);
        self.note_garbage();
        self.forget(sequence, true)
    }

    /// Takes a letter that has ended on the shelf out of memory.
    pub fn forget(&mut self, sequence: Sequence, is_undone: bool) -> Option<Letter> {
        let letter = self.letters.remove(sequence)?;
        for key in letter.keys().filter(|_| letter.is_passed) {
            let mut shard = self.index.lock_key(key);
            shard.forget(key, sequence);
            shard.pending.pins.remove(key, sequence);
            shard.flights.remove(key);
            if is_undone {
                self.index.undo(&mut shard, Some(key));
            }
        }
        for mut shard in (self.index.lock_each()).take_while(|_| letter.clears && letter.is_passed)
        {
            if shard.pending.forget_clear(sequence) && is_undone {
                self.index.undo(&mut shard, None);
            }
        }
        self.board.status.lock().letters.remove(&sequence);
        Some(letter)
    }

    /// Tidies all of the shelf at once, and leaves out the letters in `ending`.
    pub fn rewrite(&mut self, ending: &BTreeSet<Sequence>) -> Result<()> {
        let mut left = self.log.usage().shelf_bytes;
        while left > 0 {
            let passed = self.tidy_step(ending).ok().filter(|passed| *passed > 0);
            left = left.saturating_sub(passed.ok_or_else(|| self.log.error(JournalError::Full))?);
        }
        Ok(())
    }

    /// Takes one step of moving the live part of the shelf past the rest, and says if more is to come.
    /// `is_drained` is whether no write is pending.
    pub fn tidy(&mut self, is_drained: bool) -> bool {
        if self.tidiness == Tidiness::Unknown {
            let usage = self.log.usage();
            // Padding is not garbage, so the shelf must also have grown since it was last tidied.
            let patterns = (self.patterns_at).map_or(0, |it| u64::from(it.len) + 2 * PADDING_BYTES);
            let live = self.letters.bytes() + patterns;
            let grown = (2 * live).max(self.tidied_bytes) + 2 * usage.segment_bytes;
            let is_short = is_drained || usage.free_bytes < usage.size_bytes / 8;
            let most_bytes = if self.letters.is_empty() && is_short {
                patterns
            } else {
                grown
            };
            self.tidiness = match usage.shelf_bytes > most_bytes {
                true => Tidiness::Tidying(usage.shelf_bytes),
                false => Tidiness::Tidy,
            };
        }
        if let Tidiness::Tidying(left) = self.tidiness {
            self.tidiness = match self.tidy_step(&BTreeSet::new()) {
                Ok(passed) if (1..left).contains(&passed) => Tidiness::Tidying(left - passed),
                _ => Tidiness::Tidy,
            };
        }
        self.tidiness != Tidiness::Tidy
    }

    /// Gives the bytes that it has gone through. It needs no room to end a letter.
    fn tidy_step(&mut self, ending: &BTreeSet<Sequence>) -> Result<u64> {
        let (mut edit, mut reader) = (self.log.edit(), self.log.shelf());
        let (mut moved, mut kept_bytes, mut patterns_at) = (Vec::new(), 0, self.patterns_at);
        while let Some((place, payload)) = reader.next()? {
            let (sequence, record) = (place.sequence, Record::decode(payload)?);
            let letter = self.letters.get(sequence);
            let is_live = match record.header.kind {
                Kind::Base => sequence > edit.state.marked(place.queue) || letter.is_some(),
                Kind::Patterns => (self.patterns_at).is_some_and(|it| it.address == place.address),
                _ => {
                    letter.is_some_and(|it| it.place.address == place.address)
                        && !ending.contains(&sequence)
                }
            };
            if !is_live {
                continue;
            }
            let shelved = (kept_bytes < edit.step_bytes().max(LEAST_STEP_BYTES))
                .then(|| edit.shelve(Room::Reserve, sequence, record.header, &[record.body]));
            let Some(Ok(place)) = shelved else {
                reader.put_back();
                break;
            };
            kept_bytes += u64::from(place.len);
            match record.header.kind {
                Kind::Base => {}
                Kind::Patterns => patterns_at = Some(place),
                _ => moved.push(place),
            }
        }
        edit.release_shelved(&reader);
        edit.commit()?;
        self.patterns_at = patterns_at;
        for place in moved {
            for key in (self.letters.relocate(place).into_iter()).flat_map(Letter::keys) {
                self.index.lock_key(key).relocate(key, place);
            }
        }
        self.tidied_bytes = self.log.usage().shelf_bytes;
        Ok(reader.progress().0)
    }

    /// The later writes that may have read a letter: those that have been noted, and the pending ones
    /// that `reader` gives.
    pub fn readers(&self, sequence: Sequence, mut reader: Reader<'_>) -> Result<Vec<Sequence>> {
        let mut built = self.letters.built_on(sequence);
        let letters = || built.iter().filter_map(|it| self.letters.get(*it));
        let mut readers: BTreeSet<_> = letters()
            .flat_map(|it| it.readers.iter().copied())
            .collect();
        let Some(letter) = self.letters.get(sequence) else {
            return Ok(Vec::new());
        };
        let is_its =
            |key: &[u8]| (letter.traces.binary_search_by(|(own, _)| own[..].cmp(key))).is_ok();
        while let Some((place, payload)) = reader.next()? {
            let record = Record::decode(payload)?;
            if record.followed().any(|read| built.contains(&read.sequence)) {
                readers.insert(place.sequence);
            }
            let merges_into = |item| matches!(item, Item::Merge(key, _) if is_its(key));
            if place.sequence > sequence && record.items().any(merges_into) {
                built.insert(place.sequence);
            }
        }
        Ok(readers.into_iter().collect())
    }
}
