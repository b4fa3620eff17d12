//! Durable puts. The store is in memory, so that the journal and the checkpointer are measured.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::time::Duration;

use anyhow::Result;
use fjall::{KeyspaceCreateOptions, PersistMode};
use holdback::{Cache, Medium};
use holdback_benches::drive::{close, run_for};
use holdback_stores::MemoryStore;

use crate::bench::{Bench, MIB};
use crate::report::{Comparison, Target};
use crate::writer::{Writer, check, check_store};

const RECORDS: u32 = 100_000;
const SECTOR_BYTES: usize = 4096;

/// Runs `work` on a new cache, and then checks that its store has what the writers wrote.
fn with_cache(
    bench: &Bench,
    medium: Medium,
    threads: usize,
    work: impl FnOnce(&Cache, &mut [Writer]) -> Result<f64>,
) -> Result<f64> {
    let (site, store) = (bench.site(medium)?, MemoryStore::new());
    let cache = site.builder().open(store.clone())?;
    let mut writers: Vec<_> = (0..threads).map(|_| Writer::new(RECORDS)).collect();
    let figure = work(&cache, &mut writers)?;
    close(&cache)?;
    check_store(&writers, &store)?;
    Ok(figure)
}

fn puts(bench: &Bench, medium: Medium, threads: usize, duration: Duration) -> Result<f64> {
    with_cache(bench, medium, threads, |cache, writers| {
        Ok(run_for(duration, writers, |writer| writer.put(cache))?.rate())
    })
}

pub fn on_pmem(bench: &Bench) -> Result<Vec<Comparison>> {
    let duration = bench.seconds(2);
    let mut ours = || puts(bench, Medium::Emulated, 1, duration);
    let samples = bench.alternate(5, [&mut ours, &mut || fjall_puts(bench, duration)])?;
    let labels = ["Holdback", "fjall, synced, on the same tmpfs"];
    Ok(vec![Comparison::new(
        "puts/s",
        Target::AtLeast(4.0),
        labels,
        samples,
    )])
}

fn fjall_puts(bench: &Bench, duration: Duration) -> Result<f64> {
    let site = bench.site(Medium::Emulated)?;
    let database = fjall::Database::builder(site.folder.path()).open()?;
    let table = database.keyspace("records", KeyspaceCreateOptions::default)?;
    let mut writers = [Writer::new(RECORDS)];
    let tally = run_for(duration, &mut writers, |writer| {
        let (key, value) = writer.next();
        table.insert(key.as_ref(), value)?;
        Ok(database.persist(PersistMode::SyncData)?)
    })?;
    check(&writers, |keys| {
        keys.iter().map(|key| Ok(table.get(key)?)).collect()
    })?;
    Ok(tally.rate())
}

pub fn on_ssd(bench: &Bench) -> Result<Vec<Comparison>> {
    let duration = bench.seconds(2);
    let mut ours = || puts(bench, Medium::Ssd, 1, duration);
    let samples = bench.alternate(5, [&mut ours, &mut || overwrites(bench, duration)])?;
    let labels = ["Holdback", "bare direct overwrite of 4 KiB and sync"];
    Ok(vec![Comparison::new(
        "writes/s",
        Target::AtLeast(0.85),
        labels,
        samples,
    )])
}

/// Overwrites one sector after another of a file that already holds real zeros.
fn overwrites(bench: &Bench, duration: Duration) -> Result<f64> {
    #[repr(align(4096))]
    struct Sector([u8; SECTOR_BYTES]);

    const FILE_BYTES: u64 = 256 * MIB;
    let site = bench.site(Medium::Ssd)?;
    let (file, zeros) = (File::create(site.journal())?, vec![0; MIB as usize]);
    (0..FILE_BYTES / MIB).try_for_each(|index| file.write_all_at(&zeros, index * MIB))?;
    file.sync_all()?;
    super::recovery::evict(&file)?;
    let flags = rustix::fs::OFlags::DIRECT;
    let file = File::options()
        .write(true)
        .custom_flags(flags.bits() as i32)
        .open(site.journal())?;
    let mut sector = Sector([0; SECTOR_BYTES]);
    fastrand::fill(&mut sector.0);
    let tally = run_for(duration, &mut [0], |offset| {
        *offset = (*offset + SECTOR_BYTES as u64) % FILE_BYTES;
        file.write_all_at(&sector.0, *offset)?;
        Ok(file.sync_data()?)
    })?;
    Ok(tally.rate())
}

pub fn from_many_writers(bench: &Bench) -> Result<Vec<Comparison>> {
    let from = |threads| puts(bench, Medium::Ssd, threads, bench.seconds(2));
    let samples = bench.alternate(5, [&mut || from(64), &mut || from(1)])?;
    let labels = ["64 writers", "1 writer"];
    Ok(vec![Comparison::new(
        "puts/s",
        Target::AtLeast(5.0),
        labels,
        samples,
    )])
}

pub fn in_sessions(bench: &Bench) -> Result<Vec<Comparison>> {
    let commits = bench.count(200);
    let syncs = |commit: fn(&Cache, &mut Writer) -> Result<()>| {
        with_cache(bench, Medium::Ssd, 1, |cache, writers| {
            let before = cache.stats().syncs;
            (0..commits).try_for_each(|_| commit(cache, &mut writers[0]))?;
            Ok((cache.stats().syncs - before) as f64 / f64::from(commits))
        })
    };
    let session = |cache: &Cache, writer: &mut Writer| {
        let mut session = cache.begin();
        for _ in 0..10 {
            let (key, value) = writer.next();
            session.put(key, value)?;
        }
        Ok(session.commit()?)
    };
    let mut single = || syncs(|cache, writer| writer.put(cache));
    let samples = bench.alternate(3, [&mut || syncs(session), &mut single])?;
    let labels = ["a session of ten puts", "one put"];
    Ok(vec![Comparison::new(
        "syncs",
        Target::AtMost(1.0),
        labels,
        samples,
    )])
}
