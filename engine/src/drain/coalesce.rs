//! Turns records into the chunks that a store applies.
//!
//! A key's last value takes the place of its first write, so that a row still comes before the rows
//! that were written to refer to it. Nothing coalesces across a command, or with a row's delete before it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;

use crate::merge::Operators;
use crate::record::{Item, Record, ValueRef, params};
use crate::store::Change;
use crate::{Error, Key, Merge, Result, Sql, Value};

/// The values, as the batch has left them so far, of the keys that it merges into.
#[derive(Clone, Default)]
pub(crate) struct Bases {
    pub values: HashMap<Key, Option<Value>>,
    /// What the changes have replaced, oldest first, while they may have to be taken back.
    pub(super) undo: Option<Vec<(Key, Option<Value>)>>,
}

impl Bases {
    #[inline]
    fn set(&mut self, key: &[u8], value: impl FnOnce() -> Option<Value>) {
        if let Some(base) = self.values.get_mut(key) {
            let old = std::mem::replace(base, value());
            if let Some(undo) = &mut self.undo {
                undo.push((Key::new(key), old));
            }
        }
    }

    pub(super) fn take_back(&mut self) {
        let undo = self.undo.take().unwrap_or_default();
        self.values.extend(undo.into_iter().rev());
    }
}

enum Last<'a> {
    Written(Option<ValueRef<'a>>),
    Merged(Value),
    /// Merges for the store to apply, with their commit times.
    Delta(Vec<(Merge, Duration)>),
}

pub(super) struct Coalescer<'a, 'b> {
    is_ordered: bool,
    /// The most changes in a chunk, so that no statement outlasts the store's timeout.
    most_rows: usize,
    bases: &'b mut Bases,
    operators: &'b Arc<Operators>,
    chunks: Vec<Vec<Change>>,
    /// At most one of these two is not empty.
    keyed: IndexMap<&'a [u8], Last<'a>, foldhash::fast::RandomState>,
    commands: Vec<Change>,
    /// The results of merges in `chunks`, which can be far larger than their records.
    merged_bytes: usize,
}

fn rejection(error: Error) -> Error {
    Error::Store(error.into_rejection())
}

/// The chunks of one session.
pub(crate) fn lone_chunks(
    record: &Record<'_>,
    bases: &mut Bases,
    operators: &Arc<Operators>,
) -> Result<Vec<Vec<Change>>> {
    let mut coalescer = Coalescer::new(true, usize::MAX, bases, operators);
    coalescer.push(record)?;
    Ok(coalescer.finish())
}

impl<'a, 'b> Coalescer<'a, 'b> {
    pub fn new(
        is_ordered: bool,
        most_rows: usize,
        bases: &'b mut Bases,
        operators: &'b Arc<Operators>,
    ) -> Self {
        Self {
            is_ordered,
            most_rows,
            bases,
            operators,
            chunks: Vec::new(),
            keyed: IndexMap::default(),
            commands: Vec::new(),
            merged_bytes: 0,
        }
    }

    pub fn reserve(&mut self, keys: usize) {
        self.keyed.reserve(keys);
    }

    /// A merge that does not apply gives a rejection, as if from the store.
    pub fn push(&mut self, record: &Record<'a>) -> Result<()> {
        let unreadable = || Error::Unreadable("a session");
        let mut statements: Vec<Arc<str>> = Vec::new();
        for item in record.items() {
            match item {
                Item::Whole(key, value) => {
                    self.bases.set(key, || value.map(ValueRef::to_value));
                    self.keep_deleted_row(key);
                    self.set(key, Last::Written(value));
                }
                Item::Base(key, None, value) => {
                    self.bases.set(key, || value.map(ValueRef::to_value))
                }
                Item::Merge(key, merge) if self.operators.is_delta(key) => {
                    self.push_delta(key, merge.to_merge(), record.header.time)?
                }
                Item::Merge(key, merge) => {
                    let base = self.bases.values.get(key).ok_or_else(unreadable)?;
                    let (merge, time) = (merge.to_merge(), record.header.time);
                    let merged = self
                        .operators
                        .apply(key, &merge, base.as_ref(), time)
                        .map_err(rejection)?;
                    self.bases.set(key, || Some(merged.clone()));
                    self.set(key, Last::Merged(merged));
                }
                Item::Clear => {
                    let keys: Vec<_> = self.bases.values.keys().cloned().collect();
                    keys.iter().for_each(|key| self.bases.set(key, || None));
                    if !self.is_ordered {
                        self.keyed.retain(|key, _| self.operators.is_row(key));
                    }
                    self.end_keyed();
                    self.end_commands();
                    self.chunks.push(vec![Change::Clear]);
                }
                Item::Statement(text) => statements.push(text.into()),
                Item::Sql { statement, params } => {
                    let statement = statements.get(statement as usize).cloned();
                    self.command(Change::Sql(Sql {
                        statement: statement.ok_or_else(unreadable)?,
                        params: params::decode(params).ok_or_else(unreadable)?,
                    }));
                }
                Item::Command(bytes) => self.command(Change::Command(bytes.into())),
                Item::Base(..)
                | Item::Mapping(..)
                | Item::After(..)
                | Item::Attempt(_)
                | Item::Reason(_) => {}
            }
        }
        Ok(())
    }

    #[inline]
    fn keep_deleted_row(&mut self, key: &[u8]) {
        if self.operators.is_row(key) && matches!(self.keyed.get(key), Some(Last::Written(None))) {
            self.end_keyed();
        }
    }

    /// Behind a put or a delete in the same chunk, no other program's change is left to keep.
    fn push_delta(&mut self, key: &'a [u8], merge: Merge, time: Duration) -> Result<()> {
        self.keep_deleted_row(key);
        if let Some(Last::Written(Some(value))) = self.keyed.get(key)
            && !self.operators.is_whole(key, &value.to_value())
        {
            self.end_keyed();
        }
        let base = match self.keyed.get_mut(key).filter(|_| !self.is_ordered) {
            Some(Last::Written(value)) => value.map(ValueRef::to_value),
            Some(Last::Merged(value)) => Some(value.clone()),
            Some(Last::Delta(merges)) => {
                // Within a second, both have the same view of any expiry.
                let last = merges
                    .last_mut()
                    .filter(|(_, at)| at.as_secs() == time.as_secs());
                match last
                    .and_then(|(last, _)| Some((self.operators.fold(key, last, &merge)?, last)))
                {
                    Some((folded, last)) => *last = folded,
                    None => merges.push((merge, time)),
                }
                return Ok(());
            }
            None => {
                self.set(key, Last::Delta(vec![(merge, time)]));
                return Ok(());
            }
        };
        let merged = self.operators.apply(key, &merge, base.as_ref(), time);
        self.set(key, Last::Merged(merged.map_err(rejection)?));
        Ok(())
    }

    #[inline]
    fn set(&mut self, key: &'a [u8], last: Last<'a>) {
        self.end_commands();
        if self.is_ordered && self.keyed.contains_key(key) {
            self.end_keyed();
        }
        self.keyed.insert(key, last);
    }

    fn command(&mut self, command: Change) {
        self.end_keyed();
        self.commands.push(command);
    }

    fn end_keyed(&mut self) {
        if self.keyed.is_empty() {
            return;
        }
        let changes = self.keyed.drain(..).map(|(key, last)| match last {
            Last::Written(Some(value)) => Change::Put(Key::new(key), value.to_value()),
            Last::Written(None) => Change::Delete(Key::new(key)),
            Last::Merged(value) => {
                self.merged_bytes += value.len();
                Change::Put(Key::new(key), value)
            }
            Last::Delta(merges) => {
                Change::Merge(Key::new(key), self.operators.delta(Key::new(key), merges))
            }
        });
        let mut changes: Vec<_> = changes.collect();
        if changes.len() > self.most_rows && !self.is_ordered {
            // As a store may order one chunk: a row goes only once nothing refers to it.
            changes.sort_by_key(|change| matches!(change, Change::Delete(_)));
        }
        self.end_chunk(changes);
    }

    #[inline]
    fn end_commands(&mut self) {
        if !self.commands.is_empty() {
            let commands = std::mem::take(&mut self.commands);
            self.end_chunk(commands);
        }
    }

    fn end_chunk(&mut self, changes: Vec<Change>) {
        match changes.len() > self.most_rows {
            true => (self.chunks).extend(changes.chunks(self.most_rows).map(<[_]>::to_vec)),
            false => self.chunks.push(changes),
        }
    }

    /// Whether the chunks should be sent before more records are pushed.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.merged_bytes >= 4 << 20
    }

    pub fn finish(mut self) -> Vec<Vec<Change>> {
        self.end_keyed();
        self.end_commands();
        self.chunks
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::record::sample::payload;

    /// Each chunk as its changes, with `n` starting at 5.
    fn chunks(sessions: &[&str], is_ordered: bool, most_rows: usize) -> Vec<String> {
        let (payloads, operators): (Vec<_>, _) = (
            sessions.iter().map(|it| payload(it)).collect(),
            Arc::default(),
        );
        let mut bases = Bases::default();
        bases.values.insert(Key::new("n"), Some(Value::new("5")));
        let mut coalescer = Coalescer::new(is_ordered, most_rows, &mut bases, &operators);
        for payload in &payloads {
            coalescer.push(&Record::decode(payload).unwrap()).unwrap();
        }
        let text = |change: &Change| match change {
            Change::Put(key, value) => String::from_utf8([&key[..], value].concat()).unwrap(),
            _ => "!".into(),
        };
        let chunks = coalescer.finish().into_iter();
        chunks
            .map(|chunk| chunk.iter().map(text).collect())
            .collect()
    }

    #[test]
    fn a_last_value_stands_at_its_first_write_and_stops_at_a_command() {
        let sessions = ["+n", "a", "+n", "!", "+n"];
        assert_eq!(chunks(&sessions, false, 9), ["n7a1", "!", "n8"]);
        assert_eq!(chunks(&sessions, true, 9), ["n6a1", "n7", "!", "n8"]);
    }

    #[test]
    fn no_chunk_is_larger_than_the_store_can_take_in_time() {
        assert_eq!(
            chunks(&["a b c", "! ! !"], false, 2),
            ["a1b1", "c1", "!!", "!"]
        );
    }
}
