//! Finds the records of a long batch that later ones in it overwrite.
//!
//! A batch in memory coalesces only as far as memory reaches. When the store is what holds a queue
//! back, its batches are *deep* instead: they take in much of the backlog, are read from the journal
//! as they go, and leave these records out. A key's last value then stands at its last write.

use std::collections::HashMap;

use crate::record::{Item, Record};
use crate::{Key, Sequence};

#[derive(Default)]
pub(super) struct Overwrites {
    /// The records that are one put or delete, with nothing after them that depends on it.
    newest: HashMap<Key, Sequence, foldhash::fast::RandomState>,
    overwritten: Vec<Sequence>,
}

impl Overwrites {
    pub fn push(&mut self, sequence: Sequence, record: &Record<'_>) {
        let mut items = record.items();
        match (items.next(), items.next()) {
            (Some(Item::Whole(key, _)), None) => self
                .overwritten
                .extend(self.newest.insert(Key::new(key), sequence)),
            _ if self.newest.is_empty() => {}
            _ if record.has_commands() => self.newest = HashMap::default(),
            _ => {
                for key in record.keys() {
                    self.newest.remove(key);
                }
            }
        }
    }

    pub fn count(&self) -> usize {
        self.overwritten.len()
    }

    pub fn into_sorted(mut self) -> Vec<Sequence> {
        self.overwritten.sort_unstable();
        self.overwritten
    }
}
