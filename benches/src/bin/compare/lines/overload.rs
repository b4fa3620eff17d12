//! A server that is sent new keys faster than its store takes them, for a long time.
//!
//! The journal fills early in a turn, so the rate is that of the second half. The waits and the silent
//! windows are those of the whole turn.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use holdback::store::{Batch, Change};
use holdback::{Key, Medium, Store, Value};
use holdback_cli::workload::RecordKey;
use holdback_stores::SqliteStore;

use crate::bench::{Bench, DEFAULT_MEMORY_BYTES, size_name};
use crate::contest::{Contest, Turn, Turns};
use crate::load::Load;
use crate::results::{Case, Target};
use crate::servers::Server;
use crate::servers::binary::Binary;
use crate::servers::client::{Dialect, Request, connect};
use crate::servers::holdback::{Backing, Holdback, STORE_FILE};
use crate::servers::redis::Redis;

const CONNECTIONS: usize = 16;
/// A connection sends so many requests at once, and then reads their replies.
const PIPELINE: u32 = 64;
const WINDOW: Duration = Duration::from_millis(100);
/// Redis holds every key in memory, so after this many it is sent the same ones again.
const REDIS_RECORDS: u32 = 2_000_000 / PIPELINE * PIPELINE;
const ROWS_PER_CHUNK: u32 = 2000;
const CHUNKS_PER_BATCH: u32 = 25;

const LONGEST_WAIT: &str = "Longest wait";
const WINDOWS: &str = "Windows of 100 ms with a reply";
const MAX_WAIT_MS: f32 = 250.0;
const MIN_WINDOWS_PERCENT: f32 = 98.0;

struct Work<'a> {
    bench: &'a Bench,
    duration: Duration,
    /// Each value is this, with its record's number in front.
    filling: Vec<u8>,
}

struct Connection {
    stream: TcpStream,
    dialect: Dialect,
    requests: Vec<u8>,
    expected: Vec<u8>,
    received: Vec<u8>,
    /// How many replies came in each window of the turn.
    replies: Vec<f64>,
}

impl Connection {
    /// Sends a request for each record, and calls `note` with each share of the replies as it comes.
    fn exchange(
        &mut self,
        filling: &[u8],
        request: Request,
        records: Range<u32>,
        mut note: impl FnMut(&mut [f64], f64),
    ) -> Result<()> {
        self.requests.clear();
        self.expected.clear();
        let (mut value, length) = (filling.to_vec(), filling.len().to_string());
        for record in records {
            value[..4].copy_from_slice(&record.to_le_bytes());
            let buffers = [&mut self.requests, &mut self.expected];
            let append = |bytes: &mut Vec<u8>| bytes.extend_from_slice(&value);
            (self.dialect).word(request, record, &length, append, buffers);
        }
        self.stream.write_all(&self.requests)?;
        self.received.resize(self.expected.len(), 0);
        let mut expected = &self.expected[..];
        while !expected.is_empty() {
            let count = self.stream.read(&mut self.received)?;
            ensure!(count > 0, "the server has closed a connection");
            let bytes = &self.received[..count];
            let wrong = || {
                format!(
                    "a wrong reply among: {:.200}",
                    bytes.escape_ascii().to_string()
                )
            };
            expected = expected.strip_prefix(bytes).with_context(wrong)?;
            note(&mut self.replies, count as f64 / self.expected.len() as f64);
        }
        Ok(())
    }
}

impl Work<'_> {
    fn value(&self, record: u32) -> Value {
        Value::new([&record.to_le_bytes()[..], &self.filling[4..]].concat())
    }

    fn windows(&self) -> usize {
        (self.duration.div_duration_f64(WINDOW) as usize).max(1)
    }

    fn connect(&self, server: &impl Server) -> Result<Connection> {
        Ok(Connection {
            stream: connect(server.address())?,
            dialect: server.dialect(),
            requests: Vec::new(),
            expected: Vec::new(),
            received: Vec::new(),
            replies: vec![0.0; self.windows()],
        })
    }

    /// Gives the turn, and how many records it has written.
    fn flood(&self, server: &impl Server, max_records: u32) -> Result<(Turn, u32)> {
        let connections = (0..CONNECTIONS).map(|_| self.connect(server));
        let mut connections = connections.collect::<Result<Vec<_>>>()?;
        let (sent, started) = (AtomicU32::new(0), Instant::now());
        let note = |replies: &mut [f64], share: f64| {
            let window = started.elapsed().div_duration_f64(WINDOW) as usize;
            if let Some(count) = replies.get_mut(window) {
                *count += share * f64::from(PIPELINE);
            }
        };
        let filling = &self.filling;
        let done = Load::lasting(self.duration).run(&mut connections, |connection| {
            let first = sent.fetch_add(PIPELINE, Relaxed) % max_records;
            connection.exchange(filling, Request::Set, first..first + PIPELINE, note)
        })?;

        let in_window = |window| connections.iter().map(|one| one.replies[window]).sum();
        let replies: Vec<f64> = (0..self.windows()).map(in_window).collect();
        let answered = replies.iter().filter(|count| **count > 0.0).count();
        let settled = &replies[replies.len() / 2..];
        let seconds = settled.len() as f64 * WINDOW.as_secs_f64();
        let turn = Turn::of(settled.iter().sum::<f64>() / seconds)
            .with_note(LONGEST_WAIT, done.latencies.longest().as_secs_f64() * 1e3)
            .with_note(WINDOWS, answered as f64 * 100.0 / replies.len() as f64)
            .with_latencies(done.latencies);
        Ok((turn, sent.into_inner().min(max_records)))
    }

    fn on_holdback(&self, store_file: &Path, mut server: impl Server) -> Result<Turn> {
        let (turn, records) = self.flood(&server, u32::MAX)?;
        let ended = Instant::now();
        server.drain()?;
        let turn = turn.with_note("Drain afterwards, s", ended.elapsed().as_secs_f64());
        self.check(&SqliteStore::open(store_file)?, records)?;
        Ok(turn)
    }

    fn on_redis(&self) -> Result<Turn> {
        let server = Redis::syncing(self.bench)?;
        let (turn, records) = self.flood(&server, REDIS_RECORDS)?;
        let mut reader = self.connect(&server)?;
        for first in (0..records).step_by(PIPELINE as usize) {
            reader.exchange(
                &self.filling,
                Request::Get,
                first..first + PIPELINE,
                |_, _| {},
            )?;
        }
        Ok(turn)
    }

    /// Only the store's calls are on the clock, and only those that end in the second half count.
    fn on_store_alone(&self) -> Result<Turn> {
        let site = self.bench.site(Medium::Ssd)?;
        let store = SqliteStore::open(site.folder().join(STORE_FILE))?;
        let rows_per_chunk = self.bench.count(ROWS_PER_CHUNK);
        let (mut records, mut elapsed, mut at_half) = (0, Duration::ZERO, (0, Duration::ZERO));
        while elapsed < self.duration {
            if elapsed < self.duration / 2 {
                at_half = (records, elapsed);
            }
            let put = |record| Change::Put(Key::new(RecordKey::new(record)), self.value(record));
            let chunk = |_| {
                records += rows_per_chunk;
                (records - rows_per_chunk..records).map(put).collect()
            };
            let chunks: Vec<_> = (0..CHUNKS_PER_BATCH).map(chunk).collect();
            let started = Instant::now();
            store.apply(&mut Batch::new(&[], &chunks))?;
            elapsed += started.elapsed();
        }
        self.check(&store, records)?;
        let seconds = (elapsed - at_half.1).as_secs_f64();
        Ok(Turn::of(f64::from(records - at_half.0) / seconds))
    }

    fn check(&self, store: &SqliteStore, records: u32) -> Result<()> {
        for first in (0..records).step_by(ROWS_PER_CHUNK as usize) {
            let records = first..records.min(first + ROWS_PER_CHUNK);
            let keys: Vec<_> = records.clone().map(RecordKey::new).collect();
            let values = store.load_many(&keys.iter().map(AsRef::as_ref).collect::<Vec<_>>())?;
            let written = records.map(|record| Some(self.value(record)));
            ensure!(written.eq(values), "a record does not hold its write");
        }
        Ok(())
    }
}

pub fn measure(bench: &Bench) -> Result<Vec<Case>> {
    let mut filling = vec![0; bench.value_bytes()];
    fastrand::fill(&mut filling);
    let work = &Work {
        bench,
        duration: bench.millis(60_000),
        filling,
    };
    let name = format!("{}, second half", size_name(bench.value_bytes()));
    let mut contest = Contest::new(bench, name, "writes/s");
    let mut ours = vec![contest.ours("Holdback", || {
        Ok(Turns(|| {
            let site = bench.site(Medium::Ssd)?;
            let server = Holdback::start(site, Backing::Sqlite, DEFAULT_MEMORY_BYTES)?;
            work.on_holdback(&server.store_file(), server)
        }))
    })?];
    for program in &bench.settings.holdback {
        ours.push(contest.ours(&Binary::label(program), || {
            Ok(Turns(|| {
                let site = bench.site(Medium::Ssd)?;
                let server = Binary::start(program, site, DEFAULT_MEMORY_BYTES)?;
                work.on_holdback(&server.store_file(), server)
            }))
        })?);
    }
    let store = contest.theirs("the store alone", || Ok(Turns(|| work.on_store_alone())))?;
    contest.theirs("Redis, appendfsync always", || {
        Ok(Turns(|| work.on_redis()))
    })?;
    for side in ours {
        contest.ratio(side, store, Target::AtLeast(0.9));
    }

    let mut rates = contest.run(1)?;
    let mut waits = rates.split_off(LONGEST_WAIT, LONGEST_WAIT.into(), "ms");
    let mut windows = rates.split_off(WINDOWS, WINDOWS.into(), "% of windows");
    let redis = waits.sides.iter().find(|side| !side.is_holdback);
    let redis = redis.map(|side| side.rounds.0.clone());
    waits.hold_to("250 ms or Redis's", Target::AtMost(1.0), |round| {
        (redis.as_ref()).map_or(MAX_WAIT_MS, |waits| waits[round].max(MAX_WAIT_MS))
    });
    windows.hold_to("the target", Target::AtLeast(1.0), |_| MIN_WINDOWS_PERCENT);
    Ok(vec![rates, waits, windows])
}
