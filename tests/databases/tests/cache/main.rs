//! A cache on real databases, used through its public interface.

mod failover;
#[cfg(feature = "services")]
mod fixtures;
mod foreign_keys;
#[cfg(feature = "services")]
mod long_outage;
#[cfg(feature = "services")]
mod lost_replies;
mod metered;
mod patterns;
#[cfg(feature = "services")]
mod poolers;
mod rejections;
mod rows;
mod sessions;
#[cfg(feature = "services")]
mod slow_rows;
mod space;

use std::path::Path;

use holdback::{Builder, Cache, Durability, Result, Write};
use holdback_test_databases::wait_until;

const JOURNAL_BYTES: u64 = 8 << 20;

/// A cache with the smallest journal, in `folder`.
fn builder(folder: &Path) -> Builder {
    Cache::builder(folder.join("journal")).journal_size(JOURNAL_BYTES)
}

/// A put that does not wait for a sync, for a test that makes many.
fn put_quickly(cache: &Cache, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
    let put = Write::put(key, value).durability(Durability::Deferred);
    cache.write(put).map(drop)
}

/// Rewrites one key with a journal's worth of `value`, which only compaction has room for.
fn rewrite_until_compacted(cache: &Cache, key: &str, value: &str) {
    for _ in 0..=JOURNAL_BYTES as usize / value.len() {
        put_quickly(cache, key, value).unwrap();
    }
    wait_until("it has compacted", || cache.stats().compactions > 0);
}
