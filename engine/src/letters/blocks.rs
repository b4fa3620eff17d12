//! Which sessions must wait behind one that is held back.

use std::collections::{HashMap, HashSet};

use crate::merge::Operators;
use crate::record::{Item, Record};
use crate::{Key, Sequence};

pub(super) fn is_of_one_key(record: &Record<'_>) -> bool {
    let mut keys = record.keys();
    let first = keys.next();
    !record.has_commands() && keys.all(|key| Some(key) == first)
}

/// Whether a later clear would take only a part of what it does.
pub(super) fn blocks_clears(record: &Record<'_>, operators: &Operators) -> bool {
    let has = |row| record.keys().any(|key| operators.is_row(key) == row);
    record.has_commands() || (has(true) && has(false))
}

/// The held session that `record` must wait behind. A clear waits behind those that [`blocks_clears`], and a put or a delete
/// behind any session of its key that has other changes. Anything else waits behind all on its key, but
/// for a mapping whose session also puts or deletes that key, or gives the store nothing.
pub(super) fn blocker(
    record: &Record<'_>,
    before_clears: impl Fn() -> Option<Sequence>,
    on_key: impl Fn(&[u8], bool) -> Option<Sequence>,
) -> Option<Sequence> {
    let (mut overwritten, mut mapped) = (HashSet::new(), Vec::new());
    let of_changes = record.items().find_map(|item| match item {
        Item::Clear => before_clears(),
        Item::Whole(key, _) => on_key(key, false).and_then(|_| {
            overwritten.insert(key);
            on_key(key, true)
        }),
        Item::Mapping(key, _) => {
            mapped.extend(on_key(key, false).map(|held| (key, held)));
            None
        }
        item => on_key(item.key().filter(|key| !overwritten.contains(key))?, false),
    });
    of_changes.or_else(|| {
        let (_, held) = mapped.iter().find(|(key, _)| !overwritten.contains(key))?;
        record.items().any(Item::is_change).then_some(*held)
    })
}

/// Sessions that are about to become letters, in the course of one pass over the log.
#[derive(Default)]
pub(crate) struct Blocks {
    /// For each key, its first session, and its first that has other changes.
    keys: HashMap<Key, (Sequence, Option<Sequence>)>,
    before_clears: Option<Sequence>,
}

impl Blocks {
    pub fn add(&mut self, sequence: Sequence, record: &Record<'_>, operators: &Operators) {
        let tied = (!is_of_one_key(record)).then_some(sequence);
        for key in record.keys() {
            let (_, first_tied) = self.keys.entry(Key::new(key)).or_insert((sequence, None));
            *first_tied = first_tied.or(tied);
        }
        self.before_clears = self
            .before_clears
            .or(blocks_clears(record, operators).then_some(sequence));
    }

    pub fn has(&self, key: &[u8]) -> bool {
        self.keys.contains_key(key)
    }

    /// The session that a later `record` must wait behind.
    pub fn blocker(&self, record: &Record<'_>) -> Option<Sequence> {
        blocker(
            record,
            || self.before_clears,
            |key, spares_lone| {
                let (first, tied) = *self.keys.get(key)?;
                if spares_lone { tied } else { Some(first) }
            },
        )
    }
}
