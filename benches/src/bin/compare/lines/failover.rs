//! What being ready for a failover costs: the marks that a miss reads, and the delivered records that a
//! restart finds.

use std::time::Instant;

use anyhow::{Result, ensure};
use holdback::store::{Batch, MarkCheck};
use holdback::{Medium, Store, StoreError, Value};
use holdback_benches::array_store::ArrayStore;
use holdback_benches::drive::close;
use holdback_cli::workload::RecordKey;
use holdback_test_databases::{Database, Kind};

use crate::bench::{Bench, medium_name, record_bytes};
use crate::contest::{Contest, Turn, Turns};
use crate::results::{Case, Target};
use crate::subject::Subject;
use crate::writer::Writer;

pub fn measure(bench: &Bench) -> Result<Vec<Case>> {
    Ok(vec![
        misses(bench, "a miss, PostgreSQL", &bench.database())?,
        misses(bench, "a miss, SQLite", &Database::new(Kind::Sqlite))?,
        restarts(bench, Medium::Ssd)?,
        restarts(bench, Medium::Emulated)?,
    ])
}

/// Loads its keys without their marks.
struct Unchecked(Box<dyn Store>);

impl Store for Unchecked {
    fn load(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        self.0.load(key)
    }

    fn load_checked(
        &self,
        keys: &[&[u8]],
        _: &MarkCheck<'_>,
    ) -> Result<Vec<Option<Value>>, StoreError> {
        self.0.load_many(keys)
    }

    fn apply(&self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        self.0.apply(batch)
    }

    fn keeps_marks(&self) -> bool {
        true
    }

    fn mark(&self, name: &str) -> Result<Option<String>, StoreError> {
        self.0.mark(name)
    }
}

fn misses(bench: &Bench, name: &str, database: &Database) -> Result<Case> {
    let records = bench.count(10_000);
    Writer::new(records, bench.value_bytes()).load(&database.store())?;
    let side = |name: &str, store: Box<dyn Store>| {
        let subject = Subject::open(bench.site(Medium::Emulated)?, store, |it| it.name(name))?;
        Ok(Turns(move || {
            let (subject, started) = (&subject, Instant::now());
            for key in (0..records).map(RecordKey::new) {
                ensure!(subject.cache.get(key)?.is_some(), "a row is missing");
            }
            let rate = f64::from(records) / started.elapsed().as_secs_f64();
            subject.cache.invalidate_all();
            Ok(Turn::of(rate))
        }))
    };
    let unchecked = || side("unchecked", Box::new(Unchecked(database.store())));
    let mut contest = Contest::new(bench, name, "misses/s").with_warm_up();
    let ours = contest.ours("Holdback", || side("checked", database.store()))?;
    let theirs = contest.theirs("without the mark", unchecked)?;
    contest.ratio(ours, theirs, Target::AtLeast(0.95));
    contest.run(9)
}

fn restarts(bench: &Bench, medium: Medium) -> Result<Case> {
    let (records, bytes) = (bench.count(10_000), bench.value_bytes());
    let side = |is_full: bool| {
        let (site, store) = (bench.site(medium)?, ArrayStore::new(records, bytes));
        let (cache, mut writer) = (
            site.builder().open(store.clone())?,
            Writer::new(records, bytes),
        );
        let fills = site.journal_bytes / (u64::from(records) * record_bytes(bytes)) + 1;
        (0..if is_full { fills } else { 0 }).try_for_each(|_| writer.fill(&cache))?;
        close(&cache)?;
        Ok(Turns(move || {
            let started = Instant::now();
            let cache = site.builder().open(store.clone())?;
            let turn = Turn::of(1.0 / started.elapsed().as_secs_f64());
            close(&cache).map(|()| turn)
        }))
    };
    let name = format!("a restart, {}", medium_name(medium));
    let mut contest = Contest::new(bench, name, "openings/s").with_warm_up();
    let ours = contest.ours("Holdback, full of delivered records", || side(true))?;
    let theirs = contest.theirs("an unused journal", || side(false))?;
    contest.ratio(ours, theirs, Target::AtLeast(0.95));
    contest.run(15)
}
