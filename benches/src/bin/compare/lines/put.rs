//! Durable puts of uniformly chosen keys, against embedded databases that sync every put.

use std::time::Instant;

use anyhow::Result;
use holdback::{Medium, WriteRef};
use holdback_benches::array_store::ArrayStore;
use holdback_stores::SqliteStore;

use crate::bench::{Bench, DEFAULT_JOURNAL_BYTES, Site, record_bytes, size_name};
use crate::contest::{Contest, Entrant, Side, Turn};
use crate::load::Load;
use crate::peers::embedded::{Fjall, Redb, Sqlite};
use crate::peers::floor::Overwrites;
use crate::peers::okaywal::Okaywal;
use crate::peers::pmdk::PmemObj;
use crate::peers::rocksdb::RocksDb;
use crate::peers::{Table, volatile};
use crate::results::{Case, Target};
use crate::subject::Subject;
use crate::writer::{Writer, check_table};

const RECORDS: u32 = 100_000;
const BATCH_PUTS: usize = 64;

/// What each side of a case is asked to do.
#[derive(Clone, Copy)]
struct Work<'a> {
    bench: &'a Bench,
    medium: Medium,
    bytes: usize,
    threads: usize,
    load: Load,
    /// Whether the clock stops before the drain.
    is_burst: bool,
}

struct Puts<T> {
    table: T,
    writers: Vec<Writer>,
    load: Load,
    is_burst: bool,
    _site: Site,
}

impl<T: Table> Side for Puts<T> {
    fn turn(&mut self) -> Result<Turn> {
        let table = &self.table;
        let done = self.load.run(&mut self.writers, |writer| {
            let (key, value) = writer.next();
            table.put(key.as_ref(), value)
        })?;
        if !self.is_burst {
            return Ok(done.followed_by(|| table.drain())?.rate());
        }
        let started = Instant::now();
        table.drain()?;
        let drain_ms = started.elapsed().as_secs_f64() * 1e3;
        Ok(done.rate().with_note("Untimed drain, ms", drain_ms))
    }

    fn check(&mut self) -> Result<()> {
        check_table(&self.writers, &self.table)
    }
}

/// Puts through `write_many`. A latency is that of a whole call.
struct Batches(Puts<Subject>);

impl Side for Batches {
    fn turn(&mut self) -> Result<Turn> {
        let (table, load, writer) = (&self.0.table, self.0.load, &mut self.0.writers[0]);
        let values = vec![writer.value().to_vec(); BATCH_PUTS];
        let mut done = load.run(&mut [(writer, values)], |(writer, values)| {
            let puts = (values.iter_mut()).map(|value| WriteRef::put(writer.next_in(value), value));
            let mut ended = table.cache.write_many(puts).into_iter();
            Ok(ended.try_for_each(|ended| ended.map(drop))?)
        })?;
        done.steps *= BATCH_PUTS as u64;
        Ok(done.followed_by(|| table.drain())?.rate())
    }

    fn check(&mut self) -> Result<()> {
        self.0.check()
    }
}

impl<'a> Work<'a> {
    fn records(self) -> u32 {
        self.bench.count(RECORDS)
    }

    fn on<T: Table>(self, open: impl FnOnce(&Site) -> Result<T>) -> Result<Puts<T>> {
        let site = self.bench.site(self.medium)?;
        Ok(Puts {
            table: open(&site)?,
            writers: Writer::several(self.threads, self.records(), self.bytes),
            load: self.load,
            is_burst: self.is_burst,
            _site: site,
        })
    }

    fn holdback(self) -> Result<Puts<Subject>> {
        self.on(|_| Subject::over_array(self.bench.site(self.medium)?, self.records(), self.bytes))
    }

    /// With a store that is as durable as the peers' files, and shares the device with the journal.
    fn holdback_over_sqlite(self) -> Result<Puts<Subject>> {
        self.on(|site| {
            let store = SqliteStore::open(site.folder().join("store.db"))?;
            Subject::open(self.bench.site(self.medium)?, store, |same| same)
        })
    }

    fn log_structured(self, contest: &mut Contest<'a>) -> Result<[Entrant; 2]> {
        Ok([
            contest.theirs("RocksDB", || self.on(|site| RocksDb::open(site.folder())))?,
            contest.theirs("fjall", || self.on(|site| Fjall::open(site.folder())))?,
        ])
    }

    fn databases(self, contest: &mut Contest<'a>) -> Result<[Entrant; 5]> {
        let [rocksdb, fjall] = self.log_structured(contest)?;
        let redb = contest.theirs("redb", || self.on(|site| Redb::open(site.folder())))?;
        let sqlite = || self.on(|site| Sqlite::open(site.folder(), self.bytes));
        Ok([
            rocksdb,
            fjall,
            redb,
            contest.theirs("SQLite, by itself", sqlite)?,
            contest.further("okaywal", || self.on(|site| Okaywal::open(site.folder())))?,
        ])
    }

    fn on_ssd(bench: &'a Bench, bytes: usize, threads: usize) -> Self {
        Self {
            bench,
            medium: Medium::Ssd,
            bytes,
            threads,
            load: Load::lasting(bench.millis(300)),
            is_burst: false,
        }
    }
}

pub fn on_pmem(bench: &Bench) -> Result<Vec<Case>> {
    bench.at_each_size(|bytes| {
        let work = Work {
            medium: Medium::Emulated,
            load: Load::lasting(bench.millis(400)).sampled(),
            ..Work::on_ssd(bench, bytes, 1)
        };
        // A checkpoint starts at a quarter of the journal, so one is under way for half of the burst.
        let half = bench.journal_bytes(DEFAULT_JOURNAL_BYTES) / 2 / record_bytes(bytes);
        let (mut burst, mut sustained) = (work, work);
        (burst.load, burst.is_burst) = (Load::of_steps(half).sampled(), true);
        sustained.load = Load::lasting(bench.millis(1200)).sampled();

        let mut contest = Contest::new(bench, size_name(bytes), "puts/s").with_warm_up();
        let ours = [
            contest.ours("Holdback, burst", || burst.holdback())?,
            contest.ours("Holdback, sustained", || sustained.holdback())?,
        ];
        let batches = || sustained.holdback().map(Batches);
        let batches = contest.ours("Holdback, sustained, 64 a call", batches)?;
        let quick = || work.on(|_| Ok(volatile::quick_cache(2 * work.records())));
        let quick = contest.theirs("quick_cache, volatile", quick)?;
        let pmemobj = || work.on(|site| PmemObj::create(&site.journal(), work.records(), bytes));
        let pmemobj = contest.theirs("libpmemobj", pmemobj)?;
        let [rocksdb, fjall] = work.log_structured(&mut contest)?;
        for ours in ours {
            for (peer, limit) in [(quick, 0.8), (pmemobj, 2.0), (rocksdb, 5.0), (fjall, 5.0)] {
                contest.ratio(ours, peer, Target::AtLeast(limit));
            }
        }
        contest.ratio(batches, quick, Target::AtLeast(1.2));
        contest.run(7)
    })
}

pub fn on_ssd(bench: &Bench) -> Result<Vec<Case>> {
    bench.at_each_size(|bytes| {
        let work = Work::on_ssd(bench, bytes, 1);
        let mut contest = Contest::new(bench, size_name(bytes), "puts/s");
        let ours = contest.ours("Holdback, array store", || work.holdback())?;
        let stored = contest.ours("Holdback, SQLite store", || work.holdback_over_sqlite())?;
        let floor = || Overwrites::open(bench, bytes, 1, bench.millis(300));
        let floor = contest.theirs("bare overwrite and sync", floor)?;
        contest.ratio(ours, floor, Target::AtLeast(0.9));
        let peers = work.databases(&mut contest)?;
        for peer in peers {
            contest.ratio(ours, peer, Target::AtLeast(1.0));
        }
        contest.ratio_to_best(stored, &peers, Target::None);
        contest.run(11)
    })
}

pub fn from_many_writers(bench: &Bench) -> Result<Vec<Case>> {
    bench.at_each_size(|bytes| {
        let [lone, work] = [1, 64].map(|threads| Work::on_ssd(bench, bytes, threads));
        let mut contest = Contest::new(bench, size_name(bytes), "puts/s");
        let ours = contest.ours("Holdback, array store", || work.holdback())?;
        let stored = contest.ours("Holdback, SQLite store", || work.holdback_over_sqlite())?;
        let alone = contest.ours("Holdback, 1 thread", || lone.holdback())?;
        let peers = work.databases(&mut contest)?;
        contest.ratio_to_best(ours, &peers, Target::AtLeast(2.5));
        contest.ratio(ours, alone, Target::AtLeast(5.0));
        contest.ratio_to_best(stored, &peers, Target::None);
        contest.run(7)
    })
}

pub fn without_cache(bench: &Bench) -> Result<Vec<Case>> {
    let paced = |pace: &str, bytes| {
        let half = bench.journal_bytes(DEFAULT_JOURNAL_BYTES) / 2 / record_bytes(bytes);
        let is_burst = pace == "burst";
        let work = Work {
            medium: Medium::Emulated,
            load: match is_burst {
                true => Load::of_steps(half).sampled(),
                false => Load::lasting(bench.millis(800)).sampled(),
            },
            is_burst,
            ..Work::on_ssd(bench, bytes, 1)
        };
        let uncached = |_: &Site| {
            let store = ArrayStore::new(work.records(), bytes);
            Subject::open(bench.site(work.medium)?, store, |it| it.memory(0))
        };
        let name = format!("{}, {pace}", size_name(bytes));
        let mut contest = Contest::new(bench, name, "puts/s").with_warm_up();
        let without = contest.ours("no memory", || work.on(uncached))?;
        let with = contest.theirs("every key cached", || work.holdback())?;
        contest.ratio(without, with, Target::AtLeast(1.0));
        contest.run(9)
    };
    let at = |pace| bench.at_each_size(|bytes| paced(pace, bytes));
    Ok([at("burst")?, at("sustained")?].concat())
}
