//! How long write-through takes to catch up after an outage, under each variant of TARDIS.
//!
//! Every record is written while the store is off. From the moment it is back, two clients run YCSB-A
//! at a steady pace, and a quarter of the records fit in the cache, so that both writes and misses meet
//! pending keys. The turn ends when the cache is back to normal.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use holdback::{Cache, Medium, Policy, Recovery, StoreMode};
use holdback_cli::workload::{Kind, Mix, RecordKey, Ycsb};
use holdback_test_databases::Database;

use crate::bench::{Bench, record_bytes};
use crate::contest::{Contest, Side, Turn};
use crate::load::{Latencies, Load};
use crate::results::{Case, Target};
use crate::subject::Subject;
use crate::switched::Switched;
use crate::writer::Writer;

/// Between a client's answer and its next call.
const THINK_TIME: Duration = Duration::from_micros(500);
/// Short, so that the wait for the next probe does not hide the variants' differences.
const BACKOFF: Duration = Duration::from_millis(10);
const PATIENCE: Duration = Duration::from_secs(60);
const CALLS: &str = "Calls meanwhile";

struct Outages {
    subject: Subject,
    store: Switched,
    filler: Writer,
    clients: Vec<Client>,
    database: Database,
}

struct Client {
    operations: Ycsb,
    writer: Writer,
    calls: u64,
    latencies: Latencies,
}

impl Client {
    fn work_until_normal(&mut self, cache: &Cache, started: Instant) -> Result<()> {
        for operation in &mut self.operations {
            if cache.stats().store_mode == StoreMode::Normal {
                break;
            }
            ensure!(started.elapsed() < PATIENCE, "it does not catch up");
            let called = Instant::now();
            if operation.kind == Kind::Read {
                let value = cache.get(RecordKey::new(operation.record))?;
                ensure!(value.is_some(), "a record is missing");
            } else {
                let (key, value) = self.writer.next_for(operation.record);
                cache.put(key, value)?;
            }
            self.latencies.record(called.elapsed());
            self.calls += 1;
            thread::sleep(THINK_TIME);
        }
        Ok(())
    }
}

impl Side for Outages {
    fn turn(&mut self) -> Result<Turn> {
        let cache = &self.subject.cache;
        self.store.set_down(true);
        self.filler.fill(cache)?;
        ensure!(
            cache.stats().store_mode == StoreMode::Failed,
            "the outage went unnoticed"
        );
        self.clients
            .iter_mut()
            .for_each(|client| client.writer.forget());
        self.store.set_down(false);
        let started = Instant::now();
        let work = |client: &mut Client| client.work_until_normal(cache, started);
        let seconds = Load::of_steps(1)
            .run(&mut self.clients, work)?
            .elapsed
            .as_secs_f64();
        let (mut latencies, mut calls) = (Latencies::default(), 0);
        for client in &mut self.clients {
            latencies.add(&std::mem::take(&mut client.latencies));
            calls += std::mem::take(&mut client.calls);
        }
        let turn = Turn::of(seconds).with_latencies(latencies);
        Ok(turn.with_note(CALLS, calls as f64 / seconds))
    }

    fn check(&mut self) -> Result<()> {
        let mut writers: Vec<_> = self.clients.drain(..).map(|client| client.writer).collect();
        self.filler.yield_to(&writers);
        writers.push(self.filler.clone());
        self.subject.check(&writers)?;
        self.database.sql("DROP TABLE holdback_kv");
        Ok(())
    }
}

pub fn measure(bench: &Bench) -> Result<Vec<Case>> {
    let (records, bytes) = (bench.count(40_000), bench.value_bytes());
    let open = |recovery| {
        let database = bench.database();
        let (store, mut filler) = (Switched::new(database.store()), Writer::new(records, bytes));
        filler.load(&store)?;
        let subject = Subject::open(bench.site(Medium::Emulated)?, store.clone(), |cache| {
            let cache = cache.policy(Policy::WriteThrough).recovery(recovery);
            let memory = u64::from(records / 4) * record_bytes(bytes);
            cache.memory(memory).backoff(BACKOFF, BACKOFF)
        })?;
        let count = records.try_into()?;
        let client = |seed| Client {
            operations: Ycsb::new(Mix::A, count, seed),
            writer: Writer::new(records, bytes),
            calls: 0,
            latencies: Latencies::default(),
        };
        let clients = [1, 2].map(client).into();
        Ok(Outages {
            subject,
            store,
            filler,
            clients,
            database,
        })
    };
    let name = format!(
        "{} pending keys",
        holdback_cli::display::number(records.into())
    );
    let mut contest = Contest::new(bench, name, "seconds");
    let variants = [
        Recovery::Tar,
        Recovery::Tard,
        Recovery::Dis,
        Recovery::Tardis,
    ];
    let [tar, tard, dis, tardis] =
        variants.map(|recovery| contest.ours(&recovery.to_string(), || open(recovery)));
    tard.and(dis)?;
    contest.ratio(tardis?, tar?, Target::AtMost(1.0));
    let mut times = contest.run(5)?;
    let mut calls = times.split_off(CALLS, CALLS.into(), "calls/s");
    for ratio in &mut calls.ratios {
        ratio.target = Target::AtLeast(0.5);
    }
    Ok(vec![times, calls])
}
