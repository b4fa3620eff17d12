//! Draining a backlog of new rows into a database, against the same upserts written by hand.

use std::time::{Duration, Instant};

use anyhow::Result;
use holdback::{Medium, Store};
use holdback_benches::drive::close;
use holdback_stores::Options;
use holdback_test_databases::{Database, MongoDatabase, Mongod, Pooler};
use mongodb::bson::spec::BinarySubtype;
use mongodb::bson::{Binary, doc};
use mongodb::options::{Acknowledgment, UpdateOneModel, WriteConcern};
use mongodb::{Client, Namespace};

use crate::bench::{Bench, size_name};
use crate::contest::{Contest, Turn, Turns};
use crate::peers::Table;
use crate::results::{Case, Target};
use crate::subject::Subject;
use crate::writer::{Writer, check_store};

const ROWS_PER_UPSERT: usize = 5000;

type Send<D> = fn(&Bench, &D, &mut Writer) -> Result<Duration>;

pub fn into_postgres(bench: &Bench) -> Result<Vec<Case>> {
    race(
        bench,
        [
            ("Holdback", drain_directly),
            ("upserts from arrays", upsert),
        ],
        postgres_turn,
    )
}

pub fn through_pgbouncer(bench: &Bench) -> Result<Vec<Case>> {
    let pooled: Send<Database> = |bench, database, writer| {
        let pooler = Pooler::start(database, &[]);
        drain(
            bench,
            holdback_stores::open(&pooler.url(), &Options::default())?,
            writer,
        )
    };
    race(
        bench,
        [
            ("Holdback, through PgBouncer", pooled),
            ("direct drain", drain_directly),
        ],
        postgres_turn,
    )
}

pub fn into_mongodb(bench: &Bench) -> Result<Vec<Case>> {
    let server = Mongod::start("");
    let ours: Send<MongoDatabase> =
        |bench, database, writer| drain(bench, database.store(), writer);
    let sides = [
        ("Holdback", ours),
        ("bulk writes in transactions", bulk_write),
    ];
    race(bench, sides, |bench, send, mut writer| {
        let database = MongoDatabase::on(&server);
        let elapsed = send(bench, &database, &mut writer)?;
        check_store(&[writer], &database.store())?;
        database.run(doc! { "dropDatabase": 1 });
        Ok(elapsed)
    })
}

/// The first side must reach 0.8 of the second. `turn` gives a side a new database, and checks it.
fn race<D>(
    bench: &Bench,
    [ours, theirs]: [(&str, Send<D>); 2],
    turn: impl Fn(&Bench, Send<D>, Writer) -> Result<Duration>,
) -> Result<Vec<Case>> {
    let (rows, bytes, turn) = (bench.count(100_000), bench.value_bytes(), &turn);
    let side = |send| {
        Ok(Turns(move || {
            let elapsed = turn(bench, send, Writer::new(rows, bytes))?;
            Ok(Turn::of(f64::from(rows) / elapsed.as_secs_f64()))
        }))
    };
    let mut contest = Contest::new(bench, size_name(bytes), "rows/s");
    let ours = contest.ours(ours.0, || side(ours.1))?;
    let theirs = contest.theirs(theirs.0, || side(theirs.1))?;
    contest.ratio(ours, theirs, Target::AtLeast(0.8));
    Ok(vec![contest.run(5)?])
}

fn postgres_turn(bench: &Bench, send: Send<Database>, mut writer: Writer) -> Result<Duration> {
    let database = bench.database();
    let elapsed = send(bench, &database, &mut writer)?;
    check_store(&[writer], &database.store())?;
    // Or the next turn would pay for writing this one's pages out.
    database.sql("DROP TABLE holdback_kv");
    Ok(elapsed)
}

fn drain_directly(bench: &Bench, database: &Database, writer: &mut Writer) -> Result<Duration> {
    drain(bench, database.store(), writer)
}

fn drain(bench: &Bench, store: Box<dyn Store>, writer: &mut Writer) -> Result<Duration> {
    let subject = Subject::open(bench.site(Medium::Emulated)?, store, |same| same)?;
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

/// As [`upsert`], and with commits as durable as the store's.
fn bulk_write(_: &Bench, database: &MongoDatabase, writer: &mut Writer) -> Result<Duration> {
    database.store().load(b"key")?;
    let (records, namespace) = (
        0..writer.records(),
        Namespace::new(&database.name, "holdback_kv"),
    );
    let model = |record| {
        let (key, value) = writer.next_for(record);
        let (subtype, bytes) = (BinarySubtype::Generic, value.to_vec());
        let model = UpdateOneModel::builder().namespace(namespace.clone());
        Ok(
            (model.filter(doc! { "_id": str::from_utf8(key.as_ref())? }))
                .update(doc! { "$set": { "v": Binary { subtype, bytes } } })
                .upsert(true)
                .build(),
        )
    };
    let mut models = records.map(model).collect::<Result<Vec<_>>>()?.into_iter();
    let durable = WriteConcern::builder()
        .w(Acknowledgment::Majority)
        .journal(true)
        .build();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    runtime.block_on(async {
        let client = Client::with_uri_str(database.url()).await?;
        let mut session = client.start_session().await?;
        client
            .database(&database.name)
            .run_command(doc! { "ping": 1 })
            .await?;
        let started = Instant::now();
        while models.len() > 0 {
            session
                .start_transaction()
                .write_concern(durable.clone())
                .await?;
            let some = models.by_ref().take(ROWS_PER_UPSERT);
            client.bulk_write(some).session(&mut session).await?;
            session.commit_transaction().await?;
        }
        Ok(started.elapsed())
    })
}
