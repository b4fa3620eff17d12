//! A record as an operator sees it.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::blocks::BlockRecord;
use super::{Item, Kind, Record, State, params};
use crate::{Error, Key, Merge, Result, Sequence, Sql, Value};

/// A write or a session that is in the journal, and not in the store.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PendingWrite {
    /// Its place in commit order.
    pub sequence: Sequence,
    /// Its queue's name, which is empty for the default queue.
    pub queue: String,
    /// When it was committed.
    pub committed: SystemTime,
    /// What it does, in order.
    pub changes: Vec<PendingChange>,
}

/// One change of a [`PendingWrite`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum PendingChange {
    /// Sets a key's value.
    Put(Key, Value),
    /// Deletes a key.
    Delete(Key),
    /// Edits a key's value, as an increment, an append and a touch do too.
    Merge(Key, Merge),
    /// Deletes every key.
    Clear,
    /// Runs a statement.
    Sql(Sql),
    /// Gives these bytes to a custom store.
    Command(Vec<u8>),
    /// Writes, zeroes or trims these bytes of a volume.
    Range(Range<u64>),
}

impl PendingChange {
    /// Its key, if it has one.
    pub fn key(&self) -> Option<&Key> {
        match self {
            Self::Put(key, _) | Self::Delete(key) | Self::Merge(key, _) => Some(key),
            _ => None,
        }
    }
}

impl PendingWrite {
    /// Reads a record of the log, unless that is a consistency point or its queue's mark has passed it.
    pub(crate) fn of_log(
        sequence: Sequence,
        payload: &[u8],
        state: &State,
    ) -> Result<Option<Self>> {
        let queue = payload
            .get(1)
            .and_then(|id| state.queues.get(usize::from(*id)));
        if Kind::Point.is_of(payload) || queue.is_some_and(|queue| sequence <= queue.marked) {
            return Ok(None);
        }
        Self::decode(sequence, payload, state).map(Some)
    }

    /// Reads a session, a dead letter, or a volume's write.
    pub(crate) fn decode(sequence: Sequence, payload: &[u8], state: &State) -> Result<Self> {
        let (queue, time, changes) = if state.volume.is_none() {
            let record = Record::decode(payload)?;
            let changes = changes(&record).ok_or(Error::Unreadable("a record"))?;
            (record.header.queue.index(), record.header.time, changes)
        } else if let BlockRecord::Ranges { time, pieces, .. } =
            BlockRecord::decode(payload, u64::MAX)?
        {
            (
                0,
                time,
                pieces.map(|it| PendingChange::Range(it.range)).collect(),
            )
        } else {
            (0, Duration::ZERO, Vec::new())
        };
        let queue = state
            .queues
            .get(queue)
            .ok_or(Error::Unreadable("a record"))?;
        Ok(Self {
            sequence,
            queue: queue.name.clone(),
            committed: SystemTime::UNIX_EPOCH + time,
            changes,
        })
    }
}

fn changes(record: &Record<'_>) -> Option<Vec<PendingChange>> {
    let (mut statements, mut changes) = (Vec::<Arc<str>>::new(), Vec::new());
    for item in record.items() {
        changes.push(match item {
            Item::Whole(key, Some(value)) => PendingChange::Put(Key::new(key), value.to_value()),
            Item::Whole(key, None) => PendingChange::Delete(Key::new(key)),
            Item::Merge(key, merge) => PendingChange::Merge(Key::new(key), merge.to_merge()),
            Item::Clear => PendingChange::Clear,
            Item::Sql { statement, params } => PendingChange::Sql(Sql {
                statement: statements.get(statement as usize)?.clone(),
                params: params::decode(params)?,
            }),
            Item::Command(bytes) => PendingChange::Command(bytes.into()),
            Item::Statement(text) => {
                statements.push(text.into());
                continue;
            }
            _ => continue,
        });
    }
    Some(changes)
}
