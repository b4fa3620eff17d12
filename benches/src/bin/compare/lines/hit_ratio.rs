//! Hit ratios on recorded traces. Every side starts empty with room for the same number of entries, a
//! miss or a write caches its key, and only reads are counted.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use holdback::Medium;
use holdback_benches::array_store::ArrayStore;
use holdback_cli::display::number;
use holdback_cli::workload::trace::Trace;
use holdback_cli::workload::{Kind, RecordKey, lru_hit_ratio};

use crate::bench::Bench;
use crate::contest::{Contest, Turn, Turns};
use crate::peers::{Table, volatile};
use crate::results::{Case, Target};
use crate::subject::Subject;
use crate::writer::Writer;

/// Capacities, in percent of a trace's distinct keys.
const SHARES: [u32; 3] = [1, 10, 30];
const MIN_ENTRIES: u32 = 128;
const VALUE_BYTES: usize = 1000;
/// A longer trace gets one round, and varies little.
const SHORT_OPERATIONS: usize = 500_000;
const QUICK_OPERATIONS: usize = 20_000;

pub fn measure(bench: &Bench) -> Result<Vec<Case>> {
    let folder = bench.settings.traces.as_deref();
    let folder =
        folder.context("hit-ratio needs --traces DIR; benches/README.md says which traces")?;
    let mut cases = Vec::new();
    for (name, path) in traces_in(folder)? {
        let mut trace = Trace::read(&path)?;
        if bench.settings.quick {
            trace.operations.truncate(QUICK_OPERATIONS);
            let records = trace.operations.iter().map(|one| one.record + 1);
            trace.records = records.max().unwrap_or(1);
        }
        let has_reads = trace.operations.iter().any(|one| one.kind != Kind::Write);
        ensure!(has_reads, "the trace {} has no reads", path.display());
        let mut capacities = SHARES
            .map(|share| (trace.records / 100 * share).max(MIN_ENTRIES))
            .to_vec();
        capacities.dedup();
        for entries in capacities {
            cases.push(compare(bench, &name, &trace, entries)?);
        }
    }
    Ok(cases)
}

/// Names and paths, in order.
fn traces_in(folder: &Path) -> Result<Vec<(String, PathBuf)>> {
    let failure = || format!("cannot read the folder of traces {}", folder.display());
    let mut traces = Vec::new();
    for entry in std::fs::read_dir(folder).with_context(failure)? {
        let entry = entry.with_context(failure)?;
        let file = entry.file_name().to_string_lossy().into_owned();
        let lower = file.to_ascii_lowercase();
        let plain = lower.trim_end_matches(".xz").trim_end_matches(".zst");
        if let Some((name, "trace" | "lis" | "csv")) = plain.rsplit_once('.') {
            traces.push((file[..name.len()].into(), entry.path()));
        }
    }
    let folder = folder.display();
    ensure!(
        !traces.is_empty(),
        "{folder} holds no .trace, .lis or .csv file"
    );
    traces.sort();
    Ok(traces)
}

fn compare(bench: &Bench, name: &str, trace: &Trace, entries: u32) -> Result<Case> {
    let name = format!("{name}, {} entries", number(entries.into()));
    let mut contest = Contest::new(bench, name, "% of reads");
    let ours = contest.ours("Holdback", || {
        Ok(Turns(move || holdback(bench, trace, entries)))
    })?;
    let quick = move || replay(trace, &volatile::quick_cache(entries));
    let quick = contest.theirs("quick_cache", || Ok(Turns(quick)))?;
    let moka = move || replay(trace, &volatile::moka(entries));
    let moka = contest.theirs("moka", || Ok(Turns(moka)))?;
    let lru = move || {
        let ratio = lru_hit_ratio(&trace.operations, entries as usize);
        Ok(Turn::of(ratio.context("there are no reads")? * 100.0))
    };
    let lru = contest.theirs("LRU", || Ok(Turns(lru)))?;
    contest.ratio(ours, lru, Target::Points(0.0));
    contest.ratio_to_best(ours, &[quick, moka], Target::Points(-1.0));
    let is_short = trace.operations.len() < SHORT_OPERATIONS;
    contest.run(if is_short { 5 } else { 1 })
}

fn percentage(hits: u64, reads: u64) -> Turn {
    Turn::of(hits as f64 * 100.0 / reads as f64)
}

fn replay(trace: &Trace, cache: &impl Table) -> Result<Turn> {
    let (mut hits, mut reads) = (0, 0);
    for operation in &trace.operations {
        let (key, is_read) = (
            RecordKey::new(operation.record),
            operation.kind == Kind::Read,
        );
        reads += u64::from(is_read);
        if is_read && cache.get(key.as_ref())?.is_some() {
            hits += 1;
        } else {
            cache.put(key.as_ref(), &[])?;
        }
    }
    Ok(percentage(hits, reads))
}

fn holdback(bench: &Bench, trace: &Trace, entries: u32) -> Result<Turn> {
    let store = ArrayStore::new(trace.records, VALUE_BYTES);
    let mut writer = Writer::new(trace.records, VALUE_BYTES);
    writer.load(&store)?;
    let memory = u64::from(entries) * entry_bytes(bench)?;
    let subject = Subject::open(bench.site(Medium::Emulated)?, store, |cache| {
        cache.memory(memory)
    })?;
    let (cache, mut expected) = (&subject.cache, Vec::new());
    for operation in &trace.operations {
        if operation.kind == Kind::Read {
            expected.clear();
            writer.recall(operation.record, &mut expected);
            let value = cache.get(RecordKey::new(operation.record))?;
            ensure!(value.as_deref() == Some(&expected), "a read is wrong");
        } else {
            let (key, value) = writer.next_for(operation.record);
            cache.put(key, value)?;
        }
    }
    let stats = cache.stats();
    let held = stats.cached_entries;
    ensure!(
        held <= entries.into(),
        "it holds {held} entries, not {entries}"
    );
    subject.check(&[writer])?;
    Ok(percentage(stats.hits, stats.hits + stats.misses))
}

/// What one entry counts for against a cache's memory.
fn entry_bytes(bench: &Bench) -> Result<u64> {
    let mut site = bench.site(Medium::Emulated)?;
    site.journal_bytes = holdback::limits::MIN_JOURNAL_BYTES;
    let subject = Subject::over_array(site, 1, VALUE_BYTES)?;
    Writer::new(1, VALUE_BYTES).put(&subject.cache)?;
    Ok(subject.cache.stats().cached_bytes)
}
