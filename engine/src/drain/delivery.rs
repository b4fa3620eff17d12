//! One batch on its way: reads its records, coalesces them, and feeds the store chunk by chunk.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use holdback_journal::sabotage::{self, Sabotage};

use super::coalesce::{Bases, Coalescer};
use super::overwrites::Sequences;
use super::plan::{Tally, Window};
use crate::index::{Index, Kept, Pin};
use crate::log::{Log, Position, Room};
use crate::options::Options;
use crate::record::{Dependency, Item, Kind, QueueId, Record};
use crate::remote::{Move, Remote};
use crate::runtime::Runtime;
use crate::store::{Batch, Change};
use crate::{Error, JournalError, Key, Result, Sequence, StoreError, Value};

/// What the drain works with, on its own thread and on its workers'.
#[derive(Clone)]
pub(crate) struct Parts {
    pub options: Arc<Options>,
    pub runtime: Runtime,
    pub log: Arc<Log>,
    pub index: Index,
    pub remote: Arc<Remote>,
}

/// One batch.
pub(super) struct Delivery {
    pub moves: Vec<Move>,
    /// For each of its queues, the sequences behind which its part starts and at which it ends.
    pub spans: Vec<(QueueId, Sequence, Sequence)>,
    pub start: Position,
    pub end: Position,
    /// Its records, unless they are too many for memory and are read as it goes.
    pub window: Option<Window>,
    pub window_bytes: usize,
    /// The keys of a batch without a window, if its plan has come across them all.
    pub keys: Option<Vec<Key>>,
    pub letters: BTreeSet<Sequence>,
    pub needless: Sequences,
    pub overwritten: Sequences,
    pub merged_keys: HashSet<Key>,
    pub is_ordered: bool,
    pub most_rows: usize,
    /// For its bases, on a store without marks.
    pub room: Room,
    pub tally: Tally,
}

/// The records of a batch, a window at a time.
pub(super) struct Windows<'a> {
    delivery: &'a Delivery,
    log: &'a Log,
    /// `None` after the last.
    position: Option<Position>,
}

impl<'a> Windows<'a> {
    pub fn next(&mut self) -> Result<Option<Cow<'a, Window>>> {
        let (delivery, Some(position)) = (self.delivery, self.position.take()) else {
            return Ok(None);
        };
        if let Some(window) = &delivery.window {
            return Ok(Some(Cow::Borrowed(window)));
        }
        let mut reader = self.log.reader(&position, delivery.end.sequence)?;
        let mut window = Window::with_room(delivery.window_bytes);
        while let Some((place, payload)) = reader.next()? {
            let is_ours = |&(queue, after, through): &(QueueId, Sequence, Sequence)| {
                queue == place.queue && after < place.sequence && place.sequence <= through
            };
            if Kind::Session.is_of(payload)
                && delivery.spans.iter().any(is_ours)
                && delivery.sends(place.sequence)
            {
                window.push(place.sequence, payload);
            }
            if window.bytes() >= delivery.window_bytes {
                self.position = Some(reader.position());
                break;
            }
        }
        Ok(Some(Cow::Owned(window)))
    }
}

/// Runs `apply` on a batch of the chunks that `next` yields. It is withdrawn if `next` fails, or at its
/// end unless it `commits`.
pub(super) fn feed(
    batch: Batch<'_>,
    commits: bool,
    mut next: impl FnMut() -> Result<Option<Vec<Vec<Change>>>> + Send,
    apply: impl FnOnce(&mut Batch<'_>) -> Result<(), StoreError>,
) -> Result<()> {
    // What can fail before the store's transaction begins, does.
    let (mut chunks, mut withdrawal) = (VecDeque::from(next()?.unwrap_or_default()), None);
    let rest = || {
        while chunks.is_empty() && withdrawal.is_none() {
            match next() {
                Ok(Some(more)) => chunks.extend(more),
                Ok(None) if commits => return Ok(None),
                ended => withdrawal = Some(ended.map(drop)),
            }
        }
        let withdrawn = || StoreError::transient("the batch is withdrawn");
        chunks.pop_front().map(Some).ok_or_else(withdrawn)
    };
    let applied = apply(&mut batch.followed_by(rest));
    match (applied, withdrawal) {
        (Err(cause), Some(withdrawal)) if !cause.is_unread => withdrawal,
        (applied, _) => applied.map_err(Error::Store),
    }
}

impl Delivery {
    /// Whether it sends this one of its queues' records.
    #[inline]
    fn sends(&self, sequence: Sequence) -> bool {
        let is_overwritten = self.tally.is_deep && self.overwritten.contains(sequence);
        !(is_overwritten || self.letters.contains(&sequence) || self.needless.contains(sequence))
    }

    /// Whether a record from its windows goes to the store. The fallback of a synchronous write does
    /// not, if that has turned out to have committed.
    #[inline]
    pub fn takes(&self, remote: &Remote, sequence: Sequence, record: &Record<'_>) -> bool {
        !self.needless.contains(sequence)
            && !record
                .attempt()
                .is_some_and(|attempt| remote.slots.has_committed(attempt))
    }

    pub fn windows<'a>(&'a self, log: &'a Log) -> Windows<'a> {
        Windows {
            delivery: self,
            log,
            position: Some(self.start.clone()),
        }
    }

    /// Yields the chunks of the records that `selects` picks, a window or less at a time.
    pub fn chunks<'a>(
        &'a self,
        parts: &'a Parts,
        is_ordered: bool,
        selects: impl Fn(Sequence) -> bool + Send + 'a,
    ) -> impl FnMut(&mut Bases) -> Result<Option<Vec<Vec<Change>>>> + Send + 'a {
        let (mut windows, mut unfinished) = (self.windows(&parts.log), None);
        move |bases| {
            let (window, mut done): (Cow<'_, Window>, _) = match unfinished.take() {
                Some(unfinished) => unfinished,
                None => match windows.next()? {
                    Some(window) => (window, 0),
                    None => return Ok(None),
                },
            };
            let mut coalescer =
                Coalescer::new(is_ordered, self.most_rows, bases, &parts.options.operators);
            if !is_ordered {
                coalescer.reserve((window.len() - done).min(self.tally.rows));
            }
            for record in window.records(done..window.len()) {
                let (sequence, record) = record?;
                if selects(sequence) && self.takes(&parts.remote, sequence, &record) {
                    coalescer.push(&record)?;
                }
                done += 1;
                if coalescer.is_full() {
                    break;
                }
            }
            let chunks = coalescer.finish();
            unfinished = (done < window.len()).then_some((window, done));
            Ok(Some(chunks))
        }
    }

    /// Sends the batch, and adds to `preparing` the time that goes into reading and coalescing it.
    pub fn send(&self, parts: &Parts, mut bases: Bases, preparing: &mut Duration) -> Result<()> {
        let mut chunks = self.chunks(parts, self.is_ordered, |_| true);
        let next = || {
            let (started, chunks) = (parts.runtime.now(), chunks(&mut bases));
            *preparing += parts.runtime.now() - started;
            chunks
        };
        let mut marks = parts.remote.rows(&self.moves);
        marks.retain(|_| !sabotage::is_on(Sabotage::NoProgressMark));
        let batch = Batch::new(&marks, &[]).ordered(self.is_ordered);
        let sent = feed(batch, true, next, |batch| parts.remote.apply(batch));
        let is_pinned = !self.start.is_held();
        if is_pinned && matches!(&sent, Err(Error::Store(cause)) if cause.is_unread) {
            // The store may hold some results, which its mark will not tell of.
            let _ = (self.first_merges(parts)).and_then(|merges| self.shelve_pins(parts, &merges));
        }
        sent
    }

    /// Finds the values under the batch's merges. Those from the store are pinned, as its own will be
    /// of no use to readers until the batch's outcome is known.
    pub fn bases(&self, parts: &Parts) -> Result<Bases> {
        // Its own marks do not tell whether the store has lost a write that it must follow.
        if self.moves.len() < parts.log.with_state(|state| state.queues.len()) {
            parts.remote.check().map_err(Error::Store)?;
        }
        let (mut bases, mut wanted) = (self.blank_bases(), self.first_merges(parts)?);
        wanted.retain(|(key, under)| {
            let pin = parts.index.lock_key(key).pending.pins.get(key).cloned();
            let pin = pin.filter(|pin| pin.under == *under && pin.kept == Kept::OnShelf);
            pin.is_none_or(|pin| bases.values.insert(key.clone(), pin.value).is_none())
        });
        if wanted.is_empty() {
            return Ok(bases);
        }
        let keys: Vec<&[u8]> = wanted.iter().map(|(key, _)| &**key).collect();
        let loaded = parts.remote.load_many(&keys).map_err(Error::Store)?;
        for ((key, under), value) in wanted.iter().zip(loaded) {
            let mut shard = parts.index.lock_key(key);
            let old = shard
                .pending
                .pins
                .get(key)
                .filter(|old| old.under == *under);
            let kept = old.map_or(Kept::Nowhere, |old| old.kept);
            shard.flights.remove(key);
            shard.pending.pins.insert(
                key,
                Pin {
                    under: *under,
                    value: value.clone(),
                    kept,
                },
            );
            bases.values.insert(key.clone(), value);
        }
        // Without a mark, nothing would tell after a crash whether the store's value includes a merge.
        if !parts.remote.keeps_marks {
            self.shelve_pins(parts, &wanted)?;
        }
        Ok(bases)
    }

    /// The same for a batch that heals. The index has long retired its writes, and no reader gets to
    /// the store meanwhile.
    pub fn former_bases(&self, parts: &Parts) -> Result<Bases> {
        let (mut bases, wanted) = (self.blank_bases(), self.first_merges(parts)?);
        let keys: Vec<&[u8]> = wanted.iter().map(|(key, _)| &**key).collect();
        if !keys.is_empty() {
            let loaded = (parts.remote.load_under(&keys, &self.moves)).map_err(Error::Store)?;
            (bases.values).extend(wanted.into_iter().map(|(key, _)| key).zip(loaded));
        }
        Ok(bases)
    }

    fn blank_bases(&self) -> Bases {
        let mut bases = Bases::default();
        (bases.values).extend(self.merged_keys.iter().map(|key| (key.clone(), None)));
        bases
    }

    /// The merges that come before any put, delete, base or clear of their key in the batch.
    fn first_merges(&self, parts: &Parts) -> Result<Vec<(Key, Dependency)>> {
        let mut unseen: HashSet<&[u8]> = self.merged_keys.iter().map(|key| &**key).collect();
        let (mut windows, mut first) = (self.windows(&parts.log), Vec::new());
        while !unseen.is_empty()
            && let Some(window) = windows.next()?
        {
            for record in window.records(0..window.len()) {
                let (sequence, record) = record?;
                let (queue, is_taken) = (
                    record.header.queue,
                    self.takes(&parts.remote, sequence, &record),
                );
                for item in record.items().filter(|_| is_taken) {
                    match item {
                        Item::Merge(key, _) if unseen.remove(key) => {
                            first.push((Key::new(key), Dependency { queue, sequence }))
                        }
                        Item::Whole(key, _) | Item::Base(key, None, _) => drop(unseen.remove(key)),
                        Item::Clear => unseen.retain(|key| parts.options.operators.is_row(key)),
                        _ => {}
                    }
                }
            }
        }
        Ok(first)
    }

    /// Journals the values that are pinned under `merges`, so that those always start from them.
    fn shelve_pins(&self, parts: &Parts, merges: &[(Key, Dependency)]) -> Result<()> {
        let (mut edit, mut pins) = (parts.log.edit(), Vec::<(&Key, _, Option<Value>)>::new());
        for (key, under) in merges {
            let pin = parts.index.lock_key(key).pending.pins.get(key).cloned();
            let pin = pin.filter(|pin| pin.under == *under);
            let value = pin.expect("a merge in flight keeps its pin").value;
            let shelved = edit.shelve_base(self.room, key, *under, value.as_ref());
            shelved.map_err(|cause| no_room_for_base(&parts.log, key, cause))?;
            pins.push((key, *under, value));
        }
        edit.commit()?;
        for (key, under, value) in pins {
            let kept = Kept::OnShelf;
            parts
                .index
                .lock_key(key)
                .pending
                .pins
                .insert(key, Pin { under, value, kept });
        }
        Ok(())
    }
}

fn no_room_for_base(log: &Log, key: &Key, cause: JournalError) -> Error {
    let base = format!("the value under the merge of {key:?}");
    match cause {
        JournalError::Full => Error::JournalFull {
            cause: Some(format!("it cannot hold {base}, so enlarge it")),
        },
        // No amount of room would do, so this merge must not hold up the others.
        JournalError::RecordTooLarge { .. } => Error::Store(StoreError::rejected(format_args!(
            "{base} takes over a quarter of the journal, so enlarge that"
        ))),
        cause => log.error(cause),
    }
}
