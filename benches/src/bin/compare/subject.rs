//! Holdback as the lines measure it: a cache, with its store at hand for checking.

use std::sync::Arc;

use anyhow::Result;
use holdback::{Builder, Cache, Store};
use holdback_benches::array_store::ArrayStore;
use holdback_benches::drive::{DRAIN_TIMEOUT, close};

use crate::bench::{MIB, Site};
use crate::peers::Table;
use crate::writer::{Writer, check_store};

/// Holds 100,000 values of 1,000 bytes with room to spare, as the peers' memory does.
pub const MEMORY_BYTES: u64 = 256 * MIB;

pub struct Subject {
    pub cache: Cache,
    pub store: Arc<dyn Store>,
    _site: Site,
}

impl Subject {
    /// Apart from its memory and what `configure` sets, it has the default options.
    pub fn open(
        site: Site,
        store: impl Store,
        configure: impl FnOnce(Builder) -> Builder,
    ) -> Result<Self> {
        let store: Arc<dyn Store> = Arc::new(store);
        let cache = configure(site.builder().memory(MEMORY_BYTES)).open(store.clone())?;
        Ok(Self {
            cache,
            store,
            _site: site,
        })
    }

    pub fn over_array(site: Site, records: u32, value_bytes: usize) -> Result<Self> {
        Self::open(site, ArrayStore::new(records, value_bytes), |same| same)
    }

    /// Closes the cache, and checks that the store has what the writers wrote.
    pub fn check(&self, writers: &[Writer]) -> Result<()> {
        close(&self.cache)?;
        check_store(writers, &*self.store)
    }
}

impl Table for Subject {
    #[inline]
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.cache.put(key, value)?)
    }

    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.store.load(key)?.map(|value| value.to_vec()))
    }

    fn drain(&self) -> Result<()> {
        Ok(self.cache.checkpoint(DRAIN_TIMEOUT)?)
    }
}
