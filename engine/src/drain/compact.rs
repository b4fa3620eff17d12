//! What compaction may drop from a cache's journal, and how the index follows the records that move.
//!
//! A session goes only whole, in favour of later puts and deletes in its queue with no command and no
//! delete of a row between. It has nothing but puts and deletes, or is one merge. Neighbouring merges of a key may also fold.

use std::collections::{HashMap, HashSet};

use crate::index::Index;
use crate::letters::Letters;
use crate::log::{Place, Step};
use crate::merge::Operators;
use crate::record::{Body, ByQueue, Effect, Item, Kind, Record};
use crate::{Key, Merge, Result, Sequence};

/// What compaction needs to know of a queue.
#[derive(Clone, Copy)]
pub(super) struct Reach {
    /// The journal has noted that the store has its writes up to here.
    pub marked: Sequence,
    pub checkpointed: Sequence,
    /// A batch of this opening or an earlier one may have had those up to here.
    pub sent: Sequence,
}

pub(super) struct Judge<'a> {
    pub queues: Vec<Reach>,
    /// Records behind the first and up to the second may stand in for each other.
    pub mergeable: (Sequence, Sequence),
    pub keeps_marks: bool,
    pub letters: &'a Letters,
    pub operators: &'a Operators,
    /// The key's newest put, delete or clear, if that makes the write at this sequence needless.
    pub successor: &'a dyn Fn(&[u8], Sequence) -> Option<Place>,
    /// Whether a base is pinned under the key's merge at this sequence.
    pub is_pinned: &'a dyn Fn(&[u8], Sequence) -> bool,
}

#[derive(Default)]
pub(super) struct Verdict {
    /// The pending sessions that are gone.
    pub dropped: ByQueue,
    /// By the index of a merge that others have been folded into: the first of them, and the result.
    folded: HashMap<usize, (Sequence, Merge)>,
}

impl Judge<'_> {
    pub fn judge(&self, step: &mut Step) -> Result<Verdict> {
        let mut verdict = Verdict::default();
        self.drop_overwritten(step, &mut verdict)?;
        self.fold_merges(step, &mut verdict)?;
        Ok(verdict)
    }

    fn is_free(&self, place: Place) -> bool {
        place.sequence > self.mergeable.0 && self.letters.get(place.sequence).is_none()
    }

    /// Whether a write at `later` can stand in for one in the queue of `place`.
    fn stands_in(&self, later: Place, place: Place) -> bool {
        later.queue == place.queue
            && later.sequence <= self.mergeable.1
            && self.letters.get(later.sequence).is_none()
    }

    /// Goes from the newest record to the oldest.
    fn drop_overwritten(&self, step: &mut Step, verdict: &mut Verdict) -> Result<()> {
        let hindmost = self.queues.iter().map(|queue| queue.checkpointed).min();
        // Each key's next put or delete in the step, unless something that stays comes first.
        let mut next: HashMap<Key, Place> = HashMap::new();
        for index in (0..step.records.len()).rev() {
            let (place, record) = (
                step.records[index].0,
                Record::decode(&step.records[index].1)?,
            );
            let is_point = record.header.kind == Kind::Point;
            let is_done = match is_point {
                true => !step.may_end_at(index) || Some(place.sequence) <= hindmost,
                false => place.sequence <= self.queues[place.queue.index()].marked,
            };
            if is_done {
                step.discard(index);
            }
            if is_done || is_point {
                continue;
            }
            let record = Record::decode(&step.records[index].1)?;
            let near = self.successor(place, &record, &|key, _| next.get(key).copied());
            let far = || {
                let record = Record::decode(&step.records[index].1).ok()?;
                self.successor(place, &record, self.successor)
            };
            let successor = near.or_else(far);
            if successor.is_some_and(|successor| step.merge(index, Vec::new(), successor)) {
                verdict.dropped.count(place.queue);
                continue;
            }
            let record = Record::decode(&step.records[index].1)?;
            for item in record.items().collect::<Vec<_>>().into_iter().rev() {
                match (item, item.key()) {
                    (Item::Whole(key, _), _) => drop(next.insert(Key::new(key), place)),
                    (_, Some(key)) => drop(next.remove(key)),
                    _ => {}
                }
            }
        }
        Ok(())
    }

    /// The last of the later records that together make this one needless.
    fn successor(
        &self,
        place: Place,
        record: &Record<'_>,
        later: &dyn Fn(&[u8], Sequence) -> Option<Place>,
    ) -> Option<Sequence> {
        let sequence = place.sequence;
        // If the store has it after all, only the record can tell which letters must never follow it.
        let may_have_superseded = self.keeps_marks
            && sequence <= self.queues[place.queue.index()].sent
            && record.keys().any(|key| self.letters.precede(key, sequence));
        if !self.is_free(place) || may_have_superseded {
            return None;
        }
        let last = record.items().try_fold(sequence, |last, item| match item {
            Item::Merge(..) if record.lone().is_none() => None,
            Item::Whole(key, _) | Item::Merge(key, _) => {
                let later = later(key, sequence).filter(|later| self.stands_in(*later, place))?;
                // The index knows of a letter only once it has been passed.
                let is_built_on = self.letters.lie_between(key, sequence, later.sequence);
                (!is_built_on).then_some(last.max(later.sequence))
            }
            // Its successor inherits no dependency, so that must be met already.
            Item::After(queue, write) => {
                let other = self.queues.get(queue.index())?;
                (queue == place.queue || other.checkpointed >= write).then_some(last)
            }
            Item::Base(..) | Item::Attempt(_) => Some(last),
            _ => None,
        });
        last.filter(|last| *last > sequence)
    }

    /// Folds a key's merge into its next, if both had the same view of any expiry.
    fn fold_merges(&self, step: &mut Step, verdict: &mut Verdict) -> Result<()> {
        // The records that are one merge, with nothing after them on their key.
        let mut foldable: HashMap<Key, usize> = HashMap::new();
        for index in 0..step.records.len() {
            let (place, payload) = &step.records[index];
            if payload.is_empty() {
                continue;
            }
            let (place, record) = (*place, Record::decode(payload)?);
            let Some((key, merge)) = self
                .foldable(place, &record)
                .filter(|_| !step.is_pinned(index))
            else {
                if record.clears() {
                    foldable.clear();
                }
                record.keys().for_each(|key| _ = foldable.remove(key));
                continue;
            };
            let Some(earlier) = foldable.insert(key.clone(), index) else {
                continue;
            };
            let (first_place, first) = (
                step.records[earlier].0,
                Record::decode(&step.records[earlier].1)?,
            );
            let header = record.header;
            let is_alike = first.header.queue == header.queue
                && first.header.time.as_secs() == header.time.as_secs();
            if let Some(Item::Merge(_, first)) = first.lone().filter(|_| is_alike)
                && let Some(folded) = self.operators.fold(&key, &first.to_merge(), &merge)
                && step.merge(earlier, Vec::new(), place.sequence)
            {
                let mut body = Body::default();
                body.effect(&key, &Effect::Merge(folded.clone()));
                step.records[index].1 = [&header.encode(), &body.bytes[..]].concat();
                let first = verdict
                    .folded
                    .remove(&earlier)
                    .map_or(first_place.sequence, |(first, _)| first);
                verdict.folded.insert(index, (first, folded));
                verdict.dropped.count(first_place.queue);
            }
        }
        Ok(())
    }

    /// The record's merge, if that is all it holds and no batch can have had it. A base is named for
    /// the merge that it comes before, so that one stays.
    fn foldable(&self, place: Place, record: &Record<'_>) -> Option<(Key, Merge)> {
        let mut items = record.items();
        let (Some(Item::Merge(key, merge)), None) = (items.next(), items.next()) else {
            return None;
        };
        let sequence = place.sequence;
        let is_unsent = self.keeps_marks && sequence > self.queues[place.queue.index()].sent;
        (is_unsent
            && self.is_free(place)
            && sequence <= self.mergeable.1
            && !(self.is_pinned)(key, sequence))
        .then(|| (Key::new(key), merge.to_merge()))
    }
}

/// Points the index at the places of a step that has been committed.
pub(super) fn follow(index: &Index, step: &Step, verdict: &Verdict) -> Result<()> {
    let kept = step.records.iter().enumerate();
    for (at, (place, payload)) in kept.filter(|(_, (_, payload))| !payload.is_empty()) {
        let mut seen = HashSet::new();
        for key in (Record::decode(payload)?.keys()).filter(|key| seen.insert(*key)) {
            let mut shard = index.lock_key(key);
            shard.relocate(key, *place);
            if let Some((first, merge)) = verdict.folded.get(&at) {
                // A load may have applied only some of them.
                shard.flights.remove(key);
                (shard.pending).fold(key, *first, place.sequence, merge.clone());
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::log::Merged;
    use crate::record::sample::payload;

    /// The sessions that stay, counted from 1, when a batch may have had those up to `sent`.
    fn kept(sessions: &[&str], sent: u64) -> Vec<u64> {
        let record = |(at, words): (u64, &&str)| {
            let payload = payload(words);
            let (sequence, queue) = (Sequence(at), Record::decode(&payload).unwrap().header.queue);
            (
                Place {
                    sequence,
                    queue,
                    ..Place::NONE
                },
                payload,
            )
        };
        let mut step = Step::new(
            (1..).zip(sessions).map(record).collect(),
            Merged::default(),
            Vec::new(),
            false,
        );
        let reach = Reach {
            marked: Sequence(0),
            checkpointed: Sequence(0),
            sent: Sequence(sent),
        };
        let judge = Judge {
            queues: vec![reach; 2],
            mergeable: (Sequence(0), Sequence(99)),
            keeps_marks: true,
            letters: &Letters::default(),
            operators: &Operators::default(),
            successor: &|_, _| None,
            is_pinned: &|_, _| false,
        };
        let dropped = judge.judge(&mut step).unwrap().dropped;
        step.records.retain(|(_, payload)| !payload.is_empty());
        assert_eq!(dropped.sum() as usize, sessions.len() - step.records.len());
        step.records
            .iter()
            .map(|(place, _)| place.sequence.0)
            .collect()
    }

    #[test]
    fn a_session_goes_whole_or_not_at_all() {
        assert_eq!(kept(&["a b", "a", "c d", "b", "c"], 0), [2, 3, 4, 5]);
        assert_eq!(kept(&["a", "+a", "a", "+a b", "a"], 0), [3, 4, 5]);
    }

    #[test]
    fn a_write_stands_in_only_within_its_queue() {
        assert_eq!(kept(&["a", "@1 a >0:1", "@1 a", "a >1:3"], 0), [1, 2, 3, 4]);
    }

    #[test]
    fn merges_do_not_fold_across_a_batch_in_doubt() {
        assert_eq!(kept(&["+n", "+n", "+n", "+n"], 0), [4]);
        assert_eq!(kept(&["+n", "+n", "+n", "+n"], 2), [1, 2, 4]);
    }
}
