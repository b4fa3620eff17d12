//! A plain LRU simulation, to compare a cache's hit ratio with.

use lru::LruCache;

use super::{Kind, Operation};

/// The share of reads that an LRU cache of `entries` would hit, or `None` if there are no reads.
/// It starts empty, and a write caches its record as a read does.
pub fn lru_hit_ratio(operations: &[Operation], entries: usize) -> Option<f64> {
    let mut cache = LruCache::unbounded();
    let (mut reads, mut hits) = (0u64, 0u64);
    for operation in operations {
        let was_cached = cache.put(operation.record, ()).is_some();
        if cache.len() > entries {
            cache.pop_lru();
        }
        if operation.kind != Kind::Write {
            reads += 1;
            hits += u64::from(was_cached);
        }
    }
    (reads > 0).then(|| hits as f64 / reads as f64)
}
