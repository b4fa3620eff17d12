//! The async API against the blocking one, on a tokio runtime of one thread.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::hint::black_box;
use std::pin::pin;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use holdback::typed::{Archived, to_rkyv};
use holdback::{Cache, Medium, Merge, Write};
use holdback_benches::drive::DRAIN_TIMEOUT;
use holdback_cli::workload::{Mix, RecordKey, Ycsb};
use holdback_stores::MemoryStore;
use tokio::task::{LocalSet, spawn_local};

use crate::allocations;
use crate::bench::{Bench, size_name};
use crate::contest::{Contest, Side, Turn, Turns};
use crate::peers::Table;
use crate::results::{Case, Target};
use crate::subject::Subject;
use crate::writer::Writer;

const SLOW_STORE: Duration = Duration::from_millis(400);
const LONGEST_HOLD_MS: f32 = 10.0;

pub fn measure(bench: &Bench) -> Result<Vec<Case>> {
    let puts = bench.at_each_size(|bytes| puts(bench, bytes))?;
    Ok([vec![hits(bench)?], puts, vec![holds(bench)?]].concat())
}

fn on_one_thread<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    LocalSet::new().block_on(&runtime, work)
}

/// Runs `count` tasks to their end.
async fn in_tasks<F: Future<Output = Result<()>> + 'static>(
    count: u32,
    task: impl Fn(u32) -> F,
) -> Result<()> {
    for task in (0..count).map(task).map(spawn_local).collect::<Vec<_>>() {
        task.await??;
    }
    Ok(())
}

#[derive(rkyv::Archive, rkyv::Serialize)]
struct Profile {
    id: u64,
    picture: Vec<u8>,
}

/// `hit` says whether it has found its key.
fn read_all(keys: &[RecordKey], hit: impl AsyncFn(&RecordKey) -> Result<bool>) -> Result<Turn> {
    on_one_thread(async {
        let (allocations, started) = (allocations::count(), Instant::now());
        for key in keys {
            ensure!(hit(key).await?, "a read found nothing");
        }
        let rate = keys.len() as f64 / started.elapsed().as_secs_f64();
        ensure!(allocations::count() == allocations, "the hits allocated");
        Ok(Turn::of(rate))
    })
}

/// All sides read one cache, so that they wait for the same memory.
fn hits(bench: &Bench) -> Result<Case> {
    let (records, bytes) = (bench.count(100_000), bench.value_bytes());
    let subject = Subject::open(bench.site(Medium::Emulated)?, MemoryStore::new(), |it| it)?;
    let (cache, tasks) = (&subject.cache, &subject.cache.to_async());
    for record in 0..records {
        let (id, picture) = (record.into(), vec![0; bytes - 16]);
        cache.put(RecordKey::new(record), to_rkyv(&Profile { id, picture })?)?;
    }
    subject.drain()?;
    let reads = Ycsb::new(Mix::C, records.try_into()?, 1).take(bench.count(1_000_000) as usize);
    let keys: &Vec<_> = &reads.map(|read| RecordKey::new(read.record)).collect();

    let mut contest =
        Contest::new(bench, format!("Hits, {}", size_name(bytes)), "hits/s").with_warm_up();
    let waited = || {
        read_all(keys, async |key| {
            Ok(black_box(tasks.get(key).await?).is_some())
        })
    };
    let blocked = || read_all(keys, async |key| Ok(black_box(cache.get(key)?).is_some()));
    let typed = || {
        read_all(keys, async |key| {
            let profile = cache.get_as::<Archived<Profile>>(key)?;
            Ok(profile.is_some_and(|it| black_box(it.id) < u64::from(records)))
        })
    };
    let waited = contest.ours("async", || Ok(Turns(waited)))?;
    let typed = contest.ours("rkyv, validated", || Ok(Turns(typed)))?;
    let blocked = contest.theirs("blocking", || Ok(Turns(blocked)))?;
    contest.ratio(waited, blocked, Target::AtLeast(0.95));
    contest.ratio(typed, blocked, Target::None);
    contest.run(21)
}

type Put = fn(&Cache, Rc<RefCell<Writer>>, u32, Instant) -> Result<()>;

struct Puts {
    subject: Subject,
    writer: Rc<RefCell<Writer>>,
    in_flight: u32,
    duration: Duration,
    put_until: Put,
}

fn next_write(writer: &RefCell<Writer>) -> Write {
    let mut writer = writer.borrow_mut();
    let (key, value) = writer.next();
    Write::put(key, value)
}

fn by_tasks(cache: &Cache, writer: Rc<RefCell<Writer>>, count: u32, end: Instant) -> Result<()> {
    let task = |_| {
        let (cache, writer) = (cache.to_async(), Rc::clone(&writer));
        async move {
            loop {
                cache.write(next_write(&writer)).await?;
                if Instant::now() >= end {
                    return Ok(());
                }
            }
        }
    };
    on_one_thread(in_tasks(count, task))
}

fn by_tickets(cache: &Cache, writer: Rc<RefCell<Writer>>, count: u32, end: Instant) -> Result<()> {
    let submit = |_| cache.submit(next_write(&writer).always_queued());
    let mut flying = (0..count).map(submit).collect::<Result<VecDeque<_>, _>>()?;
    while let Some(ticket) = flying.pop_front() {
        ticket.wait()?;
        flying.extend((Instant::now() < end).then(|| submit(0)).transpose()?);
    }
    Ok(())
}

impl Side for Puts {
    fn turn(&mut self) -> Result<Turn> {
        let (cache, started) = (&self.subject.cache, Instant::now());
        let (before, writer) = (cache.stats(), Rc::clone(&self.writer));
        (self.put_until)(cache, writer, self.in_flight, started + self.duration)?;
        self.subject.drain()?;
        let (seconds, after) = (started.elapsed().as_secs_f64(), cache.stats());
        let puts = (after.writes - before.writes) as f64;
        let per_sync = puts / (after.syncs - before.syncs) as f64;
        Ok(Turn::of(puts / seconds).with_note("Puts a sync", per_sync))
    }

    fn check(&mut self) -> Result<()> {
        self.subject.check(&[self.writer.borrow().clone()])
    }
}

fn puts(bench: &Bench, bytes: usize) -> Result<Case> {
    let records = bench.count(100_000);
    let side = |put_until| {
        Ok(Puts {
            subject: Subject::over_array(bench.site(Medium::Ssd)?, records, bytes)?,
            writer: Rc::new(Writer::new(records, bytes).into()),
            in_flight: bench.count(10_000),
            duration: bench.millis(700),
            put_until,
        })
    };
    let name = format!("10,000 writers, {}", size_name(bytes));
    let mut contest = Contest::new(bench, name, "puts/s").with_warm_up();
    let tasks = contest.ours("tasks", || side(by_tasks))?;
    let tickets = contest.theirs("tickets", || side(by_tickets))?;
    contest.ratio(tasks, tickets, Target::AtLeast(0.9));
    contest.run(9)
}

/// Raises `longest` to the time that a poll of `work` takes.
async fn timed<T>(longest: Rc<Cell<Duration>>, work: impl Future<Output = T>) -> T {
    let mut work = pin!(work);
    let poll = |context: &mut std::task::Context<'_>| {
        let (started, polled) = (Instant::now(), work.as_mut().poll(context));
        longest.set(longest.get().max(started.elapsed()));
        polled
    };
    std::future::poll_fn(poll).await
}

fn hold(bench: &Bench, policy: holdback::Policy) -> Result<Turn> {
    let (site, store, longest) = (bench.site(Medium::Ssd)?, MemoryStore::new(), Rc::default());
    let (builder, tasks) = (site.builder().policy(policy), bench.count(32));
    on_one_thread(async {
        let cache = timed(Rc::clone(&longest), builder.open_async(store.clone())).await?;
        store.set_latency(SLOW_STORE.min(bench.millis(400)));
        let task = |task: u32| {
            let (cache, key) = (cache.clone(), task.to_string());
            timed(Rc::clone(&longest), async move {
                cache.get(format!("cold:{key}")).await?;
                cache.add(&key, "1").await?;
                let count = async |session: &mut holdback::AsyncSession| {
                    session
                        .get_for_update(format!("shared:{}", task / 4))
                        .await?;
                    session.merge(&key, Merge::add(1)).await
                };
                cache.session(count).await?;
                Ok(cache.checkpoint(DRAIN_TIMEOUT).await?)
            })
        };
        in_tasks(tasks, task).await?;
        let closed = timed(Rc::clone(&longest), cache.close(DRAIN_TIMEOUT)).await?;
        let is_counted = |task: u32| store.get(task.to_string()).is_some_and(|it| *it == *b"2");
        ensure!(
            closed.is_drained() && (0..tasks).all(is_counted),
            "a count is wrong"
        );
        Ok(Turn::of(longest.get().as_secs_f64() * 1e3))
    })
}

fn holds(bench: &Bench) -> Result<Case> {
    let mut contest = Contest::new(bench, "Longest hold of the executor", "ms");
    for policy in [holdback::Policy::Journaled, holdback::Policy::WriteThrough] {
        contest.ours(&policy.to_string(), || {
            Ok(Turns(move || hold(bench, policy)))
        })?;
    }
    let mut case = contest.run(1)?;
    case.hold_to("the limit", Target::AtMost(1.0), |_| LONGEST_HOLD_MS);
    Ok(case)
}
