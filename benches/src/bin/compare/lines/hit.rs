//! Hits, against the volatile cache that Holdback is built on.

use std::hint::black_box;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, ensure};
use holdback::Medium;
use holdback_benches::drive::{DRAIN_TIMEOUT, close};
use holdback_cli::workload::{Mix, RecordKey, Ycsb};
use holdback_stores::MemoryStore;

use crate::allocations;
use crate::bench::{Bench, MIB};
use crate::report::{Comparison, Target};
use crate::writer::{VALUE_BYTES, Writer, check};

pub fn measure(bench: &Bench) -> Result<Vec<Comparison>> {
    let (site, records) = (bench.site(Medium::Emulated)?, bench.count(100_000));
    let cache = site.builder().memory(256 * MIB).open(MemoryStore::new())?;
    let peer = quick_cache::sync::Cache::<Box<[u8]>, Arc<[u8]>>::new(2 * records as usize);
    let mut writers = [Writer::new(records)];
    for record in 0..records {
        let (key, value) = writers[0].next_for(record);
        cache.put(key, value)?;
    }
    cache.checkpoint(DRAIN_TIMEOUT)?;
    for key in (0..records).map(RecordKey::new) {
        let value = cache.get(key)?.as_deref().unwrap_or_default().into();
        peer.insert(key.as_ref().into(), value);
    }
    let reads = Ycsb::new(Mix::C, records.try_into()?, 1).take(bench.count(5_000_000) as usize);
    let keys: Vec<_> = reads.map(|read| RecordKey::new(read.record)).collect();

    let misses = cache.stats().misses;
    let mut ours = || hits(&keys, |key| cache.get(key).ok().flatten());
    let mut theirs = || hits(&keys, |key| peer.get(key));
    let samples = bench.alternate(5, [&mut ours, &mut theirs])?;
    ensure!(cache.stats().misses == misses, "some reads were misses");
    check(&writers, |keys| Ok(cache.get_many(keys)?))?;
    close(&cache)?;
    let labels = ["Holdback, with no allocation", "quick_cache"];
    Ok(vec![Comparison::new(
        "hits/s",
        Target::AtLeast(0.7),
        labels,
        samples,
    )])
}

fn hits<V: AsRef<[u8]>>(keys: &[RecordKey], get: impl Fn(&[u8]) -> Option<V>) -> Result<f64> {
    let (allocated, started) = (allocations::count(), Instant::now());
    let values = keys.iter().filter_map(|key| black_box(get(key.as_ref())));
    let bytes: usize = values.map(|value| value.as_ref().len()).sum();
    let (elapsed, allocated) = (started.elapsed(), allocations::count() - allocated);
    ensure!(
        bytes == keys.len() * VALUE_BYTES,
        "some reads found nothing"
    );
    ensure!(allocated == 0, "the hits allocated {allocated} times");
    Ok(keys.len() as f64 / elapsed.as_secs_f64())
}
