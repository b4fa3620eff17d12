//! Servers in processes of their own, on loopback, all under the same client.

use std::time::Duration;

use anyhow::Result;
use holdback::Medium;

use crate::bench::{Bench, DEFAULT_MEMORY_BYTES, size_name};
use crate::contest::{Contest, Entrant, Side, Turn};
use crate::installed::Installed;
use crate::machine;
use crate::results::{Case, Target};
use crate::servers::Server;
use crate::servers::binary::Binary;
use crate::servers::client::{Client, Idlers, Request};
use crate::servers::holdback::{Backing, Holdback};
use crate::servers::memcached::Memcached;
use crate::servers::redis::{REDIS, Redis, SYNCING, VOLATILE, WithModule};
use crate::subject::MEMORY_BYTES;

const IDLE_CONNECTIONS: u32 = 5000;
const SYNCING_REDIS: &str = "Redis, appendfsync always";

struct Requests<S> {
    client: Client,
    idlers: Option<Idlers>,
    server: S,
    request: Request,
    duration: Duration,
}

impl<S: Server> Side for Requests<S> {
    fn turn(&mut self) -> Result<Turn> {
        let used = machine::thread_time();
        let done = self.client.run_for(self.request, self.duration)?;
        let busy = (machine::thread_time() - used).div_duration_f64(done.elapsed);
        let turn = done.followed_by(|| self.server.drain())?.rate();
        self.server.settle()?;
        Ok(turn.with_note("Client busy, %", busy * 100.0))
    }

    fn check(&mut self) -> Result<()> {
        self.idlers.as_mut().map(Idlers::check).transpose()?;
        self.server.evict()?;
        self.client.run_once_each(Request::Get)
    }
}

#[derive(Clone, Copy)]
struct Work<'a> {
    bench: &'a Bench,
    request: Request,
    records: u32,
    bytes: usize,
    duration: Duration,
}

impl<'a> Work<'a> {
    fn new(bench: &'a Bench, request: Request) -> Self {
        Self {
            bench,
            request,
            records: bench.count(64_000),
            bytes: bench.value_bytes(),
            duration: bench.millis(500),
        }
    }

    fn contest(self) -> Contest<'a> {
        Contest::new(self.bench, size_name(self.bytes), "requests/s")
    }

    fn on<S: Server>(self, mut server: S) -> Result<Requests<S>> {
        let (address, dialect) = (server.address(), server.dialect());
        let mut client = Client::connect(address, dialect, self.records, self.bytes)?;
        client.run_once_each(Request::Set)?;
        server.drain()?;
        server.settle()?;
        Ok(Requests {
            client,
            idlers: None,
            server,
            request: self.request,
            duration: self.duration,
        })
    }

    fn holdback(self, medium: Medium, backing: Backing) -> Result<Requests<Holdback>> {
        let site = self.bench.site(medium)?;
        self.on(Holdback::start(site, backing, MEMORY_BYTES)?)
    }

    /// Enters the commands that `--holdback` names, each with a ratio to `rival`.
    fn enter_binaries(
        self,
        contest: &mut Contest<'a>,
        medium: Medium,
        rival: Entrant,
    ) -> Result<()> {
        for program in &self.bench.settings.holdback {
            let side = contest.ours(&Binary::label(program), || {
                self.on(Binary::start(
                    program,
                    self.bench.site(medium)?,
                    MEMORY_BYTES,
                )?)
            })?;
            contest.ratio(side, rival, Target::None);
        }
        Ok(())
    }

    fn against_memcached(self, limit: f32) -> Result<Vec<Case>> {
        let holdback = || self.holdback(Medium::Emulated, Backing::Array(self.records, self.bytes));
        let mut contest = self.contest();
        let ours = contest.ours("Holdback, none idle", holdback)?;
        let crowded = contest.ours("Holdback, 5,000 idle", || {
            let mut side = holdback()?;
            let count = self.bench.count(IDLE_CONNECTIONS);
            side.idlers = Some(Idlers::connect(side.server.address(), count)?);
            Ok(side)
        })?;
        let volatile = contest.ours("Holdback, volatile keys", || {
            self.holdback(Medium::Emulated, Backing::None)
        })?;
        let memcached = contest.theirs("memcached, volatile", || {
            self.on(Memcached::start(self.bench)?)
        })?;
        contest.ratio(ours, memcached, Target::AtLeast(limit));
        contest.ratio(volatile, memcached, Target::AtLeast(0.95));
        contest.ratio(crowded, ours, Target::AtLeast(0.9));
        self.enter_binaries(&mut contest, Medium::Emulated, ours)?;
        Ok(vec![contest.run(11)?])
    }
}

pub fn get(bench: &Bench) -> Result<Vec<Case>> {
    Work::new(bench, Request::Get).against_memcached(0.95)
}

pub fn set_on_pmem(bench: &Bench) -> Result<Vec<Case>> {
    Work::new(bench, Request::Set).against_memcached(0.85)
}

pub fn set_on_ssd(bench: &Bench) -> Result<Vec<Case>> {
    bench.at_each_size(|bytes| {
        let work = Work {
            bytes,
            ..Work::new(bench, Request::Set)
        };
        let mut contest = work.contest();
        let ours = contest.ours("Holdback, array store", || {
            work.holdback(Medium::Ssd, Backing::Array(work.records, bytes))
        })?;
        let stored = contest.ours("Holdback, SQLite store", || {
            work.holdback(Medium::Ssd, Backing::Sqlite)
        })?;
        let syncing = contest.theirs(SYNCING_REDIS, || work.on(Redis::syncing(bench)?))?;
        let replicated = contest.theirs("Redis, 2 replicas and WAIT", || {
            work.on(Redis::replicated(bench)?)
        })?;
        for peer in [syncing, replicated] {
            contest.ratio(ours, peer, Target::AtLeast(1.3));
        }
        contest.ratio(stored, syncing, Target::AtLeast(1.0));
        work.enter_binaries(&mut contest, Medium::Ssd, stored)?;
        contest.run(9)
    })
}

pub fn set_by_default(bench: &Bench) -> Result<Vec<Case>> {
    bench.at_each_size(|bytes| {
        let work = Work {
            bytes,
            records: bench.count(1_000_000),
            duration: bench.millis(5000),
            ..Work::new(bench, Request::Set)
        };
        let mut contest = work.contest();
        let ours = contest.ours("Holdback", || {
            let site = bench.site(Medium::Ssd)?;
            work.on(Holdback::start(
                site,
                Backing::Sqlite,
                DEFAULT_MEMORY_BYTES,
            )?)
        })?;
        let peers = [
            contest.theirs(SYNCING_REDIS, || work.on(Redis::syncing(bench)?))?,
            contest.further("Valkey, appendfsync always", || {
                work.on(Redis::valkey(bench)?)
            })?,
        ];
        let kvrocks = contest.further("Kvrocks, synced", || work.on(Redis::kvrocks(bench)?))?;
        contest.ratio_to_best(ours, &peers, Target::AtLeast(1.2));
        contest.ratio(ours, kvrocks, Target::None);
        contest.run(3)
    })
}

/// The module in Redis and, under `--more-peers`, in Valkey, against that same server.
pub fn module(bench: &Bench) -> Result<Vec<Case>> {
    let installed = Installed::new(bench, &["hosts/valkey"])?;
    let module = installed.file("lib/valkey/modules/holdback.so")?;
    let valkey = bench
        .settings
        .more_peers
        .then_some(("Valkey", "valkey-server"));
    let kinds = [
        (
            "SET, SSD",
            Request::Set,
            Medium::Ssd,
            ("appendfsync always", SYNCING),
            1.0,
        ),
        (
            "SET, emulated pmem",
            Request::Set,
            Medium::Emulated,
            ("volatile", VOLATILE),
            0.6,
        ),
        (
            "GET",
            Request::Get,
            Medium::Ssd,
            ("volatile", VOLATILE),
            0.9,
        ),
    ];
    let mut cases = Vec::new();
    for (name, program) in [("Redis", REDIS)].into_iter().chain(valkey) {
        for (kind, request, medium, (peer, options), target) in kinds {
            let work = Work {
                duration: bench.millis(2000),
                ..Work::new(bench, request)
            };
            let mut contest = Contest::new(bench, format!("{name}, {kind}"), "requests/s");
            let paces: &[_] = match request {
                Request::Get => &[("the module", false)],
                _ => &[
                    ("the module, burst", true),
                    ("the module, sustained", false),
                ],
            };
            let theirs =
                contest.theirs(peer, || work.on(Redis::start(bench, program, options)?))?;
            for &(label, is_burst) in paces {
                let ours = contest.ours(label, || {
                    work.on(WithModule::start(
                        bench,
                        (program, &module),
                        medium,
                        is_burst,
                    )?)
                })?;
                contest.ratio(ours, theirs, Target::AtLeast(target));
            }
            cases.push(contest.run(5)?);
        }
    }
    Ok(cases)
}
