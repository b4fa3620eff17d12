//! The p99 of a put while the background is busy, against the same puts while it is idle.
//!
//! The journal is small, so that a writer at full speed keeps the background at work. The cache's own
//! counts show that each turn was what its label says.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use holdback::{Medium, Stats};
use holdback_benches::array_store::ArrayStore;

use crate::bench::{Bench, MIB, medium_name, record_bytes, size_name};
use crate::contest::{Contest, Side, Turn};
use crate::load::{Latencies, Load};
use crate::peers::Table;
use crate::peers::floor::SECTOR_BYTES;
use crate::results::{Case, Target};
use crate::subject::Subject;
use crate::switched::Switched;
use crate::writer::Writer;

const PATIENCE: Duration = Duration::from_secs(60);
const BACKOFF: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, PartialEq)]
enum Background {
    Idle,
    Checkpointing,
    /// The store is down, so only compaction makes room.
    Compacting,
    /// The store is down until compaction has run, and then up until a checkpoint has.
    Both,
}

struct Tail {
    subject: Subject,
    store: Switched,
    writer: Writer,
    background: Background,
    /// Fills a quarter of the journal.
    stretch: Load,
    passes: u64,
}

impl Tail {
    /// Puts until `count` has grown by `passes`, and for at least one stretch.
    fn put(&mut self, passes: u64, count: fn(&Stats) -> u64, all: &mut Latencies) -> Result<()> {
        let (cache, started) = (&self.subject.cache, Instant::now());
        let enough = count(&cache.stats()) + passes;
        loop {
            let writers = std::slice::from_mut(&mut self.writer);
            let done = self.stretch.run(writers, |writer| writer.put(cache))?;
            all.add(&done.latencies);
            if count(&cache.stats()) >= enough {
                return Ok(());
            }
            ensure!(started.elapsed() < PATIENCE, "the background stays idle");
        }
    }
}

impl Side for Tail {
    fn turn(&mut self) -> Result<Turn> {
        let (cache, mut all) = (self.subject.cache.clone(), Latencies::default());
        let before = cache.stats();
        if self.background == Background::Idle {
            cache.pause();
            self.put(0, |_| 0, &mut all)?;
        }
        if matches!(self.background, Background::Compacting | Background::Both) {
            self.store.set_down(true);
            self.put(self.passes, |stats| stats.compactions, &mut all)?;
        }
        if matches!(
            self.background,
            Background::Checkpointing | Background::Both
        ) {
            self.store.set_down(false);
            self.put(self.passes, |stats| stats.checkpoints, &mut all)?;
        }
        let after = cache.stats();
        let batches = after.checkpoints - before.checkpoints;
        let compactions = after.compactions - before.compactions;
        let is_as_labelled = self.background != Background::Idle || batches + compactions == 0;
        ensure!(is_as_labelled, "the background was not idle");
        self.store.set_down(false);
        cache.resume();
        self.subject.drain()?;
        let [_, p99, _] = all.percentiles().context("no put was timed")?;
        let turn = Turn::of(p99 as f64 / 1e3).with_latencies(all);
        let turn = turn.with_note("Batches", batches as f64);
        Ok(turn.with_note("Compactions", compactions as f64))
    }

    fn check(&mut self) -> Result<()> {
        self.subject.check(std::slice::from_ref(&self.writer))
    }
}

pub fn measure(bench: &Bench) -> Result<Vec<Case>> {
    let on = |medium| bench.at_each_size(|bytes| compare(bench, medium, bytes));
    Ok([on(Medium::Emulated)?, on(Medium::Ssd)?].concat())
}

fn compare(bench: &Bench, medium: Medium, bytes: usize) -> Result<Case> {
    let (journal_bytes, put_bytes, passes, rounds) = match medium {
        Medium::Ssd => (8 * MIB, SECTOR_BYTES as u64, 1, 5),
        _ => (bench.journal_bytes(64 * MIB), record_bytes(bytes), 4, 7),
    };
    let records = (journal_bytes / 5 / put_bytes) as u32;
    let open = |background| {
        let (mut site, store) = (
            bench.site(medium)?,
            Switched::new(ArrayStore::new(records, bytes)),
        );
        site.journal_bytes = journal_bytes;
        let subject = Subject::open(site, store.clone(), |cache| cache.backoff(BACKOFF, BACKOFF))?;
        // A key's first put may take a page fault, which would raise the p99 of the short idle turns.
        let mut writer = Writer::new(records, bytes);
        writer.fill(&subject.cache)?;
        subject.drain()?;
        Ok(Tail {
            subject,
            store,
            writer,
            background,
            // Every put is timed, since no rate is taken.
            stretch: Load::of_steps(journal_bytes / 4 / put_bytes),
            passes,
        })
    };
    let name = format!("{}, {}", size_name(bytes), medium_name(medium));
    let mut contest = Contest::new(bench, name, "µs at p99").with_warm_up();
    let idle = contest.ours("idle", || open(Background::Idle))?;
    for (label, background) in [
        ("checkpointing", Background::Checkpointing),
        ("compacting", Background::Compacting),
        ("both in turn", Background::Both),
    ] {
        let busy = contest.ours(label, || open(background))?;
        contest.ratio(busy, idle, Target::AtMost(3.0));
    }
    contest.run(rounds)
}
