//! Draining a backlog of new rows into PostgreSQL, against the same upserts written by hand.

use std::time::{Duration, Instant};

use anyhow::Result;
use holdback::Medium;
use holdback_benches::drive::close;
use holdback_test_databases::Database;

use crate::bench::{Bench, size_name};
use crate::contest::{Contest, Turn, Turns};
use crate::peers::Table;
use crate::results::{Case, Target};
use crate::subject::Subject;
use crate::writer::{Writer, check_store};

const ROWS_PER_UPSERT: usize = 5000;

type Send = fn(&Bench, &Database, &mut Writer) -> Result<Duration>;

pub fn measure(bench: &Bench) -> Result<Vec<Case>> {
    let (rows, bytes) = (bench.count(100_000), bench.value_bytes());
    let side = |send: Send| {
        Ok(Turns(move || {
            let (database, mut writer) = (bench.database(), Writer::new(rows, bytes));
            let elapsed = send(bench, &database, &mut writer)?;
            check_store(&[writer], &database.store())?;
            // Or the next turn would pay for writing this one's pages out.
            database.sql("DROP TABLE holdback_kv");
            Ok(Turn::of(f64::from(rows) / elapsed.as_secs_f64()))
        }))
    };
    let mut contest = Contest::new(bench, size_name(bytes), "rows/s");
    let ours = contest.ours("Holdback", || side(drain))?;
    let theirs = contest.theirs("upserts from arrays", || side(upsert))?;
    contest.ratio(ours, theirs, Target::AtLeast(0.8));
    Ok(vec![contest.run(5)?])
}

fn drain(bench: &Bench, database: &Database, writer: &mut Writer) -> Result<Duration> {
    let subject = Subject::open(bench.site(Medium::Emulated)?, database.store(), |same| same)?;
    subject.cache.pause();
    writer.fill(&subject.cache)?;
    let started = Instant::now();
    subject.cache.resume();
    subject.drain()?;
    let elapsed = started.elapsed();
    close(&subject.cache).map(|()| elapsed)
}

/// Times the sending of rows that are ready in memory.
fn upsert(_: &Bench, database: &Database, writer: &mut Writer) -> Result<Duration> {
    // The store creates the table, so that both sides have the same one.
    database.store().load(b"key")?;
    let mut client = postgres::Client::connect(&database.url(), postgres::NoTls)?;
    let upsert = client.prepare(
        "INSERT INTO holdback_kv (k, v, flags) SELECT k, v, 0 FROM unnest($1::bytea[], $2::bytea[]) \
         AS batch (k, v) ON CONFLICT (k) DO UPDATE SET v = excluded.v, flags = 0, expires_at = NULL",
    )?;
    let records = 0..writer.records();
    let row = |record| {
        let (key, value) = writer.next_for(record);
        (key.as_ref().to_vec(), value.to_vec())
    };
    let (keys, values): (Vec<_>, Vec<_>) = records.map(row).unzip();
    let started = Instant::now();
    for (keys, values) in keys
        .chunks(ROWS_PER_UPSERT)
        .zip(values.chunks(ROWS_PER_UPSERT))
    {
        client.execute(&upsert, &[&keys, &values])?;
    }
    Ok(started.elapsed())
}
