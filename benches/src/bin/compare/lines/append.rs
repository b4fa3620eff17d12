//! The journal alone, against the instructions that it cannot do without.

use std::time::Instant;

use anyhow::{Result, ensure};
use holdback::Medium;
use holdback_journal::{Journal, medium};
use holdback_pmem::{Mode, Region};

use crate::bench::{Bench, MIB};
use crate::report::{Comparison, Target};
use crate::writer::VALUE_BYTES;

const REGION_BYTES: u64 = 256 * MIB;
const LINES_BYTES: usize = VALUE_BYTES.next_multiple_of(64);

pub fn measure(bench: &Bench) -> Result<Vec<Comparison>> {
    let (site, records) = (bench.site(Medium::Emulated)?, bench.count(200_000));
    let format = |mut blank| Journal::format(&mut blank, fastrand::u128(..), b"");
    medium::create(&site.journal(), REGION_BYTES, site.medium, format)?;
    let journal = Journal::recover(medium::open(&site.journal(), site.medium)?)?;
    journal.start(b"")?;
    let file = tempfile::tempfile_in(site.folder.path())?;
    file.set_len(REGION_BYTES)?;
    let region = Region::map(&file, REGION_BYTES, Mode::Emulated)?;

    let mut ours = || append(&journal, records);
    let mut floor = || Ok(stream(&region, records));
    // Page faults belong to neither.
    for _ in 0..2 {
        ours()?;
        floor()?;
    }
    let samples = bench.alternate(5, [&mut ours, &mut floor])?;
    let labels = [
        "append, checksum included",
        "bare streaming stores and a fence",
    ];
    Ok(vec![Comparison::new(
        "ns",
        Target::AtMost(2.5),
        labels,
        samples,
    )])
}

/// Gives the time for one. Reading the records back and releasing them is not part of it.
fn append(journal: &Journal, records: u32) -> Result<f64> {
    let mut record = [7; VALUE_BYTES];
    let started = Instant::now();
    for number in 0..records {
        record[..4].copy_from_slice(&number.to_le_bytes());
        let appended = journal.append(&[&record])?;
        journal.wait(appended.sequence)?;
    }
    let elapsed = started.elapsed();

    let mut scan = journal.scan(journal.durable());
    for number in 0..records {
        record[..4].copy_from_slice(&number.to_le_bytes());
        let found = scan.next_record()?.map(|found| found.payload);
        ensure!(
            found == Some(&record[..]),
            "record {number} does not read back"
        );
    }
    let mut edit = journal.edit();
    edit.release(&scan.cursor());
    edit.commit(b"")?;
    Ok(elapsed.as_nanos() as f64 / f64::from(records))
}

#[allow(unsafe_code)]
fn stream(region: &Region, records: u32) -> f64 {
    let mut lines = [7; LINES_BYTES];
    let started = Instant::now();
    for number in 0..records {
        lines[..4].copy_from_slice(&number.to_le_bytes());
        // SAFETY: only this thread has the region, whose file has no name, and the fence follows.
        unsafe { region.write(u64::from(number) * LINES_BYTES as u64, &lines) };
        region.fence();
    }
    started.elapsed().as_nanos() as f64 / f64::from(records)
}
