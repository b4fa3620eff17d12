//! Recovery, against reading as many bytes of the same file. Equal rates at both sizes mean linear time.

use std::fs::File;
use std::io::Read;
use std::time::Instant;

use anyhow::{Result, ensure};
use holdback::Medium;
use holdback_benches::array_store::ArrayStore;
use holdback_benches::drive::close;

use crate::bench::{Bench, MIB, medium_name, record_bytes};
use crate::contest::{Contest, Turn, Turns};
use crate::peers::floor::evict;
use crate::results::{Case, Target};
use crate::switched::Switched;
use crate::writer::{Writer, check_store};

const LABELS: [&str; 2] = ["Holdback", "a sequential read"];

pub fn measure(bench: &Bench) -> Result<Vec<Case>> {
    let mut cases = Vec::new();
    for medium in [Medium::Ssd, Medium::Emulated] {
        for mebibytes in [100, 1024].map(|full| u64::from(bench.count(full))) {
            let name = format!("{mebibytes} MiB, {}", medium_name(medium));
            if LABELS
                .iter()
                .any(|side| bench.settings.selects(&name, side))
            {
                cases.push(compare(bench, name, medium, mebibytes * MIB)?);
            }
        }
    }
    Ok(cases)
}

fn compare(bench: &Bench, name: String, medium: Medium, backlog_bytes: u64) -> Result<Case> {
    let value_bytes = bench.value_bytes();
    let records = (backlog_bytes / record_bytes(value_bytes)) as u32;
    let (mut site, store) = (
        bench.site(medium)?,
        Switched::new(ArrayStore::new(records, value_bytes)),
    );
    // Room enough that nothing is compacted.
    site.journal_bytes = backlog_bytes * 5 / 2;
    let open = || site.builder().open(store.clone());
    let (mut writer, cache) = (Writer::new(records, value_bytes), open()?);
    store.set_down(true);
    writer.fill(&cache)?;
    let bytes = cache.stats().journal_used_bytes;
    drop(cache);

    let rate =
        |started: Instant| Turn::of(bytes as f64 / MIB as f64 / started.elapsed().as_secs_f64());
    let recover = || {
        evict(&File::open(site.journal())?)?;
        let started = Instant::now();
        let cache = open()?;
        let (rate, pending) = (rate(started), cache.stats().pending_writes);
        ensure!(
            pending == u64::from(records),
            "{pending} of {records} writes were recovered"
        );
        Ok(rate)
    };
    let read = || {
        let (mut file, mut buffer) = (File::open(site.journal())?, vec![0; MIB as usize]);
        evict(&file)?;
        let started = Instant::now();
        (0..bytes.div_ceil(MIB)).try_for_each(|_| file.read_exact(&mut buffer))?;
        Ok(rate(started))
    };
    let mut contest = Contest::new(bench, name, "MiB/s");
    let ours = contest.ours(LABELS[0], || Ok(Turns(recover)))?;
    let floor = contest.theirs(LABELS[1], || Ok(Turns(read)))?;
    contest.ratio(ours, floor, Target::AtLeast(0.6));
    let case = contest.run(5)?;

    store.set_down(false);
    close(&open()?)?;
    check_store(&[writer], &store).map(|()| case)
}
