//! Decides which records form a batch: a pure fold over them, in commit order.
//!
//! A batch is a prefix of its queues' pending sessions. It may not end inside a stretch that compaction
//! has merged, nor anywhere but at a consistency point if those are in use.

use std::collections::{BTreeSet, HashSet};
use std::ops::Range;

use super::overwrites::{Overwrites, Sequences};
use crate::letters::{Blocks, Hold, Letters};
use crate::log::{Merged, Place};
use crate::record::{ByQueue, Dependency, Item, Kind, QueueId, QueueSet, Record};
use crate::{Key, Result, Sequence};

/// Each needs its whole value in memory while the batch lasts. A value that comes with its record
/// counts only for a 64th, since the batch's bytes bound those.
const MOST_MERGED_KEYS: usize = 1024;
/// The most letters that one batch makes.
const MOST_BLOCKED: usize = 1024;

/// Records, copied out of the journal.
#[derive(Clone, Default)]
pub(super) struct Window {
    bytes: Vec<u8>,
    records: Vec<(Sequence, Range<usize>)>,
}

impl Window {
    /// Growing a large buffer step by step would copy it each time.
    pub fn with_room(bytes: usize) -> Self {
        Self {
            bytes: Vec::with_capacity(bytes + bytes / 16),
            records: Vec::new(),
        }
    }

    #[inline]
    pub fn push(&mut self, sequence: Sequence, payload: &[u8]) {
        let start = self.bytes.len();
        self.records.push((sequence, start..start + payload.len()));
        self.bytes.extend_from_slice(payload);
    }

    pub fn bytes(&self) -> usize {
        self.bytes.len() + self.records.len() * size_of::<(Sequence, Range<usize>)>()
    }

    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn records(
        &self,
        indexes: Range<usize>,
    ) -> impl Iterator<Item = Result<(Sequence, Record<'_>)>> {
        (self.records[indexes].iter())
            .map(|(sequence, range)| Ok((*sequence, Record::decode(&self.bytes[range.clone()])?)))
    }
}

/// What holds for every batch that is planned now.
pub(super) struct Rules<'a> {
    pub merged: &'a Merged,
    pub letters: &'a Letters,
    /// How far each queue has come.
    pub checkpointed: &'a [Sequence],
    pub needs_point: bool,
    pub coalesces: bool,
}

/// Where a batch ends, as soon as it may.
#[derive(Clone, Copy, Debug)]
pub(super) struct Limits {
    pub rows: usize,
    /// Up to so many instead, while going further leaves out an ever larger share.
    pub deepest_rows: usize,
    pub changes: usize,
    pub records: u64,
    pub through: Sequence,
    pub window_bytes: usize,
    /// How far it may go once it has outgrown its window, if it may be deep. That is up to four times as
    /// far if it leaves out much.
    pub span_bytes: Option<u64>,
    /// Otherwise each change is taken for a row, which spares a quick store the hashing.
    pub counts_rows: bool,
    pub makes_letters: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    pub records: u64,
    /// The dead letters that the batch passes.
    pub letters: u64,
    /// Of both.
    pub by_queue: ByQueue,
    pub bytes: u64,
    pub changes: usize,
    pub rows: usize,
    pub last: Sequence,
    /// The records before the last place at which the batch could have been cut in two.
    pub records_to_cut: u64,
    pub is_deep: bool,
}

/// Why a batch ends before a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum End {
    Full,
    /// The record must follow a write in another queue.
    Awaits(Dependency),
    /// The same, where the batch cannot be cut. The two queues must commit together.
    Joins(QueueId),
    /// The record must become a letter, and the batch cannot be cut before it.
    Blocked,
}

pub(super) struct Draft {
    pub queues: QueueSet,
    /// Where the hindmost of them is.
    pub from: Sequence,
    limits: Limits,
    /// The last record that it has been offered, and whether that was a consistency point.
    seen: (Sequence, bool),
    pub tally: Tally,
    /// `None` once it has outgrown memory.
    pub window: Option<Window>,
    pub letters: BTreeSet<Sequence>,
    pub merged_keys: HashSet<Key>,
    merged_weight: usize,
    overwrites: Option<Overwrites>,
    /// The count of rows at which it next looks at its depth, and its records at the last look.
    depth: (usize, u64),
    blocked: Vec<(Sequence, Sequence)>,
    blocks: Blocks,
    /// The last puts of keys that are written again and again behind a letter.
    pub repeats: BTreeSet<Sequence>,
}

impl Draft {
    pub fn new(queues: QueueSet, mut limits: Limits, rules: &Rules<'_>, window: Window) -> Self {
        let from = queues
            .iter()
            .map(|queue| rules.checkpointed[queue.index()])
            .min();
        let from = from.unwrap_or_default();
        let is_merged = rules.merged.end() > from;
        let looks_closely = limits.counts_rows || is_merged || !rules.letters.is_empty();
        if is_merged && !rules.coalesces {
            // An earlier policy has begun to coalesce these records, and they must be sent its way.
            limits.through = limits.through.min(rules.merged.end());
        }
        let looks_closely = looks_closely && (rules.coalesces || is_merged);
        Self {
            queues,
            from,
            limits,
            seen: (from, false),
            tally: Tally::default(),
            window: Some(window),
            letters: BTreeSet::new(),
            merged_keys: HashSet::new(),
            merged_weight: 0,
            overwrites: looks_closely.then(|| Overwrites::new(is_merged)),
            depth: (limits.rows.div_ceil(2), 0),
            blocked: Vec::new(),
            blocks: Blocks::default(),
            repeats: BTreeSet::new(),
        }
    }

    /// Takes the log's next record, passes over it, or ends before it.
    #[inline]
    pub fn offer(
        &mut self,
        rules: &Rules<'_>,
        place: Place,
        record: &Record<'_>,
        payload: &[u8],
    ) -> Option<End> {
        let (sequence, queue) = (place.sequence, place.queue);
        if sequence <= self.seen.0 {
            return None;
        }
        let may_end = rules.merged.may_end_at(Sequence(sequence.0 - 1))
            && (self.seen.1 || !rules.needs_point);
        let may_cut = may_end && self.tally.records + self.tally.letters > 0;
        if may_cut && self.is_full() {
            return Some(End::Full);
        }
        let is_ours = record.header.kind == Kind::Session
            && self.queues.contains(queue)
            && sequence > rules.checkpointed[queue.index()];
        if is_ours {
            if rules.checkpointed.len() > 1
                && let Some(write) = self.unmet_dependency(rules, sequence, record)
            {
                return Some(if may_end {
                    End::Awaits(write)
                } else {
                    End::Joins(write.queue)
                });
            }
            if !may_end
                && let Some(overwrites) = &mut self.overwrites
                && let Some(stretch) = rules.merged.around(Sequence(sequence.0 - 1))
            {
                overwrites.cover(record, stretch.start, |key| {
                    rules.letters.operators.is_row(key)
                });
            }
            if rules.letters.is_empty() {
                self.take(rules, sequence, record, payload, may_end);
            } else if let Some(letter) = rules.letters.get(sequence) {
                self.pass(rules, sequence, record, payload);
                // What follows a discarded letter that has halted goes once that has durably ended.
                if letter.has_halted && rules.letters.hold(sequence) == Hold::Discarded {
                    self.limits.through = sequence;
                }
            } else if let Some(cause) =
                (rules.letters.blocker(sequence, record)).or_else(|| self.blocks.blocker(record))
            {
                // A clear halts its queue, so all that can goes first.
                if !self.limits.makes_letters || (may_cut && record.clears()) {
                    return Some(if may_cut { End::Full } else { End::Blocked });
                }
                self.blocked.push((sequence, cause));
                self.blocks.add(sequence, record, &rules.letters.operators);
                self.pass(rules, sequence, record, payload);
                // The rest of a merged stretch may show that some are needless.
                let has_enough = self.blocked.len() >= MOST_BLOCKED
                    && rules.merged.may_end_at(sequence)
                    && self.blocked().next().is_some();
                if record.clears() || has_enough {
                    return Some(End::Blocked);
                }
            } else {
                self.take(rules, sequence, record, payload, may_end);
            }
        }
        self.seen = (sequence, record.header.kind == Kind::Point);
        None
    }

    /// The sessions that must become letters before it is sent, each with the one that it waits behind.
    pub fn blocked(&self) -> impl Iterator<Item = (Sequence, Sequence)> {
        let is_needless =
            |write| (self.overwrites.as_ref()).is_some_and(|it| it.needless.contains(write));
        let blocked = self.blocked.iter().filter(move |it| !is_needless(it.0));
        blocked.take(MOST_BLOCKED).copied()
    }

    fn unmet_dependency(
        &self,
        rules: &Rules<'_>,
        sequence: Sequence,
        record: &Record<'_>,
    ) -> Option<Dependency> {
        let is_unmet = |write: &Dependency| {
            let checkpointed = rules.checkpointed.get(write.queue.index());
            !self.queues.contains(write.queue)
                && write.sequence < sequence
                && checkpointed.is_some_and(|checkpointed| *checkpointed < write.sequence)
        };
        let before = Sequence(sequence.0 - 1);
        record.items().find_map(|item| match item {
            Item::After(queue, sequence) => Some(Dependency { queue, sequence }).filter(is_unmet),
            Item::Clear => (QueueSet::first(rules.checkpointed.len()).iter())
                .map(|queue| Dependency {
                    queue,
                    sequence: before,
                })
                .find(is_unmet),
            _ => None,
        })
    }

    #[inline]
    fn is_full(&self) -> bool {
        let (tally, limits) = (&self.tally, &self.limits);
        let (left_out, is_out_of_bytes) = match (&self.overwrites, limits.span_bytes, &self.window)
        {
            (Some(overwrites), Some(span_bytes), window) => {
                let overwritten = overwrites.overwritten.count;
                // Space comes back only at its end, so it must gain by going far.
                let gain = (4.0 * overwritten as f64 / tally.records as f64).min(3.0);
                let span_bytes = (span_bytes as f64 * (1.0 + gain)) as u64;
                let left_out = window.as_ref().map_or(overwritten, |_| 0);
                (left_out, tally.bytes >= span_bytes || overwrites.is_full)
            }
            (_, _, window) => (
                0,
                window
                    .as_ref()
                    .is_none_or(|it| it.bytes() >= limits.window_bytes),
            ),
        };
        is_out_of_bytes
            || tally.rows >= limits.rows
            || tally.records >= limits.records
            || self.seen.0 >= limits.through
            || tally.changes - left_out >= limits.changes
            || self.merged_weight >= 64 * MOST_MERGED_KEYS
    }

    fn pass(&mut self, rules: &Rules<'_>, sequence: Sequence, record: &Record<'_>, payload: &[u8]) {
        self.letters.insert(sequence);
        self.tally.letters += 1;
        self.tally.by_queue.count(record.header.queue);
        self.tally.bytes += payload.len() as u64;
        if let Some(overwrites) = &mut self.overwrites {
            let has_letter = |key: &[u8], older| rules.letters.precede(key, older);
            // A merge that is no letter yet may still turn out to be needless.
            match (rules.letters.get(sequence), record.lone()) {
                (None, Some(Item::Merge(..))) => {
                    _ = overwrites.push(sequence, record, &rules.letters.operators, has_letter)
                }
                _ => overwrites.pass(record, has_letter),
            }
        }
    }

    #[inline]
    fn take(
        &mut self,
        rules: &Rules<'_>,
        sequence: Sequence,
        record: &Record<'_>,
        payload: &[u8],
        may_end: bool,
    ) {
        let (tally, mut weight) = (&mut self.tally, 64);
        for item in record.items() {
            tally.changes += usize::from(item.is_change());
            match item {
                Item::Base(_, None, _) => weight = 1,
                Item::Merge(key, _) if !self.merged_keys.contains(key) => {
                    self.merged_keys.insert(Key::new(key));
                    self.merged_weight += weight;
                }
                _ => {}
            }
        }
        if may_end {
            tally.records_to_cut = tally.records;
        }
        tally.records += 1;
        tally.by_queue.count(record.header.queue);
        tally.bytes += payload.len() as u64;
        (tally.last, tally.rows) = (sequence, tally.changes);
        if let Some(overwrites) = &mut self.overwrites {
            if overwrites.push(sequence, record, &rules.letters.operators, |key, older| {
                rules.letters.precede(key, older)
            }) {
                self.repeats.insert(sequence);
            }
            tally.rows = overwrites.rows;
            if tally.rows >= self.depth.0 {
                self.look_at_depth();
            }
        }
        self.window
            .take_if(|window| window.bytes() >= self.limits.window_bytes);
        if let Some(window) = &mut self.window {
            window.push(sequence, payload);
        }
    }

    /// Doubles the rows if the second half of them has covered clearly more records than the first.
    /// One hot key among new ones saves the same share at any depth, and so earns no long batch.
    fn look_at_depth(&mut self) {
        let (limits, records, before) = (&mut self.limits, self.tally.records, self.depth.1);
        if self.depth.0 == limits.rows && before > 0 && 10 * (records - before) > 11 * before + 10 {
            limits.rows = (2 * limits.rows).min(limits.deepest_rows).max(limits.rows);
        }
        let has_more = self.depth.0 < limits.rows;
        self.depth = (if has_more { limits.rows } else { usize::MAX }, records);
    }

    /// Gives the records that are left out whatever happens, those that later ones overwrite, and the keys
    /// of a batch that has outgrown its window, if they are all known.
    pub fn finish(&mut self) -> (Sequences, Sequences, Option<Vec<Key>>) {
        let Some(mut overwrites) = self.overwrites.take() else {
            return Default::default();
        };
        self.tally.is_deep = self.window.is_none()
            && self.limits.span_bytes.is_some()
            && overwrites.overwritten.count > 0;
        self.repeats
            .retain(|put| !overwrites.needless.contains(*put));
        let keys = self.window.is_none().then(|| overwrites.take_keys());
        (overwrites.needless, overwrites.overwritten, keys.flatten())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::letters::tests::letters;
    use crate::record::sample::payload;

    const LIMITS: Limits = Limits {
        rows: 2,
        deepest_rows: 2,
        changes: 1000,
        records: 1000,
        through: Sequence(u64::MAX),
        window_bytes: 1 << 20,
        span_bytes: None,
        counts_rows: true,
        makes_letters: true,
    };

    #[derive(Default)]
    struct Case {
        merged: Merged,
        letters: Letters,
        needs_point: bool,
    }

    impl Case {
        /// Plans for queue 0 of two, from sessions that are counted from 1. Gives where it ends, and why.
        fn plan(
            &self,
            limits: Limits,
            sessions: &[impl AsRef<str>],
        ) -> (Draft, Option<(u64, End)>) {
            let rules = Rules {
                merged: &self.merged,
                letters: &self.letters,
                checkpointed: &[Sequence(0); 2],
                needs_point: self.needs_point,
                coalesces: true,
            };
            let mut draft = Draft::new(QueueSet::first(1), limits, &rules, Window::default());
            let end = (1..).zip(sessions).find_map(|(at, words)| {
                let payload = payload(words.as_ref());
                let record = Record::decode(&payload).unwrap();
                let (sequence, queue) = (Sequence(at), record.header.queue);
                let place = Place {
                    sequence,
                    queue,
                    ..Place::NONE
                };
                Some((at - 1, draft.offer(&rules, place, &record, &payload)?))
            });
            (draft, end)
        }
    }

    #[test]
    fn a_full_batch_ends_at_the_first_place_where_it_may() {
        let (mut case, sessions) = (Case::default(), ["a", "a", "b", "c", ".", "d", "e"]);
        assert_eq!(case.plan(LIMITS, &sessions).1, Some((3, End::Full)));
        case.merged.insert(Sequence(2)..Sequence(4));
        let (draft, end) = case.plan(LIMITS, &sessions);
        assert_eq!((end, draft.tally.records_to_cut), (Some((4, End::Full)), 1));
        case.needs_point = true;
        let (draft, end) = case.plan(LIMITS, &sessions);
        assert_eq!((end, draft.tally.records_to_cut), (Some((5, End::Full)), 0));
    }

    #[test]
    fn a_write_in_another_queue_is_awaited_or_else_joined() {
        let (mut case, sessions) = (Case::default(), ["a", "@1 b", "b >1:2"]);
        let (queue, sequence) = (QueueId(1), Sequence(2));
        let awaits = End::Awaits(Dependency { queue, sequence });
        assert_eq!(case.plan(LIMITS, &sessions).1, Some((2, awaits)));
        case.merged.insert(Sequence(1)..Sequence(3));
        assert_eq!(case.plan(LIMITS, &sessions).1, Some((2, End::Joins(queue))));
    }

    #[test]
    fn what_builds_on_a_letter_waits_and_the_rest_goes() {
        let letters = letters(&[(1, "a b", Hold::Kept)]);
        let (case, limits) = (
            Case {
                letters,
                ..Case::default()
            },
            Limits { rows: 9, ..LIMITS },
        );
        let (draft, end) = case.plan(limits, &["a b", "b c", "d", "+c"]);
        let blocked = [(2, 1), (4, 2)].map(|(write, cause)| (Sequence(write), Sequence(cause)));
        assert_eq!(
            (&draft.blocked[..], draft.tally.records, end),
            (&blocked[..], 1, None)
        );
    }

    #[test]
    fn a_merge_that_may_have_lost_its_put_neither_waits_nor_goes() {
        let limits = Limits { rows: 9, ..LIMITS };
        let mut case = Case {
            letters: letters(&[(1, "a", Hold::Kept)]),
            ..Case::default()
        };
        let sessions = ["a", "+a", "+b", "a b"];
        let blocked = |draft: &Draft| draft.blocked().map(|it| it.0.0).collect::<Vec<_>>();
        assert!(blocked(&case.plan(limits, &sessions).0).contains(&2));
        case.merged.insert(Sequence(1)..Sequence(4));
        let (mut draft, _) = case.plan(limits, &sessions);
        assert!(!blocked(&draft).contains(&2));
        let (needless, ..) = draft.finish();
        assert!(needless.contains(Sequence(2)) && needless.contains(Sequence(3)));
    }

    #[test]
    fn a_batch_that_coalesces_well_spans_four_times_as_much() {
        let span_bytes = Some(40 * payload("k000").len() as u64);
        let limits = Limits {
            rows: 1000,
            span_bytes,
            ..LIMITS
        };
        let records = |keys: u64| {
            let sessions: Vec<_> = (0..200).map(|at| format!("k{:03}", at % keys)).collect();
            Case::default().plan(limits, &sessions).0.tally.records
        };
        assert_eq!((records(10), records(200)), (160, 40));
    }

    #[test]
    fn a_batch_goes_deep_for_keys_that_recur_and_not_for_one_heartbeat() {
        let limits = Limits {
            rows: 100,
            deepest_rows: 800,
            changes: 1 << 20,
            records: 1 << 20,
            window_bytes: 1 << 30,
            ..LIMITS
        };
        let rows = |key: fn(u64) -> u64| {
            let sessions: Vec<_> = (0..20_000).map(|at| format!("k{}", key(at))).collect();
            Case::default().plan(limits, &sessions).0.tally.rows
        };
        assert_eq!(rows(|at| at % 2 * at), 100);
        assert_eq!(rows(|at| at.isqrt()), 142);
    }
}
