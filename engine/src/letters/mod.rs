//! The table of dead letters: acknowledged sessions that the store has rejected, and those that wait
//! behind them. It answers questions and hands letters out; the drain does what follows from that.
//!
//! A letter is on the shelf before its queue's mark *passes* it. Until then its record is pending like
//! any other, and from then on the index points at the shelf.

mod blocks;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use blocks::Blocks;
use blocks::{blocker, blocks_clears, is_of_one_key};

use crate::log::Place;
use crate::merge::Operators;
use crate::record::{Item, Kind, QueueId, QueueSet, Record, Trace};
use crate::{Key, Sequence};

const MOST_READERS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hold {
    Kept,
    Halting,
    /// It is sent again once no earlier letter has one of its keys.
    Waiting,
    /// The mark has not passed it, and it goes back into its queue.
    Revoked,
    /// It is dropped once the mark has passed it.
    Discarded,
}

impl Hold {
    pub fn kind(self) -> Kind {
        match self {
            Self::Halting => Kind::HaltingLetter,
            Self::Waiting => Kind::WaitingLetter,
            _ => Kind::Letter,
        }
    }

    pub fn of(kind: Kind) -> Option<Self> {
        [Self::Kept, Self::Halting, Self::Waiting]
            .into_iter()
            .find(|hold| hold.kind() == kind)
    }

    fn stops_queue(self) -> bool {
        matches!(self, Self::Halting | Self::Revoked)
    }
}

pub(crate) struct Letter {
    /// On the shelf.
    pub place: Place,
    pub time: Duration,
    /// Sorted by key.
    pub traces: Vec<(Key, Trace)>,
    pub clears: bool,
    /// Whether it was shelved to halt its queue. A mark passes such a letter only to discard it, so
    /// that the store's one commit decides both.
    pub has_halted: bool,
    pub is_passed: bool,
    /// The later sessions that have read it, as far as this opening has seen them.
    pub readers: Vec<Sequence>,
    /// Whether a put of its key makes it needless.
    is_lone: bool,
    blocks_clears: bool,
}

impl Letter {
    /// Each once.
    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        let by_key = self.traces.chunk_by(|(one, _), (other, _)| one == other);
        by_key.map(|traces| &traces[0].0)
    }
}

#[derive(Default)]
pub(crate) struct Letters {
    /// They tell which keys are rows.
    pub operators: Arc<Operators>,
    letters: BTreeMap<Sequence, Letter>,
    by_key: HashMap<Key, BTreeSet<Sequence>>,
    /// Those that are not simply kept.
    holds: BTreeMap<Sequence, Hold>,
    unpassed: BTreeSet<Sequence>,
    /// The queues that a letter has stopped.
    halted: QueueSet,
    /// The answer of [`Letters::next_retry`], while nothing changes.
    next_retry: Option<Option<Sequence>>,
    bytes: u64,
}

impl Letters {
    pub fn new(operators: Arc<Operators>) -> Self {
        Self {
            operators,
            ..Self::default()
        }
    }

    /// Those of all letters.
    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        self.by_key.keys()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.letters.is_empty()
    }

    #[inline]
    pub fn get(&self, sequence: Sequence) -> Option<&Letter> {
        self.letters.get(&sequence)
    }

    pub fn halted(&self) -> QueueSet {
        self.halted
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn oldest_time(&self) -> Option<Duration> {
        self.letters.values().map(|letter| letter.time).min()
    }

    /// Adds the letter that the shelf holds at `place`.
    pub fn add(&mut self, place: Place, record: &Record<'_>, hold: Hold) {
        let sequence = place.sequence;
        let traces = record.traces().map(|(key, trace)| (Key::new(key), trace));
        let mut traces: Vec<_> = traces.collect();
        traces.sort_by(|(one, _), (other, _)| one[..].cmp(other));
        for (key, _) in &traces {
            self.by_key.entry(key.clone()).or_default().insert(sequence);
        }
        let letter = Letter {
            place,
            time: record.header.time,
            traces,
            clears: record.clears(),
            has_halted: hold == Hold::Halting,
            is_passed: false,
            readers: Vec::new(),
            is_lone: is_of_one_key(record),
            blocks_clears: blocks_clears(record, &self.operators),
        };
        let twin = self.letters.insert(sequence, letter);
        assert!(twin.is_none(), "a session becomes a letter once");
        self.unpassed.insert(sequence);
        self.bytes += u64::from(place.len);
        (record.followed()).for_each(|read| self.note_reader(read.sequence, sequence));
        self.set_hold(sequence, hold);
    }

    pub fn remove(&mut self, sequence: Sequence) -> Option<Letter> {
        self.get(sequence)?;
        self.set_hold(sequence, Hold::Kept);
        let letter = self.letters.remove(&sequence)?;
        for (key, _) in &letter.traces {
            let letters = self.by_key.get_mut(key);
            if letters.is_some_and(|letters| letters.remove(&sequence) && letters.is_empty()) {
                self.by_key.remove(key);
            }
        }
        self.unpassed.remove(&sequence);
        self.bytes -= u64::from(letter.place.len);
        Some(letter)
    }

    pub fn relocate(&mut self, place: Place) -> Option<&Letter> {
        let letter = self.letters.get_mut(&place.sequence)?;
        letter.place = place;
        Some(letter)
    }

    pub fn hold(&self, sequence: Sequence) -> Hold {
        self.holds.get(&sequence).copied().unwrap_or(Hold::Kept)
    }

    pub fn with_hold(&self, wanted: Hold) -> impl Iterator<Item = &Letter> {
        let held = self.holds.iter().filter(move |(_, hold)| **hold == wanted);
        held.map(|(sequence, _)| &self.letters[sequence])
    }

    pub fn set_hold(&mut self, sequence: Sequence, hold: Hold) {
        assert!(self.get(sequence).is_some(), "only a letter has a hold");
        let former = match hold {
            Hold::Kept => self.holds.remove(&sequence),
            hold => self.holds.insert(sequence, hold),
        };
        if hold.stops_queue() || former.is_some_and(Hold::stops_queue) {
            let stopping = (self.with_hold(Hold::Halting)).chain(self.with_hold(Hold::Revoked));
            let queues = stopping.map(|letter| QueueSet::of(letter.place.queue));
            self.halted = queues.fold(QueueSet::default(), QueueSet::union);
        }
        self.next_retry = None;
    }

    /// The oldest letter that is to be sent again and can be.
    pub fn next_retry(&mut self) -> Option<Sequence> {
        let is_ready = |(sequence, hold): &(&Sequence, &Hold)| {
            let letter = &self.letters[sequence];
            let is_first = |(key, _): &(Key, Trace)| self.by_key[key].first() == Some(sequence);
            **hold == Hold::Revoked
                || (**hold == Hold::Waiting
                    && letter.is_passed
                    && letter.traces.iter().all(is_first))
        };
        let find = || self.holds.iter().find(is_ready).map(|(next, _)| *next);
        let next = self.next_retry.unwrap_or_else(find);
        *self.next_retry.insert(next)
    }

    /// Notes the letters that `marks` pass, and gives them, oldest first.
    pub fn pass(&mut self, marks: &[(QueueId, Sequence)]) -> Vec<Sequence> {
        let is_passed = |sequence: &Sequence| {
            let queue = self.letters[sequence].place.queue;
            (marks.iter()).any(|(marked, mark)| *marked == queue && sequence <= mark)
        };
        let passed: Vec<_> = self.unpassed.extract_if(.., is_passed).collect();
        for &sequence in &passed {
            self.letters
                .entry(sequence)
                .and_modify(|letter| letter.is_passed = true);
            if self.hold(sequence) == Hold::Revoked {
                self.set_hold(sequence, Hold::Waiting);
            }
            self.next_retry = None;
        }
        passed
    }

    fn earlier(&self, key: &[u8], sequence: Sequence) -> impl DoubleEndedIterator<Item = &Letter> {
        let letters = self.by_key.get(key).into_iter();
        (letters.flat_map(move |letters| letters.range(..sequence))).map(|it| &self.letters[it])
    }

    /// Whether a letter between two writes has `key`.
    pub fn lie_between(&self, key: &[u8], first: Sequence, last: Sequence) -> bool {
        (self.earlier(key, last).next_back()).is_some_and(|it| it.place.sequence > first)
    }

    /// Whether a letter before `sequence` has `key`.
    #[inline]
    pub fn precede(&self, key: &[u8], sequence: Sequence) -> bool {
        !self.is_empty() && self.earlier(key, sequence).next().is_some()
    }

    /// The earlier letter that the record at `sequence` must wait behind.
    pub fn blocker(&self, sequence: Sequence, record: &Record<'_>) -> Option<Sequence> {
        let before_clears = || {
            let mut earlier = self.letters.range(..sequence);
            earlier.find_map(|(sequence, letter)| letter.blocks_clears.then_some(*sequence))
        };
        blocker(record, before_clears, |key, spares_lone| {
            let mut earlier = self.earlier(key, sequence);
            let found = earlier.find(|letter| !(spares_lone && letter.is_lone));
            found.map(|letter| letter.place.sequence)
        })
    }

    /// The letters that a put or delete of `key` at `sequence` makes needless: those of that key alone,
    /// back to one that has others.
    fn overwritten(&self, key: &[u8], sequence: Sequence) -> impl Iterator<Item = Sequence> {
        let lone = self
            .earlier(key, sequence)
            .rev()
            .take_while(|letter| letter.is_lone);
        lone.map(|letter| letter.place.sequence)
    }

    /// Adds to `ended` the letters that a record makes needless, which the mark has passed. The set must
    /// not be that of [`Letters::replaced_by`], which may end a letter and spare an earlier one.
    pub fn superseded_by(
        &self,
        sequence: Sequence,
        record: &Record<'_>,
        ended: &mut BTreeSet<Sequence>,
    ) {
        for item in record.items() {
            match item {
                Item::Clear => {
                    let is_cleared =
                        |letter: &Letter| !letter.keys().any(|key| self.operators.is_row(key));
                    let earlier = self.letters.range(..sequence);
                    ended.extend(earlier.filter(|(_, it)| is_cleared(it)).map(|(it, _)| it))
                }
                Item::Whole(key, _) => {
                    // Whichever ended one of them has ended all before it.
                    let _ = self.overwritten(key, sequence).all(|it| ended.insert(it));
                }
                _ => {}
            }
        }
    }

    /// Adds to `ended` the letters that a later one replaces, so that a key that is rejected again and
    /// again holds one. One that only waits is replaced if the policy `coalesces`.
    pub fn replaced_by(&self, letter: &Letter, coalesces: bool, ended: &mut BTreeSet<Sequence>) {
        if let [(key, Trace::Whole)] = &letter.traces[..]
            && letter.is_lone
            && !letter.has_halted
        {
            let earlier = self.overwritten(key, letter.place.sequence);
            let mut replaced = earlier.take_while(|it| coalesces || self.hold(*it) == Hold::Kept);
            let _ = replaced.all(|it| ended.insert(it));
        }
    }

    /// Notes that the session at `reader` has read the write at `sequence`, if that is a letter.
    pub fn note_reader(&mut self, sequence: Sequence, reader: Sequence) {
        let letter = self.letters.get_mut(&sequence);
        if let Some(letter) = letter.filter(|it| it.readers.len() < MOST_READERS) {
            letter.readers.push(reader);
        }
    }

    /// The letter at `sequence`, and the later ones whose merges build on it.
    pub fn built_on(&self, sequence: Sequence) -> BTreeSet<Sequence> {
        let mut found = BTreeSet::from([sequence]);
        for key in self.get(sequence).iter().flat_map(|letter| letter.keys()) {
            let merges = |later: &&Sequence| {
                let traces = &self.letters[later].traces;
                let from = traces.partition_point(|(other, _)| other[..] < key[..]);
                let mut own = traces[from..].iter().take_while(|(other, _)| other == key);
                !own.any(|(_, trace)| matches!(trace, Trace::Whole))
            };
            found.extend(
                self.by_key[key]
                    .range(sequence..)
                    .skip(1)
                    .take_while(merges),
            );
        }
        found
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use crate::record::sample::payload;

    pub fn letters(sessions: &[(u64, &str, Hold)]) -> Letters {
        let mut letters = Letters::default();
        for &(sequence, words, hold) in sessions {
            let place = Place {
                sequence: Sequence(sequence),
                ..Place::NONE
            };
            letters.add(place, &Record::decode(&payload(words)).unwrap(), hold);
        }
        letters
    }

    #[test]
    fn a_put_passes_only_letters_of_its_key_alone() {
        let letters = letters(&[
            (1, "a", Hold::Kept),
            (2, "b c", Hold::Kept),
            (3, "!", Hold::Kept),
        ]);
        let blocker =
            |words| letters.blocker(Sequence(9), &Record::decode(&payload(words)).unwrap());
        let blockers =
            ["a", "a +a", "+a", "c", "d", "*"].map(|words| blocker(words).map(|it| it.0));
        assert_eq!(blockers, [None, None, Some(1), Some(2), None, Some(3)]);
    }

    #[test]
    fn a_mapping_waits_only_with_changes_that_could_pass_the_letter() {
        let letters = letters(&[(1, "! ~a", Hold::Kept), (2, "b", Hold::Kept)]);
        let blocker =
            |words| letters.blocker(Sequence(9), &Record::decode(&payload(words)).unwrap());
        let blockers = ["~a", "! ~a", "~b b", "~b c"].map(|words| blocker(words).map(|it| it.0));
        assert_eq!(blockers, [None, Some(1), None, Some(2)]);
    }

    #[test]
    fn a_rejected_put_replaces_the_letters_of_its_key_back_to_a_session() {
        use Hold::{Kept, Waiting};
        let letters = letters(&[
            (1, "a", Kept),
            (2, "+a b", Waiting),
            (3, "+a", Waiting),
            (4, "a", Kept),
        ]);
        let replaced = |by, coalesces| {
            let mut ended = BTreeSet::new();
            letters.replaced_by(letters.get(Sequence(by)).unwrap(), coalesces, &mut ended);
            ended.iter().map(|it| it.0).collect::<Vec<_>>()
        };
        assert_eq!(replaced(4, true), [3]);
        assert!(replaced(4, false).is_empty() && replaced(3, true).is_empty());
    }

    #[test]
    fn a_letter_is_sent_again_once_it_is_passed_and_first_on_its_keys() {
        let mut letters = letters(&[(1, "a", Hold::Kept), (2, "+a", Hold::Waiting)]);
        letters.pass(&[(QueueId::DEFAULT, Sequence(1))]);
        letters.remove(Sequence(1));
        assert_eq!(letters.next_retry(), None);
        letters.pass(&[(QueueId::DEFAULT, Sequence(2))]);
        assert_eq!(letters.next_retry(), Some(Sequence(2)));
    }
}
