//! The volatile caches. They get Holdback's key type, which needs no allocation, its shared values and
//! its hash function, so that only the caches differ.

use std::sync::Arc;

use anyhow::Result;
use holdback::Key;

use super::Table;

pub type QuickCache = quick_cache::sync::Cache<
    Key,
    Arc<[u8]>,
    quick_cache::UnitWeighter,
    foldhash::fast::RandomState,
>;
pub type Moka = moka::sync::Cache<Key, Arc<[u8]>, foldhash::fast::RandomState>;

pub fn quick_cache(entries: u32) -> QuickCache {
    let (weighter, hasher, lifecycle) = Default::default();
    QuickCache::with(
        entries as usize,
        entries.into(),
        weighter,
        hasher,
        lifecycle,
    )
}

pub fn moka(entries: u32) -> Moka {
    let builder = moka::sync::Cache::builder().max_capacity(entries.into());
    builder.build_with_hasher(Default::default())
}

impl Table for QuickCache {
    #[inline]
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.insert(Key::new(key), value.into());
        Ok(())
    }

    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(Self::get(self, key).map(|value| value.to_vec()))
    }
}

impl Table for Moka {
    /// Evicts at once. Left to itself, moka holds more than its capacity for a while.
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.insert(Key::new(key), value.into());
        self.run_pending_tasks();
        Ok(())
    }

    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(Self::get(self, key).map(|value| value.to_vec()))
    }
}
