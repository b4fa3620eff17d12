//! Dead letters: acknowledged sessions that the store has rejected, and those that depend on them.
//!
//! A letter is on the shelf before its queue's mark passes it. Until then its record is pending like
//! any other, and from then on the index points at the shelf.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, SystemTime};

use crate::engine::Engine;
use crate::index::Place;
use crate::record::{Item, Kind, QueueId, QueueSet, Record, State, Trace};
use crate::{DeadLetter, Key, Sequence};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Hold {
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
}

pub(super) struct Letter {
    /// On the shelf.
    pub place: Place,
    time: Duration,
    /// Sorted by key.
    traces: Vec<(Key, Trace)>,
    /// Whether a put of its key makes it needless.
    is_lone: bool,
    has_commands: bool,
    clears: bool,
    is_indexed: bool,
}

#[derive(Default)]
pub(super) struct Letters {
    letters: BTreeMap<Sequence, Letter>,
    by_key: HashMap<Key, BTreeSet<Sequence>>,
    /// Those that are not simply kept.
    holds: BTreeMap<Sequence, Hold>,
    /// Those that the mark has yet to pass.
    unindexed: BTreeSet<Sequence>,
    /// The queues of those that halt.
    halted: QueueSet,
    /// The answer of [`Letters::next_retry`], while nothing changes.
    next_retry: Option<Option<Sequence>>,
    /// Gone, though the shelf does not say so yet.
    pub ended: BTreeSet<Sequence>,
    pub bytes: u64,
    pub has_garbage: bool,
    /// How much of the shelf is left to tidy.
    pub untidy_bytes: u64,
    /// Its size when it was last tidied.
    pub tidied_bytes: u64,
    /// Whether it has been rewritten to make room for a retry since a letter last ended.
    pub is_rewritten: bool,
}

impl Letters {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.letters.is_empty()
    }

    pub fn get(&self, sequence: Sequence) -> Option<&Letter> {
        self.letters.get(&sequence)
    }

    pub fn queue_of(&self, sequence: Sequence) -> Option<QueueId> {
        self.get(sequence).map(|letter| letter.place.queue)
    }

    pub fn halted(&self) -> QueueSet {
        self.halted
    }

    pub fn oldest_time(&self) -> Option<Duration> {
        self.letters.values().map(|letter| letter.time).min()
    }

    pub fn add(
        &mut self,
        engine: &Engine,
        state: &State,
        place: Place,
        record: &Record<'_>,
        hold: Hold,
        reason: &str,
    ) {
        let sequence = place.sequence;
        let mut traces: Vec<_> = record
            .traces()
            .map(|(key, trace)| (Key::new(key), trace))
            .collect();
        traces.sort_by(|(one, _), (other, _)| one[..].cmp(other));
        for (key, _) in &traces {
            self.by_key.entry(key.clone()).or_default().insert(sequence);
        }
        let (has_commands, clears, time) =
            (record.has_commands(), record.clears(), record.header.time);
        let is_lone = !has_commands && traces.iter().all(|(key, _)| *key == traces[0].0);
        engine.board.post_letter(DeadLetter {
            sequence,
            key: record.keys().next().map(Key::new),
            changes: record.items().filter(|item| item.is_change()).count(),
            queue: state.queues[place.queue.index()].name.clone(),
            committed: SystemTime::UNIX_EPOCH + time,
            reason: reason.into(),
            halts_queue: hold == Hold::Halting,
            queue_id: place.queue.0,
        });
        self.letters.insert(
            sequence,
            Letter {
                place,
                time,
                traces,
                is_lone,
                has_commands,
                clears,
                is_indexed: false,
            },
        );
        self.unindexed.insert(sequence);
        self.bytes += u64::from(place.len);
        self.has_garbage = true;
        self.set_hold(engine, sequence, hold);
    }

    pub fn hold(&self, sequence: Sequence) -> Hold {
        self.holds.get(&sequence).copied().unwrap_or(Hold::Kept)
    }

    pub fn with_hold(&self, wanted: Hold) -> impl Iterator<Item = Sequence> {
        self.holds
            .iter()
            .filter(move |(_, hold)| **hold == wanted)
            .map(|(sequence, _)| *sequence)
    }

    pub fn set_hold(&mut self, engine: &Engine, sequence: Sequence, hold: Hold) {
        let former = if hold == Hold::Kept {
            self.holds.remove(&sequence)
        } else {
            self.holds.insert(sequence, hold)
        };
        if let Some(letter) = engine.board.status.lock().letters.get_mut(&sequence) {
            letter.halts_queue = hold == Hold::Halting;
        }
        if [former, Some(hold)]
            .iter()
            .any(|hold| matches!(hold, Some(Hold::Halting | Hold::Revoked)))
        {
            let halting = self
                .with_hold(Hold::Halting)
                .chain(self.with_hold(Hold::Revoked));
            let queues = halting
                .filter_map(|sequence| self.queue_of(sequence))
                .map(QueueSet::of);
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
                    && letter.is_indexed
                    && letter.traces.iter().all(is_first))
        };
        let next = self.next_retry.unwrap_or_else(|| {
            self.holds
                .iter()
                .find(is_ready)
                .map(|(sequence, _)| *sequence)
        });
        *self.next_retry.insert(next)
    }

    fn earlier(&self, key: &[u8], sequence: Sequence) -> impl Iterator<Item = Sequence> {
        self.by_key
            .get(key)
            .into_iter()
            .flat_map(move |letters| letters.range(..sequence))
            .copied()
    }

    /// Whether an earlier letter has one of the keys of the record at `sequence`.
    pub fn precede(&self, sequence: Sequence, record: &Record<'_>) -> bool {
        let has_letter = |key| self.earlier(key, sequence).next().is_some();
        !self.is_empty() && record.keys().any(has_letter)
    }

    /// The earlier letter that the record at `sequence` must wait behind.
    pub fn blocker(&self, sequence: Sequence, record: &Record<'_>) -> Option<Sequence> {
        let mut overwritten = Vec::new();
        record.items().find_map(|item| match item {
            Item::Clear => self
                .letters
                .range(..sequence)
                .find(|(_, letter)| letter.has_commands)
                .map(|(earlier, _)| *earlier),
            Item::Whole(key, _) if self.by_key.contains_key(key) => {
                overwritten.push(key);
                self.earlier(key, sequence)
                    .find(|earlier| !self.letters[earlier].is_lone)
            }
            item => self
                .earlier(
                    item.key().filter(|key| !overwritten.contains(key))?,
                    sequence,
                )
                .next(),
        })
    }

    /// Ends the letters that a record, which the store now has, makes needless.
    pub fn supersede(&mut self, engine: &Engine, sequence: Sequence, record: &Record<'_>) {
        let superseded: Vec<_> = match record.clears() {
            true => self
                .letters
                .range(..sequence)
                .map(|(earlier, _)| *earlier)
                .collect(),
            false => record
                .keys()
                .flat_map(|key| self.earlier(key, sequence))
                .collect(),
        };
        superseded
            .into_iter()
            .for_each(|earlier| self.end(engine, earlier, false));
    }

    /// Points the index at the shelf for the letters that `marks` have passed.
    pub fn index_passed(&mut self, engine: &Engine, marks: &[(QueueId, Sequence)]) {
        let is_passed = |sequence: &Sequence| {
            let queue = self.letters[sequence].place.queue;
            marks
                .iter()
                .any(|(marked, mark)| *marked == queue && sequence <= mark)
        };
        for sequence in self.unindexed.extract_if(.., is_passed).collect::<Vec<_>>() {
            let Some(letter) = self.letters.get_mut(&sequence) else {
                continue;
            };
            for traces in letter.traces.chunk_by(|(one, _), (other, _)| one == other) {
                let mut shard = engine.lock_key(&traces[0].0);
                shard.forget(&traces[0].0, sequence);
                traces.iter().for_each(|(key, trace)| {
                    shard.remember(key, trace.clone(), letter.place, letter.time)
                });
            }
            if letter.clears {
                engine
                    .shards
                    .iter()
                    .for_each(|cell| engine.lock(cell).pending.restore_clear(letter.place));
            }
            (letter.is_indexed, self.next_retry) = (true, None);
            if self.hold(sequence) == Hold::Revoked {
                self.set_hold(engine, sequence, Hold::Waiting);
            }
        }
    }

    /// Forgets a letter. If it `is_undone`, its keys go back to what they were without it.
    pub fn end(&mut self, engine: &Engine, sequence: Sequence, is_undone: bool) {
        if !self.letters.contains_key(&sequence) {
            return;
        }
        self.set_hold(engine, sequence, Hold::Kept);
        let Some(letter) = self.letters.remove(&sequence) else {
            return;
        };
        for (key, _) in &letter.traces {
            if self
                .by_key
                .get_mut(key)
                .is_some_and(|letters| letters.remove(&sequence) && letters.is_empty())
            {
                self.by_key.remove(key);
            }
            if letter.is_indexed {
                let mut shard = engine.lock_key(key);
                shard.forget(key, sequence);
                shard.pending.unpin(key, sequence);
                shard.flights.remove(key);
                if is_undone {
                    shard.invalidate(key);
                }
            }
        }
        for cell in engine
            .shards
            .iter()
            .filter(|_| letter.clears && letter.is_indexed)
        {
            let mut shard = engine.lock(cell);
            if shard.pending.forget_clear(sequence) && is_undone {
                shard.invalidate_all();
            }
        }
        engine.board.status.lock().letters.remove(&sequence);
        self.unindexed.remove(&sequence);
        self.ended.insert(sequence);
        self.bytes -= u64::from(letter.place.len);
        (self.has_garbage, self.is_rewritten) = (true, false);
    }

    pub fn relocate(&mut self, engine: &Engine, place: Place) {
        if let Some(letter) = self.letters.get_mut(&place.sequence) {
            letter.place = place;
            letter
                .traces
                .iter()
                .for_each(|(key, _)| engine.lock_key(key).relocate(key, place));
        }
    }
}
