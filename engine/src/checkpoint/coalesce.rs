//! Turns records into the chunks that a store applies.
//!
//! A key's last value takes the place of its first write, so that a row still comes before the rows
//! that were written to refer to it. Nothing coalesces across a command.

use std::collections::HashMap;
use std::sync::Arc;

use indexmap::IndexMap;

use crate::merge::Operators;
use crate::record::{Item, Record, ValueRef, params};
use crate::store::Change;
use crate::{Error, Key, Result, Sql, StoreError, Value};

/// The values, as the batch has left them so far, of the keys that it merges into.
pub(super) type Bases = HashMap<Key, Option<Value>>;

enum Last<'a> {
    Written(Option<ValueRef<'a>>),
    Merged(Value),
}

pub(super) struct Coalescer<'a, 'b> {
    is_ordered: bool,
    merges: Option<(&'b mut Bases, &'b Operators)>,
    chunks: Vec<Vec<Change>>,
    /// At most one of these two is not empty.
    keyed: IndexMap<&'a [u8], Last<'a>, foldhash::fast::RandomState>,
    commands: Vec<Change>,
    /// The results of merges in `chunks`, which can be far larger than their records.
    merged_bytes: usize,
}

/// The chunks of one session that has no merges.
pub(crate) fn lone_chunks(record: &Record<'_>) -> Result<Vec<Vec<Change>>> {
    let mut coalescer = Coalescer::new(true, None);
    coalescer.push(record)?;
    Ok(coalescer.finish())
}

impl<'a, 'b> Coalescer<'a, 'b> {
    pub fn new(is_ordered: bool, merges: Option<(&'b mut Bases, &'b Operators)>) -> Self {
        Self {
            is_ordered,
            merges,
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
                    if let Some(base) = self
                        .merges
                        .as_mut()
                        .and_then(|(bases, _)| bases.get_mut(key))
                    {
                        *base = value.map(ValueRef::to_value);
                    }
                    self.set(key, Last::Written(value));
                }
                Item::Merge(key, merge) => {
                    let (bases, operators) = self.merges.as_mut().ok_or_else(unreadable)?;
                    let base = bases.get_mut(key).ok_or_else(unreadable)?;
                    let merged =
                        operators.apply(&merge.to_merge(), base.as_ref(), record.header.time);
                    let merged = base
                        .insert(merged.map_err(|error| Error::Store(StoreError::rejected(error)))?)
                        .clone();
                    self.set(key, Last::Merged(merged));
                }
                Item::Clear => {
                    self.merges
                        .iter_mut()
                        .flat_map(|(bases, _)| bases.values_mut())
                        .for_each(|base| *base = None);
                    if !self.is_ordered {
                        self.keyed.clear();
                    }
                    self.end_keyed();
                    self.end_commands();
                    self.chunks.push(vec![Change::Clear]);
                }
                Item::Statement(text) => statements.push(text.into()),
                Item::Sql { statement, params } => {
                    let statement = statements
                        .get(statement as usize)
                        .cloned()
                        .ok_or_else(unreadable)?;
                    self.command(Change::Sql(Sql {
                        statement,
                        params: params::decode(params).ok_or_else(unreadable)?,
                    }));
                }
                Item::Command(bytes) => self.command(Change::Command(bytes.into())),
                Item::Mapping(..) | Item::After(..) | Item::Attempt(_) | Item::Reason(_) => {}
            }
        }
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
        if !self.keyed.is_empty() {
            let changes = self.keyed.drain(..).map(|(key, last)| match last {
                Last::Written(Some(value)) => Change::Put(Key::new(key), value.to_value()),
                Last::Written(None) => Change::Delete(Key::new(key)),
                Last::Merged(value) => {
                    self.merged_bytes += value.len();
                    Change::Put(Key::new(key), value)
                }
            });
            self.chunks.push(changes.collect());
        }
    }

    #[inline]
    fn end_commands(&mut self) {
        if !self.commands.is_empty() {
            self.chunks.push(std::mem::take(&mut self.commands));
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
