//! How old writes are when they reach a store that takes a tenth of what is offered.
//!
//! The store itself takes each age, from the call of the put to the commit. Every key is new, so no
//! write is spared by a later one. What is pending when the turn ends is delivered at once, and counts.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::Result;
use holdback::store::{Batch, Change};
use holdback::{Medium, Store, StoreError, Value};
use holdback_benches::array_store::ArrayStore;
use holdback_cli::workload::record_of;

use crate::bench::Bench;
use crate::contest::{Contest, Turn, Turns};
use crate::load::Load;
use crate::results::{Case, Target};
use crate::subject::Subject;
use crate::throttle::Throttle;
use crate::writer::Writer;

const MAX_LAG: Duration = Duration::from_secs(2);
const MAX_AGE_SECONDS: f32 = 3.0;
const STORE_ROWS_PER_SECOND: u32 = 1000;
const THREADS: u32 = 8;
/// Between the puts of one thread that is not held up.
const INTERVAL: Duration =
    Duration::from_nanos(1_000_000_000 * THREADS as u64 / (10 * STORE_ROWS_PER_SECOND as u64));
/// A thread that has fallen further behind than this does not make up for it.
const LONGEST_CATCH_UP: Duration = Duration::from_millis(10);

struct SlowStore {
    rows: ArrayStore,
    throttle: Throttle,
    /// When each record's put was called, and when it was committed.
    times: Vec<[OnceLock<Instant>; 2]>,
}

impl Store for SlowStore {
    fn load(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        self.rows.load(key)
    }

    fn apply(&self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        let mut chunks = Vec::new();
        while let Some(chunk) = batch.next_chunk()? {
            self.throttle.spend(chunk.len());
            chunks.push(chunk.to_vec());
        }
        self.rows.apply(&mut Batch::new(batch.marks(), &chunks))?;
        let keys = chunks.iter().flatten().filter_map(Change::key);
        for record in keys.filter_map(|key| record_of(key)) {
            self.times[record as usize][1].get_or_init(Instant::now);
        }
        Ok(())
    }

    fn keeps_marks(&self) -> bool {
        true
    }

    fn mark(&self, name: &str) -> Result<Option<String>, StoreError> {
        self.rows.mark(name)
    }
}

struct Client {
    writer: Writer,
    record: u32,
    due: Instant,
}

fn turn(bench: &Bench, max_lag: Option<Duration>) -> Result<Turn> {
    let (duration, bytes) = (bench.millis(30_000), bench.value_bytes());
    let steps = duration.div_duration_f64(INTERVAL).ceil() as u32;
    let records = steps * THREADS;
    let store = Arc::new(SlowStore {
        rows: ArrayStore::new(records, bytes),
        throttle: Throttle::new(STORE_ROWS_PER_SECOND),
        times: vec![Default::default(); records as usize],
    });
    let subject = Subject::open(bench.site(Medium::Emulated)?, store.clone(), |builder| {
        max_lag
            .into_iter()
            .fold(builder, holdback::Builder::max_lag)
    })?;
    let started = Instant::now();
    let client = |record| Client {
        writer: Writer::new(records, bytes),
        record,
        due: started,
    };
    let mut clients: Vec<_> = (0..THREADS).map(client).collect();
    let done = (Load::lasting(duration).at_most(steps.into())).run(&mut clients, |client| {
        client.due = (client.due + INTERVAL).max(Instant::now() - LONGEST_CATCH_UP);
        std::thread::sleep(client.due.saturating_duration_since(Instant::now()));
        store.times[client.record as usize][0].get_or_init(Instant::now);
        let (key, value) = client.writer.next_for(client.record);
        client.record += THREADS;
        Ok(subject.cache.put(key, value)?)
    });
    store.throttle.lift();
    let done = done?;
    let writers: Vec<_> = clients.into_iter().map(|client| client.writer).collect();
    subject.check(&writers)?;

    let times = store.times.iter();
    let times = times.filter_map(|[called, committed]| called.get().zip(committed.get()));
    let oldest_from = |from: Instant| {
        let later = times.clone().filter(|(_, committed)| **committed >= from);
        let ages = later.map(|(called, committed)| *committed - *called);
        ages.max().unwrap_or_default().as_secs_f64()
    };
    let half = started + duration / 2;
    let settled_puts = times.clone().filter(|(called, _)| **called >= half).count();
    let rate = settled_puts as f64 / (duration / 2).as_secs_f64();
    Ok(Turn::of(oldest_from(half))
        .with_note("In the whole turn", oldest_from(started))
        .with_note("Puts/s, second half", rate)
        .with_note(
            "Longest wait, ms",
            done.latencies.longest().as_secs_f64() * 1e3,
        ))
}

pub fn measure(bench: &Bench) -> Result<Vec<Case>> {
    let mut contest = Contest::new(bench, "Oldest write, second half", "seconds");
    let side = |max_lag| move || Ok(Turns(move || turn(bench, max_lag)));
    contest.ours("max_lag of 2 s", side(Some(MAX_LAG)))?;
    contest.theirs("no max_lag", side(None))?;
    let mut case = contest.run(1)?;
    case.hold_to("the limit", Target::AtMost(1.0), |_| MAX_AGE_SECONDS);
    Ok(vec![case])
}
