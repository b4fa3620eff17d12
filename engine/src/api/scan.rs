//! Lists keys as reads would see them, and preloads them.

use std::collections::HashSet;
use std::fmt;

use super::cache::Cache;
use super::host::Watch;
use crate::error::check_key;
use crate::path::Engine;
use crate::runtime::{Caller, block};
use crate::{Error, Key, Result, Value};

const PAGE_KEYS: usize = 256;
/// A page's values are held together, so it shrinks to about this much once they turn out large.
const PAGE_BYTES: usize = 4 << 20;

/// One key of a [`Scan`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Scanned {
    /// The key.
    pub key: Key,
    /// What a read of it gave.
    pub value: Value,
    /// Whether a write has overtaken that read.
    pub watch: Watch,
}

/// The iterator of [`Cache::scan`]. It ends after an error.
#[must_use = "a scan reads nothing until it is iterated"]
pub struct Scan<'a> {
    cache: &'a Cache,
    /// The keys that were pending at the start.
    pending: HashSet<Key>,
    /// Those that are listed and not read yet, last first.
    unread: Vec<Key>,
    stored: Option<StoredKeys>,
    page: std::vec::IntoIter<Scanned>,
    page_keys: usize,
    /// The first read that has failed. The other keys that are listed come before it.
    failure: Option<Error>,
}

struct StoredKeys {
    prefix: Vec<u8>,
    last: Option<Key>,
}

impl StoredKeys {
    fn new(prefix: &[u8]) -> Self {
        let (prefix, last) = (prefix.into(), None);
        Self { prefix, last }
    }

    fn next_page(&mut self, engine: &Engine) -> Result<Option<Vec<Key>>> {
        block(engine.await_store(engine.wait(Caller::Thread)))?;
        let scan =
            |store: &dyn crate::Store| store.scan(&self.prefix, self.last.as_deref(), PAGE_KEYS);
        let mut keys = engine.remote.call(scan).map_err(Error::Store)?;
        self.last = keys.last().cloned();
        keys.retain(|key| check_key(key).is_ok());
        Ok(self.last.is_some().then_some(keys))
    }
}

impl Scan<'_> {
    /// Says whether there may be more.
    fn turn_page(&mut self) -> Result<bool> {
        let engine = self.cache.engine();
        if self.unread.is_empty() {
            self.failure.take().map_or(Ok(()), Err)?;
            let page = self.stored.as_mut().map(|it| it.next_page(engine));
            let Some(keys) = page.transpose()?.flatten() else {
                return Ok(false);
            };
            let others = keys.into_iter().filter(|key| !self.pending.contains(key));
            self.unread = others.rev().collect();
        }
        let first = self.unread.len().saturating_sub(self.page_keys);
        let keys: Vec<_> = self.unread.drain(first..).rev().collect();
        let watch = |key: &Key| Watch::new(engine, key.clone());
        let watches: Vec<_> = keys.iter().map(watch).collect();
        let mut note = |error| _ = self.failure.get_or_insert(error);
        let values = engine.preload_each(&keys).into_iter();
        let values: Vec<_> = values
            .map(|it| it.map_err(&mut note).unwrap_or(None))
            .collect();
        let largest = values.iter().flatten().map(|value| value.len()).max();
        self.page_keys = (PAGE_BYTES / largest.unwrap_or(0).max(1)).clamp(1, PAGE_KEYS);
        let scanned = |((key, value), watch): ((_, Option<_>), _)| {
            value.map(|value| Scanned { key, value, watch })
        };
        let page = keys
            .into_iter()
            .zip(values)
            .zip(watches)
            .filter_map(scanned);
        self.page = page.collect::<Vec<_>>().into_iter();
        Ok(true)
    }
}

impl Iterator for Scan<'_> {
    type Item = Result<Scanned>;

    fn next(&mut self) -> Option<Result<Scanned>> {
        while self.page.len() == 0 {
            let turned = self.turn_page();
            if !matches!(turned, Ok(true)) {
                (self.unread, self.stored) = (Vec::new(), None);
                return turned.err().map(Err);
            }
        }
        self.page.next().map(Ok)
    }
}

impl fmt::Debug for Scan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").finish_non_exhaustive()
    }
}

impl Cache {
    /// Gives each key that starts with `prefix` and has a value, once, as a read would see it. Those with
    /// pending writes come first, and then the store's. A key that gets or loses its value meanwhile may
    /// be left out.
    ///
    /// An item is an error if a read fails, or if the store cannot [list its keys](crate::Store::scan).
    pub fn scan(&self, prefix: impl AsRef<[u8]>) -> Scan<'_> {
        let (prefix, mut pending) = (prefix.as_ref(), HashSet::new());
        // Before the store's, which has by then all that is not among these.
        for shard in self.engine().index.lock_each() {
            let keys: Vec<_> = (shard.written_keys().filter(|it| it.starts_with(prefix)))
                .cloned()
                .collect();
            drop(shard);
            pending.extend(keys);
        }
        let mut unread: Vec<_> = pending.iter().cloned().collect();
        unread.sort_unstable_by(|one: &Key, other| other[..].cmp(one));
        Scan {
            cache: self,
            pending,
            unread,
            stored: Some(StoredKeys::new(prefix)),
            page: Vec::new().into_iter(),
            page_keys: 16,
            failure: None,
        }
    }

    /// Loads keys into the cache, and counts those that have a value. It never overwrites a newer
    /// write, and adds to neither the hits nor the misses.
    ///
    /// # Errors
    /// As [`Cache::get`].
    pub fn preload(&self, keys: &[impl AsRef<[u8]>]) -> Result<usize> {
        keys.chunks(PAGE_KEYS).try_fold(0, |count, keys| {
            Ok(count + self.engine().preload(keys)?.iter().flatten().count())
        })
    }

    /// Preloads the store's keys that start with `prefix`, or all for an empty one, until it has
    /// loaded as much as the cache can hold.
    ///
    /// # Errors
    /// The store fails, or cannot [list its keys](crate::Store::scan).
    pub fn preload_prefix(&self, prefix: impl AsRef<[u8]>) -> Result<usize> {
        let (engine, mut room) = (self.engine(), self.stats().memory_bytes);
        let (mut stored, mut count) = (StoredKeys::new(prefix.as_ref()), 0);
        while room > 0
            && let Some(keys) = stored.next_page(engine)?
        {
            for (key, value) in keys.iter().zip(engine.preload(&keys)?) {
                count += usize::from(value.is_some());
                room = room.saturating_sub(crate::index::entry_bytes(key, value.as_ref()));
            }
        }
        Ok(count)
    }
}
