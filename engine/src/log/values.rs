//! Reads one key's value from a record, without reading a large session again for each of its keys.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Log, Place};
use crate::record::{Item, Record, ValueRef};
use crate::{Result, Sequence, Value};

/// A smaller record is about as quick to read whole.
const LARGE_BYTES: u32 = 16 << 10;
/// Past this, the oldest directories go. They take 16 bytes an item.
const MOST_ITEMS: usize = 1 << 20;

/// Where a put, a delete or a base lies in its record. Moving the record does not change that.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Listing {
    key_hash: u32,
    offset: u32,
    len: u32,
    checksum: u32,
}

/// For each large session that has been read, its listings in order.
#[derive(Default)]
pub(super) struct Directories {
    by_record: BTreeMap<Sequence, Arc<[Listing]>>,
    items: usize,
}

impl Directories {
    fn insert(&mut self, sequence: Sequence, record: &Record<'_>) {
        let list = |(offset, bytes, item): (usize, &[u8], Item<'_>)| {
            Some(Listing {
                key_hash: crc32fast::hash(item.value()?.0),
                offset: offset as u32,
                len: bytes.len() as u32,
                checksum: crc32fast::hash(bytes),
            })
        };
        let mut listings: Vec<_> = record.located_items().filter_map(list).collect();
        listings.sort_unstable();
        self.forget_while(|own, _| own.items + listings.len() > MOST_ITEMS);
        self.items += listings.len();
        let twin = self.by_record.insert(sequence, listings.into());
        self.items -= twin.map_or(0, |twin| twin.len());
    }

    pub fn forget_while(&mut self, goes: impl Fn(&Self, Sequence) -> bool) {
        while (self.by_record.keys().next()).is_some_and(|oldest| goes(self, *oldest)) {
            self.items -= self.by_record.pop_first().map_or(0, |(_, it)| it.len());
        }
    }
}

impl Log {
    /// What the last put or delete of `key` in a record leaves, or else its base for `key`.
    pub fn value_of(&self, place: Place, key: &[u8]) -> Result<Option<Value>> {
        let is_large = place.len >= LARGE_BYTES && (place.is_session || place.is_letter());
        let find = || (self.directories.lock().by_record.get(&place.sequence)).cloned();
        let directory = is_large.then(find).flatten();
        if let Some(value) = (directory.as_ref()).and_then(|it| self.read_listed(place, key, it)) {
            return Ok(value);
        }
        let read = |payload: &[u8]| {
            let record = Record::decode(payload)?;
            if is_large && directory.is_none() {
                self.directories.lock().insert(place.sequence, &record);
            }
            record.value_of(key)
        };
        self.read(place, read).flatten()
    }

    /// Gives `None` if anything is amiss. Reading the whole record then tells what.
    fn read_listed(&self, place: Place, key: &[u8], listings: &[Listing]) -> Option<Option<Value>> {
        let key_hash = crc32fast::hash(key);
        let end = listings.partition_point(|it| it.key_hash <= key_hash);
        let last_first = listings[..end].iter().rev();
        for listing in last_first.take_while(|it| it.key_hash == key_hash) {
            let range = listing.offset as usize..(listing.offset + listing.len) as usize;
            let bytes = self.journal.read_unchecked(place.address, range).ok()?;
            if crc32fast::hash(&bytes) != listing.checksum {
                return None;
            }
            match Item::decode(&bytes)?.value()? {
                (found, value) if found == key => return Some(value.map(ValueRef::to_value)),
                _ => {}
            }
        }
        None
    }
}
