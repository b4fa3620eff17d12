//! Draining a backlog of new rows into a database, against the same rows sent by hand.

use std::time::{Duration, Instant};

use anyhow::Result;
use holdback::{Medium, Store};
use holdback_benches::drive::close;
use holdback_stores::Options;
use holdback_test_databases::{Database, Kind, MongoDatabase, Mongod, Pooler, Server};
use mongodb::bson::doc;

use crate::bench::{Bench, size_name};
use crate::contest::{Contest, Turn, Turns};
use crate::peers::{Table, by_hand};
use crate::results::{Case, Target};
use crate::subject::Subject;
use crate::writer::{Writer, check_store};

/// A side's label, and its way to send a writer's rows. That gives the time that it took.
type Way<D> = (
    &'static str,
    fn(&Bench, &D, &mut Writer) -> Result<Duration>,
);

const DIRECT: Way<Database> = ("Holdback", drain_directly);

pub fn into_sql(bench: &Bench) -> Result<Vec<Case>> {
    let postgres: [Way<Database>; _] = [
        DIRECT,
        ("upserts from arrays", |_, it, rows| {
            by_hand::upsert_arrays(it, rows)
        }),
        ("COPY, which cannot update", |_, it, rows| {
            by_hand::copy(it, rows)
        }),
    ];
    let mariadb: [Way<Database>; _] = [
        DIRECT,
        ("upserts of 500 rows", |_, it, rows| {
            by_hand::upsert_lists(it, rows)
        }),
    ];
    let sqlite: [Way<Database>; _] = [
        DIRECT,
        ("a prepared upsert", |_, it, rows| {
            by_hand::upsert_each(it, rows)
        }),
    ];
    let server = Server::start(Kind::Mariadb);
    let cases = [
        race(
            bench,
            "PostgreSQL, ",
            &postgres,
            1.0,
            turn_in(|| bench.database()),
        )?,
        race(
            bench,
            "MariaDB, ",
            &mariadb,
            1.0,
            turn_in(|| Database::on(&server)),
        )?,
        race(
            bench,
            "SQLite, ",
            &sqlite,
            1.0,
            turn_in(|| Database::new(Kind::Sqlite)),
        )?,
    ];
    Ok(cases.concat())
}

pub fn through_pgbouncer(bench: &Bench) -> Result<Vec<Case>> {
    let pooled: Way<Database> = ("Holdback, through PgBouncer", |bench, database, writer| {
        let pooler = Pooler::start(database, &[]);
        let store = holdback_stores::open(&pooler.url(), &Options::default())?;
        drain(bench, store, writer)
    });
    let ways = [pooled, ("direct drain", drain_directly)];
    race(bench, "", &ways, 0.8, turn_in(|| bench.database()))
}

pub fn into_mongodb(bench: &Bench) -> Result<Vec<Case>> {
    let server = Mongod::start("");
    let ways: [Way<MongoDatabase>; _] = [
        ("Holdback", |bench, it, rows| drain(bench, it.store(), rows)),
        ("bulk writes in transactions", |_, it, rows| {
            by_hand::bulk_write(it, rows)
        }),
    ];
    race(bench, "", &ways, 1.0, |bench, (_, send), mut writer| {
        let database = MongoDatabase::on(&server);
        let elapsed = send(bench, &database, &mut writer)?;
        check_store(&[writer], &database.store())?;
        database.run(doc! { "dropDatabase": 1 });
        Ok(elapsed)
    })
}

/// The first way must reach `target` of each other. `turn` gives a way a new database, and checks it.
fn race<D>(
    bench: &Bench,
    prefix: &str,
    ways: &[Way<D>],
    target: f32,
    turn: impl Fn(&Bench, Way<D>, Writer) -> Result<Duration>,
) -> Result<Vec<Case>> {
    let (rows, turn) = (bench.count(100_000), &turn);
    bench.at_each_size(|bytes| {
        let side = |way| {
            Ok(Turns(move || {
                let elapsed = turn(bench, way, Writer::new(rows, bytes))?;
                Ok(Turn::of(f64::from(rows) / elapsed.as_secs_f64()))
            }))
        };
        let mut contest = Contest::new(bench, [prefix, &size_name(bytes)].concat(), "rows/s");
        let ours = contest.ours(ways[0].0, || side(ways[0]))?;
        for way in &ways[1..] {
            let theirs = contest.theirs(way.0, || side(*way))?;
            contest.ratio(ours, theirs, Target::AtLeast(target));
        }
        contest.run(5)
    })
}

fn turn_in(
    new: impl Fn() -> Database,
) -> impl Fn(&Bench, Way<Database>, Writer) -> Result<Duration> {
    move |bench, (_, send), mut writer| {
        let database = new();
        let elapsed = send(bench, &database, &mut writer)?;
        check_store(&[writer], &database.store())?;
        // Or the next turn would pay for writing this one's pages out.
        database.sql("DROP TABLE holdback_kv");
        Ok(elapsed)
    }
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
