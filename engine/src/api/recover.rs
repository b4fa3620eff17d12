//! Rebuilds the pending index from the journal.
//!
//! Reading and checking records costs about as much as indexing them, so each has a thread. On an
//! SSD, another waits for the device.

use std::sync::mpsc;
use std::time::Duration;

use crate::index::Index;
use crate::log::file::OnProgress;
use crate::log::{Place, Position, Reader};
use crate::path::Engine;
use crate::record::{ByQueue, Item, Kind, Record, Trace, ValueRef};
use crate::{Error, Key, Result, Sequence, Value};

const CHANGES_AT_A_TIME: usize = 1024;
/// How far ahead the indexer has a key's bucket fetched from DRAM.
const CHANGES_AHEAD: usize = 8;

/// A pending record's trace on one key or, with `None`, its clear of all.
type Change = (Option<(Key, Trace)>, Place, Duration);

/// A base that a record holds for an earlier merge.
type Base = (Key, Sequence, Option<Value>);

pub(super) fn recover(engine: &Engine, progress: OnProgress) -> Result<Vec<Base>> {
    let (log, index) = (&engine.log, &engine.index);
    std::thread::scope(|scope| {
        let (sender, receiver) = mpsc::sync_channel(8);
        let indexer = move || {
            receiver
                .into_iter()
                .for_each(|changes| remember(index, changes))
        };
        let is_shared = engine.runtime.has_threads()
            && std::thread::Builder::new()
                .spawn_scoped(scope, indexer)
                .is_ok();
        let mut reader = log.reader(&Position::after(Sequence(0)), log.durable())?;
        if is_shared && !log.medium().is_pmem() {
            reader.read_ahead_in(scope);
        }
        read_pending(engine, reader, progress, |changes| match is_shared {
            // If it has panicked, the scope will.
            true => drop(sender.send(changes)),
            false => remember(index, changes),
        })
    })
}

/// Comes after the shelf, since the merge that a base lies under may be a dead letter.
pub(super) fn recover_bases(index: &Index, bases: Vec<Base>) {
    for (key, sequence, value) in bases {
        (index.lock_key(&key)).recover_recorded_base(&key, sequence, value);
    }
}

fn read_pending(
    engine: &Engine,
    mut reader: Reader<'_>,
    mut progress: OnProgress,
    remember: impl Fn(Vec<Change>),
) -> Result<Vec<Base>> {
    let (state, operators) = (engine.log.state(), &engine.options.operators);
    let (mut previous, mut pending, mut oldest) = (Sequence(0), ByQueue::default(), None);
    let (mut changes, mut bases) = (Vec::new(), Vec::new());
    let note_age = |through, time: Option<Duration>| {
        let age = time.map(|time| engine.runtime.unix_time().saturating_sub(time));
        age.into_iter()
            .for_each(|age| engine.log.pace.note_age(through, age));
    };
    while let Some((mut place, payload)) = reader.next()? {
        let (sequence, record) = (place.sequence, Record::decode(payload)?);
        if std::mem::replace(&mut previous, sequence) >= sequence
            || place.queue.index() >= state.queues.len()
        {
            return Err(Error::Unreadable("a record"));
        }
        match record.header.kind {
            Kind::Point => engine.board.note_point(sequence),
            Kind::Session if sequence <= state.marked(place.queue) => {}
            Kind::Session
                if let Some(key) = record.plain_key().filter(|it| !operators.is_row(it)) =>
            {
                let time = record.header.time;
                changes.push((Some((Key::new(key), Trace::Whole)), place, time));
                oldest.get_or_insert(time);
                pending.count(place.queue);
            }
            Kind::Session => {
                record.check(state.queues.len(), |name| operators.check_known(name))?;
                let time = record.header.time;
                place.is_session = record.lone().is_none();
                let traces = record.traces();
                changes
                    .extend(traces.map(|(key, trace)| (Some((Key::new(key), trace)), place, time)));
                for item in record.items() {
                    match item {
                        Item::Clear => changes.push((None, place, time)),
                        Item::Base(key, Some(under), value) => {
                            bases.push((Key::new(key), under, value.map(ValueRef::to_value)))
                        }
                        Item::Attempt(attempt) => engine.remote.slots.hold_until(attempt, sequence),
                        item if item.is_command() || item.deletes_row(operators) => {
                            *engine.board.last_command.lock() = sequence
                        }
                        _ => {}
                    }
                }
                oldest.get_or_insert(time);
                pending.count(place.queue);
            }
            _ => return Err(Error::Unreadable("a record")),
        }
        if changes.len() >= CHANGES_AT_A_TIME || sequence.0.is_multiple_of(CHANGES_AT_A_TIME as u64)
        {
            remember(std::mem::replace(
                &mut changes,
                Vec::with_capacity(CHANGES_AT_A_TIME),
            ));
            note_age(sequence, oldest.take());
            let (done, total) = reader.progress();
            progress(done, total);
        }
    }
    remember(changes);
    note_age(previous, oldest);
    let (_, total) = reader.progress();
    progress(total, total);
    let mut first = engine.index.at(0).shard.write();
    (first.recovered, *first.by_queue) = (pending.sum(), pending);
    Ok(bases)
}

fn remember(index: &Index, changes: Vec<Change>) {
    let mut shards: Vec<_> = index.lock_each().collect();
    let mut changes = changes.into_iter();
    while let Some((change, place, time)) = changes.next() {
        if let Some((Some((key, _)), ..)) = changes.as_slice().get(CHANGES_AHEAD) {
            let shard = &shards[index.shard_of(key)];
            shard.pending.prefetch_bucket(shard.cached.hash(key));
        }
        match change {
            Some((key, trace)) => shards[index.shard_of(&key)].remember(&key, trace, place, time),
            None => shards
                .iter_mut()
                .for_each(|shard| shard.publish_clear(place)),
        }
    }
}
