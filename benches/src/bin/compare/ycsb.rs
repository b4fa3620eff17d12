//! YCSB's workloads as one side of a case: two clients, a warm cache on emulated pmem, and PostgreSQL.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use holdback::merge::Operator;
use holdback::{Builder, Medium, Merge, OnMiss, Policy, Store, Value};
use holdback_cli::workload::{Kind, Mix, RecordKey, Ycsb};
use holdback_test_databases::Database;

use crate::bench::Bench;
use crate::contest::{Side, Turn};
use crate::load::{Load, watched};
use crate::peers::Table;
use crate::subject::Subject;
use crate::writer::Writer;

pub const MEAN_BACKLOG: &str = "Pending writes, mean";
const THREADS: u64 = 2;
const SCAN_RECORDS: u32 = 5;
const SAMPLES: u32 = 100;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Workload {
    /// 50% reads and 50% puts.
    A,
    /// As A, on keys that are chosen uniformly.
    Uniform,
    /// 95% reads and 5% puts.
    B,
    /// 50% reads and 50% sessions that read a record and replace it.
    F,
    /// 95% scans of five records, each cached as one query result, and 5% updates.
    S,
}

/// What a turn says about its backlog.
#[derive(Clone, Copy)]
pub enum Notes {
    None,
    /// Its mean in each half of the turn, which shows whether it is level.
    Halves,
    /// Its mean, and the age of its oldest write.
    Staleness,
}

#[derive(Clone, Copy)]
pub struct Plan {
    pub workload: Workload,
    pub policy: Policy,
    pub records: u32,
    pub value_bytes: usize,
    pub journal_bytes: u64,
    pub duration: Duration,
    pub notes: Notes,
}

pub struct Clients {
    plan: Plan,
    subject: Subject,
    clients: Vec<(Ycsb, Writer)>,
    loader: Writer,
    database: Database,
}

/// Replaces one record of a scan's result. The operand is its place, and then its value.
struct ReplaceRecord;

impl Operator for ReplaceRecord {
    fn apply(&self, base: Option<&[u8]>, operand: &[u8]) -> Result<Vec<u8>, String> {
        let (place, value) = operand.split_first().ok_or("the operand is empty")?;
        let mut result = base.ok_or("there is no result")?.to_vec();
        let record = result
            .chunks_exact_mut(value.len())
            .nth(usize::from(*place));
        record.ok_or("the result is short")?.copy_from_slice(value);
        Ok(result)
    }
}

fn scan_key(first: u32) -> [u8; 9] {
    let mut key = *b"scan:0000";
    key[5..].copy_from_slice(&first.to_be_bytes());
    key
}

impl Plan {
    pub fn open(
        self,
        bench: &Bench,
        configure: impl FnOnce(Builder) -> Builder,
    ) -> Result<Clients> {
        let (database, mut site) = (bench.database(), bench.site(Medium::Emulated)?);
        let (store, mut loader) = (
            database.store(),
            Writer::new(self.records, self.value_bytes),
        );
        loader.load(&store)?;
        site.journal_bytes = bench.journal_bytes(self.journal_bytes);
        let subject = Subject::open(site, store, |cache| {
            configure(cache.policy(self.policy).operator("record", ReplaceRecord))
        })?;
        subject
            .cache
            .preload(&(0..self.records).map(RecordKey::new).collect::<Vec<_>>())?;
        for first in (0..self.records).filter(|_| self.workload == Workload::S) {
            let mut result = Vec::new();
            (self.scanned(first)).for_each(|record| loader.recall(record, &mut result));
            let known = || anyhow::Ok(Some(Value::new(&result)));
            subject
                .cache
                .query(scan_key(first), OnMiss::Overlay, known)?;
        }
        let mix = match self.workload {
            Workload::A | Workload::Uniform => Mix::A,
            Workload::B | Workload::S => Mix::B,
            Workload::F => Mix::F,
        };
        let records = self.records.try_into()?;
        let client = |seed| {
            (
                Ycsb::new(mix, records, seed),
                Writer::new(self.records, self.value_bytes),
            )
        };
        Ok(Clients {
            plan: self,
            subject,
            clients: (1..=THREADS).map(client).collect(),
            loader,
            database,
        })
    }

    fn scanned(self, first: u32) -> impl Iterator<Item = u32> {
        (first..first + SCAN_RECORDS).map(move |record| record % self.records)
    }

    fn scan(self, subject: &Subject, first: u32) -> Result<Value> {
        let query = || {
            let rows = load(&*subject.store, self.scanned(first))?;
            anyhow::Ok(Some(Value::new(rows.concat())))
        };
        let result = subject
            .cache
            .query(scan_key(first), OnMiss::Overlay, query)?;
        result.context("a scan found nothing")
    }

    /// Writes a record, and brings the five results that hold it up to date, or drops them.
    fn update_scans(self, subject: &Subject, record: u32, value: &[u8]) -> Result<()> {
        Ok(subject.cache.session(|session| {
            session.put(RecordKey::new(record), value)?;
            for place in 0..SCAN_RECORDS {
                let key = scan_key((record + self.records - place) % self.records);
                if self.policy == Policy::WriteAround {
                    session.invalidate(key)?;
                } else {
                    let operand = [&[place as u8], value].concat();
                    session.merge_derived(key, Merge::new("record", operand))?;
                }
            }
            Ok(())
        })?)
    }

    #[inline]
    fn step(self, subject: &Subject, (operations, writer): &mut (Ycsb, Writer)) -> Result<()> {
        let operation = operations.next().context("the operations are endless")?;
        let (cache, record) = match self.workload {
            Workload::Uniform => (&subject.cache, writer.draw()),
            _ => (&subject.cache, operation.record),
        };
        match (operation.kind, self.workload) {
            (Kind::Read, Workload::S) => drop(self.scan(subject, record)?),
            (Kind::Read, _) => {
                ensure!(
                    cache.get(RecordKey::new(record))?.is_some(),
                    "a record is missing"
                );
            }
            (_, Workload::S) => self.update_scans(subject, record, writer.next_for(record).1)?,
            (Kind::Write, _) => {
                let (key, value) = writer.next_for(record);
                cache.put(key, value)?;
            }
            (Kind::ReadModifyWrite, _) => {
                let (key, value) = writer.next_for(record);
                let old = cache.session(|session| {
                    let old = session.get_for_update(key)?;
                    session.put(key, value).map(|()| old)
                })?;
                ensure!(old.is_some(), "a record is missing");
            }
        }
        Ok(())
    }
}

fn load(store: &dyn Store, records: impl Iterator<Item = u32>) -> Result<Vec<Vec<u8>>> {
    let keys: Vec<_> = records.map(RecordKey::new).collect();
    let rows = store.load_many(&keys.iter().map(AsRef::as_ref).collect::<Vec<_>>())?;
    let bytes = |row: Option<Value>| Ok(row.context("a record is missing")?.to_vec());
    rows.into_iter().map(bytes).collect()
}

impl Side for Clients {
    fn turn(&mut self) -> Result<Turn> {
        let (plan, subject) = (self.plan, &self.subject);
        let sample = || subject.cache.stats();
        let interval = (plan.duration / SAMPLES).max(Duration::from_millis(20));
        let (done, samples) = watched(interval, sample, || {
            let load = Load::lasting(plan.duration).sampled();
            load.run(&mut self.clients, |client| plan.step(subject, client))
        })?;
        let turn = done.followed_by(|| subject.drain())?.rate();
        let mean = |samples: &[holdback::Stats]| {
            let sum: u64 = samples.iter().map(|stats| stats.pending_writes).sum();
            sum as f64 / samples.len().max(1) as f64
        };
        let (first, second) = samples.split_at(samples.len() / 2);
        let oldest = samples
            .iter()
            .filter_map(|stats| stats.oldest_pending)
            .max();
        Ok(match plan.notes {
            Notes::None => turn,
            Notes::Halves => turn
                .with_note("Pending writes, first half", mean(first))
                .with_note("Second half", mean(second)),
            Notes::Staleness => turn
                .with_note(MEAN_BACKLOG, mean(&samples))
                .with_note("Oldest, s", oldest.unwrap_or_default().as_secs_f64()),
        })
    }

    fn check(&mut self) -> Result<()> {
        let (plan, subject) = (self.plan, &self.subject);
        if plan.workload == Workload::S {
            let rows = load(&*subject.store, 0..plan.records)?;
            for first in 0..plan.records {
                let result = plan.scan(subject, first)?;
                let expected = plan.scanned(first).map(|record| &rows[record as usize][..]);
                let is_right = result.chunks(plan.value_bytes).eq(expected);
                ensure!(is_right, "the scan from record {first} is stale");
            }
        }
        let mut writers: Vec<_> = self.clients.drain(..).map(|(_, writer)| writer).collect();
        self.loader.yield_to(&writers);
        writers.push(self.loader.clone());
        subject.check(&writers)?;
        // Or later turns would pay for vacuuming it.
        self.database.sql("DROP TABLE holdback_kv");
        Ok(())
    }
}
