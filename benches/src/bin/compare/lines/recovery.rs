//! Recovery, against reading as many bytes of the same file. Equal rates at both sizes mean linear time.

use std::fs::File;
use std::io::Read;
use std::time::Instant;

use anyhow::{Result, ensure};
use holdback::Medium;
use holdback_benches::drive::close;
use holdback_stores::MemoryStore;

use crate::bench::{Bench, MIB};
use crate::report::{Comparison, Target};
use crate::writer::{VALUE_BYTES, Writer, check_store};

pub fn measure(bench: &Bench) -> Result<Vec<Comparison>> {
    let mut comparisons = Vec::new();
    for (medium, name) in [
        (Medium::Ssd, "the SSD"),
        (Medium::Emulated, "emulated pmem"),
    ] {
        for mebibytes in [100, 1024].map(|full| u64::from(bench.count(full))) {
            let label = format!("recovery of {mebibytes} MiB on {name}");
            comparisons.push(compare(bench, medium, mebibytes * MIB, &label)?);
        }
    }
    Ok(comparisons)
}

fn compare(bench: &Bench, medium: Medium, backlog_bytes: u64, label: &str) -> Result<Comparison> {
    let (site, store) = (bench.site(medium)?, MemoryStore::new());
    // Room enough that nothing is compacted.
    let open = || {
        site.builder()
            .journal_size(backlog_bytes * 5 / 2)
            .open(store.clone())
    };
    let records = backlog_bytes / VALUE_BYTES as u64;
    let mut writers = [Writer::new(records as u32)];
    let cache = open()?;
    store.set_down(true);
    writers[0].fill(&cache)?;
    let bytes = cache.stats().journal_used_bytes;
    drop(cache);

    let rate = |started: Instant| bytes as f64 / MIB as f64 / started.elapsed().as_secs_f64();
    let mut recover = || {
        evict(&File::open(site.journal())?)?;
        let started = Instant::now();
        let cache = open()?;
        let (rate, pending) = (rate(started), cache.stats().pending_writes);
        ensure!(
            pending == records,
            "{pending} of {records} writes were recovered"
        );
        Ok(rate)
    };
    let mut read = || {
        let (mut file, mut buffer) = (File::open(site.journal())?, vec![0; MIB as usize]);
        evict(&file)?;
        let started = Instant::now();
        (0..bytes.div_ceil(MIB)).try_for_each(|_| file.read_exact(&mut buffer))?;
        Ok(rate(started))
    };
    let samples = bench.alternate(3, [&mut recover, &mut read])?;

    store.set_down(false);
    close(&open()?)?;
    check_store(&writers, &store)?;
    let labels = [label, "plain sequential read"];
    Ok(Comparison::new(
        "MiB/s",
        Target::AtLeast(0.5),
        labels,
        samples,
    ))
}

/// Drops a synced file from the page cache, unless it lives there.
pub(super) fn evict(file: &File) -> Result<()> {
    Ok(rustix::fs::fadvise(
        file,
        0,
        None,
        rustix::fs::Advice::DontNeed,
    )?)
}
