//! Hits, against volatile caches. Every side holds every key.

use std::hint::black_box;

use anyhow::{Result, ensure};
use holdback::Medium;
use holdback_cli::display::count;
use holdback_cli::workload::{Mix, RecordKey, Ycsb};

use crate::allocations;
use crate::bench::{Bench, size_name};
use crate::contest::{Contest, Side, Turn};
use crate::load::Load;
use crate::peers::{Table, volatile};
use crate::results::{Case, Target};
use crate::subject::Subject;
use crate::writer::{Writer, check};

/// One thread's keys, drawn beforehand so that drawing them is not timed.
#[repr(align(128))]
struct Reader {
    keys: Vec<RecordKey>,
    place: usize,
}

struct Hits<T, G> {
    table: T,
    get: G,
    writer: Writer,
    readers: Vec<Reader>,
    bytes: usize,
    load: Load,
}

impl<T: Table, G: Fn(&T, &[u8]) -> Option<V> + Sync, V: AsRef<[u8]>> Side for Hits<T, G> {
    fn turn(&mut self) -> Result<Turn> {
        let (table, get, bytes) = (&self.table, &self.get, self.bytes);
        let done = self.load.run(&mut self.readers, |reader| {
            reader.place = reader.place.checked_sub(1).unwrap_or(reader.keys.len() - 1);
            let value = black_box(get(table, reader.keys[reader.place].as_ref()));
            let is_found = value.is_some_and(|value| value.as_ref().len() == bytes);
            ensure!(is_found, "a read found nothing");
            Ok(())
        })?;
        Ok(done.rate())
    }

    fn check(&mut self) -> Result<()> {
        let read = |key: &&[u8]| (self.get)(&self.table, key);
        let writers = std::slice::from_ref(&self.writer);
        check(writers, |keys| Ok(keys.iter().map(read).collect()))
    }
}

/// Holdback must also answer from DRAM, and without allocating.
struct Checked<G>(Hits<Subject, G>);

impl<G: Fn(&Subject, &[u8]) -> Option<holdback::Value> + Sync> Side for Checked<G> {
    fn turn(&mut self) -> Result<Turn> {
        self.0.turn()
    }

    fn check(&mut self) -> Result<()> {
        let (cache, before) = (&self.0.table.cache, allocations::count());
        (self.0.readers[0].keys.iter()).try_for_each(|key| cache.get(key).map(drop))?;
        let allocated = allocations::count() - before;
        ensure!(allocated == 0, "the hits allocated {allocated} times");
        ensure!(cache.stats().misses == 0, "some reads were misses");
        self.0.check()
    }
}

#[derive(Clone, Copy)]
struct Work<'a> {
    bench: &'a Bench,
    records: u32,
    bytes: usize,
    threads: u64,
}

impl Work<'_> {
    fn on<T: Table, V, G: Fn(&T, &[u8]) -> Option<V>>(
        self,
        table: T,
        get: G,
    ) -> Result<Hits<T, G>> {
        let mut writer = Writer::new(self.records, self.bytes);
        for record in 0..self.records {
            let (key, value) = writer.next_for(record);
            table.put(key.as_ref(), value)?;
        }
        table.drain()?;
        let records = self.records.try_into()?;
        let reader = |seed| {
            let reads = Ycsb::new(Mix::C, records, seed).take(self.bench.count(1_000_000) as usize);
            let keys = reads.map(|read| RecordKey::new(read.record)).collect();
            Reader { keys, place: 0 }
        };
        Ok(Hits {
            table,
            get,
            writer,
            readers: (1..=self.threads).map(reader).collect(),
            bytes: self.bytes,
            load: Load::lasting(self.bench.millis(150)).sampled(),
        })
    }
}

pub fn measure(bench: &Bench) -> Result<Vec<Case>> {
    let records = bench.count(100_000);
    let from = |threads| {
        bench.at_each_size(|bytes| {
            compare(Work {
                bench,
                records,
                bytes,
                threads,
            })
        })
    };
    Ok([from(1)?, from(2)?].concat())
}

fn compare(work: Work) -> Result<Case> {
    let Work {
        bench,
        records,
        bytes,
        threads,
    } = work;
    let name = format!("{}, {}", size_name(bytes), count(threads, "thread"));
    let mut contest = Contest::new(bench, name, "hits/s").with_warm_up();
    let ours = contest.ours("Holdback", || {
        let subject = Subject::over_array(bench.site(Medium::Emulated)?, records, bytes)?;
        let hits = work.on(subject, |subject, key| {
            subject.cache.get(key).ok().flatten()
        });
        hits.map(Checked)
    })?;
    let quick = || {
        work.on(volatile::quick_cache(2 * records), |cache, key| {
            cache.get(key)
        })
    };
    let quick = contest.theirs("quick_cache", quick)?;
    let moka = || work.on(volatile::moka(2 * records), |cache, key| cache.get(key));
    let moka = contest.theirs("moka", moka)?;
    contest.ratio(ours, quick, Target::AtLeast(1.0));
    contest.ratio(ours, moka, Target::AtLeast(3.0));
    contest.run(11)
}
