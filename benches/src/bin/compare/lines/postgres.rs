//! Plain keys and values over PostgreSQL.

use std::time::Instant;

use anyhow::{Result, ensure};
use holdback::{Medium, Policy, StoreMode};
use holdback_benches::drive::{DRAIN_TIMEOUT, close, run_for};
use holdback_cli::workload::{Kind, Mix, RecordKey, Ycsb};
use holdback_test_databases::{Database, Server};

use crate::bench::{Bench, MIB};
use crate::report::{Comparison, Target};
use crate::writer::{VALUE_BYTES, Writer, check_store};

const ROWS_PER_UPSERT: usize = 5000;

pub fn drain(bench: &Bench) -> Result<Vec<Comparison>> {
    let rows = bench.count(100_000);
    let timed = |load: &dyn Fn(&Database, &mut Writer) -> Result<f64>| {
        let (database, mut writers) = (bench.database(), [Writer::new(rows)]);
        let seconds = load(&database, &mut writers[0])?;
        check_store(&writers, &database.store())?;
        // Or the next turn would pay for writing this one's pages out.
        database.sql("DROP TABLE holdback_kv");
        Ok(f64::from(rows) / seconds)
    };
    let ours = |database: &Database, writer: &mut Writer| {
        let site = bench.site(Medium::Emulated)?;
        let cache = site.builder().open(database.store())?;
        cache.pause();
        writer.fill(&cache)?;
        let started = Instant::now();
        cache.resume();
        cache.checkpoint(DRAIN_TIMEOUT)?;
        let seconds = started.elapsed().as_secs_f64();
        close(&cache).map(|()| seconds)
    };
    let theirs = |database: &Database, writer: &mut Writer| upsert(database, writer, rows);
    let samples = bench.alternate(5, [&mut || timed(&ours), &mut || timed(&theirs)])?;
    let labels = ["Holdback", "upserts of 5,000 rows from arrays"];
    Ok(vec![Comparison::new(
        "rows/s",
        Target::AtLeast(0.8),
        labels,
        samples,
    )])
}

/// Gives the seconds that it takes to send rows that are ready in memory.
fn upsert(database: &Database, writer: &mut Writer, rows: u32) -> Result<f64> {
    // The store creates the table, so that both sides have the same one.
    database.store().load(b"key")?;
    let mut client = postgres::Client::connect(&database.url(), postgres::NoTls)?;
    let upsert = client.prepare(
        "INSERT INTO holdback_kv (k, v, flags) SELECT k, v, 0 FROM unnest($1::bytea[], $2::bytea[]) \
         AS batch (k, v) ON CONFLICT (k) DO UPDATE SET v = excluded.v, flags = 0, expires_at = NULL",
    )?;
    let row = |record| {
        let (key, value) = writer.next_for(record);
        (key.as_ref().to_vec(), value.to_vec())
    };
    let (keys, values): (Vec<_>, Vec<_>) = (0..rows).map(row).unzip();
    let started = Instant::now();
    for (keys, values) in keys
        .chunks(ROWS_PER_UPSERT)
        .zip(values.chunks(ROWS_PER_UPSERT))
    {
        client.execute(&upsert, &[&keys, &values])?;
    }
    Ok(started.elapsed().as_secs_f64())
}

pub fn ycsb(bench: &Bench) -> Result<Vec<Comparison>> {
    let under = |policy| ycsb_under(bench, policy);
    let mut through = || under(Policy::WriteThrough);
    let samples = bench.alternate(3, [&mut || under(Policy::Journaled), &mut through])?;
    let labels = ["journaled, journal of 1 GiB", "write-through"];
    Ok(vec![Comparison::new(
        "operations/s",
        Target::AtLeast(30.0),
        labels,
        samples,
    )])
}

fn ycsb_under(bench: &Bench, policy: Policy) -> Result<f64> {
    let (database, records) = (bench.database(), bench.count(100_000));
    let mut loader = Writer::new(records);
    upsert(&database, &mut loader, records)?;
    let site = bench.site(Medium::Emulated)?;
    let builder = site.builder().policy(policy).memory(256 * MIB);
    let cache = builder
        .journal_size(u64::from(bench.count(1024)) * MIB)
        .open(database.store())?;
    cache.preload(&(0..records).map(RecordKey::new).collect::<Vec<_>>())?;

    let count = records.try_into()?;
    let mut clients = [1, 2].map(|seed| (Ycsb::new(Mix::A, count, seed), Writer::new(records)));
    let tally = run_for(bench.seconds(20), &mut clients, |(operations, writer)| {
        match operations.next() {
            Some(read) if read.kind == Kind::Read => {
                ensure!(
                    cache.get(RecordKey::new(read.record))?.is_some(),
                    "a record is missing"
                );
            }
            Some(write) => {
                let (key, value) = writer.next_for(write.record);
                cache.put(key, value)?;
            }
            None => {}
        }
        Ok(())
    })?;
    let rate = tally.with_drain(&cache)?.rate();
    close(&cache)?;
    let [(_, first), (_, second)] = clients;
    loader.yield_to([&first, &second]);
    check_store(&[first, second, loader], &database.store())?;
    database.sql("DROP TABLE holdback_kv");
    Ok(rate)
}

pub fn outage(bench: &Bench) -> Result<Vec<Comparison>> {
    const JOURNAL_BYTES: u64 = 64 * MIB;
    // A server of its own, so that a failure here leaves none dead for the other lines.
    let server = Server::start(holdback_test_databases::Kind::Postgres);
    let puts = |is_down: bool| {
        let (database, site) = (Database::on(&server), bench.site(Medium::Emulated)?);
        let cache = site
            .builder()
            .journal_size(JOURNAL_BYTES)
            .open(database.store())?;
        let mut writers = [Writer::new((JOURNAL_BYTES / 5) as u32 / VALUE_BYTES as u32)];
        if is_down {
            server.kill();
        }
        let tally = run_for(bench.seconds(4), &mut writers, |writer| writer.put(&cache))?;
        if is_down {
            let stats = cache.stats();
            let has_noticed = stats.store_mode == StoreMode::Failed && stats.compactions > 0;
            ensure!(
                has_noticed || bench.settings.quick,
                "the outage was too short to compact"
            );
            server.restart();
        }
        close(&cache)?;
        check_store(&writers, &database.store())?;
        Ok(tally.rate())
    };
    let samples = bench.alternate(3, [&mut || puts(true), &mut || puts(false)])?;
    let labels = ["PostgreSQL killed, compaction included", "PostgreSQL up"];
    Ok(vec![Comparison::new(
        "puts/s",
        Target::AtLeast(0.7),
        labels,
        samples,
    )])
}
