//! The time for one operation with ten times the keys and ten times the backlog.
//!
//! A turn writes every key while checkpointing is paused, reads with that backlog in place, and drains
//! it. Both sides cache the same share of their keys, so the other reads go to the journal.

use std::time::Instant;

use anyhow::{Result, ensure};
use holdback::Medium;
use holdback_benches::array_store::ArrayStore;
use holdback_cli::display::number;
use holdback_cli::workload::RecordKey;

use crate::bench::{Bench, MIB, record_bytes, size_name};
use crate::contest::{Contest, Side, Turn};
use crate::peers::Table;
use crate::results::{Case, Target};
use crate::subject::Subject;
use crate::writer::Writer;

const FEW_RECORDS: u32 = 100_000;

struct Scale {
    subject: Subject,
    writer: Writer,
    order: Vec<u32>,
}

impl Side for Scale {
    fn turn(&mut self) -> Result<Turn> {
        let (cache, records) = (&self.subject.cache, self.writer.records());
        let each = |started: Instant| started.elapsed().as_nanos() as f64 / f64::from(records);
        fastrand::shuffle(&mut self.order);
        cache.pause();
        let started = Instant::now();
        for &record in &self.order {
            let (key, value) = self.writer.next_for(record);
            cache.put(key, value)?;
        }
        let put = each(started);
        let is_backlog = cache.stats().pending_keys == u64::from(records);
        ensure!(is_backlog, "not every key is pending");

        let (mut random, started) = (fastrand::Rng::new(), Instant::now());
        for _ in 0..records {
            let value = cache.get(RecordKey::new(random.u32(..records)))?;
            ensure!(value.is_some(), "a record is missing");
        }
        let (read, started) = (each(started), Instant::now());
        cache.resume();
        self.subject.drain()?;
        let drain = each(started);
        Ok(Turn::of(put)
            .with_note("read", read)
            .with_note("drain", drain))
    }

    fn check(&mut self) -> Result<()> {
        self.subject.check(std::slice::from_ref(&self.writer))
    }
}

pub fn measure(bench: &Bench) -> Result<Vec<Case>> {
    let (mut reads, mut drains) = (Vec::new(), Vec::new());
    let puts = bench.at_each_size(|bytes| {
        let size = size_name(bytes);
        let mut contest = Contest::new(bench, format!("{size}, put"), "ns").with_warm_up();
        let mut enter = |records: u32| {
            let label = format!("{} keys", number(records.into()));
            contest.ours(&label, || open(bench, records, bytes))
        };
        let few = enter(bench.count(FEW_RECORDS))?;
        let many = enter(bench.count(10 * FEW_RECORDS))?;
        contest.ratio(many, few, Target::AtMost(1.5));
        let mut case = contest.run(5)?;
        reads.push(case.split_off("read", format!("{size}, read"), "ns"));
        drains.push(case.split_off("drain", format!("{size}, drain"), "ns"));
        Ok(case)
    })?;
    Ok([puts, reads, drains].concat())
}

fn open(bench: &Bench, records: u32, bytes: usize) -> Result<Scale> {
    let (mut site, backlog) = (
        bench.site(Medium::Emulated)?,
        u64::from(records) * record_bytes(bytes),
    );
    // Room enough that nothing is compacted.
    site.journal_bytes = (backlog * 5 / 2).max(8 * MIB);
    let store = ArrayStore::new(records, bytes);
    Ok(Scale {
        subject: Subject::open(site, store, |cache| cache.memory(backlog / 2))?,
        writer: Writer::new(records, bytes),
        order: (0..records).collect(),
    })
}
