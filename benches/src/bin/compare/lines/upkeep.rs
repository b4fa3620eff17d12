//! The longest put while an operator grows the journal, or lists what is pending.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use holdback::{Cache, Medium};

use crate::bench::{Bench, MIB, medium_name, record_bytes};
use crate::contest::{Contest, Side, Turn, Turns};
use crate::machine;
use crate::results::{Case, Target};
use crate::subject::Subject;
use crate::writer::Writer;

const VALUE_BYTES: usize = 100;
/// So that the writer never meets the pace of the store, or a full journal.
const PAUSE: Duration = Duration::from_micros(100);

/// Puts for as long as `work` runs on another thread, and gives the longest put in milliseconds.
fn put_during(
    cache: &Cache,
    writer: &mut Writer,
    work: impl FnOnce() -> Result<()> + Send,
) -> Result<Turn> {
    let (started, mut longest) = (Instant::now(), Duration::ZERO);
    std::thread::scope(|scope| {
        let worker = scope.spawn(work);
        while !worker.is_finished() {
            let before = Instant::now();
            writer.put(cache)?;
            longest = longest.max(before.elapsed());
            std::thread::sleep(PAUSE);
        }
        worker.join().ok().context("the work has panicked")?
    })?;
    let turn = Turn::of(longest.as_secs_f64() * 1e3);
    Ok(turn.with_note("Seconds", started.elapsed().as_secs_f64()))
}

pub fn growth(bench: &Bench) -> Result<Vec<Case>> {
    let on = |medium| {
        let turn = move |grows: bool| {
            let (site, records) = (bench.site(medium)?, bench.count(100_000));
            let (size_bytes, rest) = (8 * site.journal_bytes, bench.millis(1000));
            let subject = Subject::over_array(site, records, VALUE_BYTES)?;
            let (cache, mut writer) = (&subject.cache, Writer::new(records, VALUE_BYTES));
            let turn = put_during(cache, &mut writer, || {
                match grows {
                    true => cache.grow_journal(size_bytes)?,
                    false => std::thread::sleep(rest),
                }
                Ok(())
            })?;
            subject.check(&[writer]).map(|()| turn)
        };
        let mut contest = Contest::new(bench, medium_name(medium), "ms for the longest put");
        contest.ours("growing eightfold", || Ok(Turns(move || turn(true))))?;
        contest.theirs("not growing", || Ok(Turns(move || turn(false))))?;
        let mut case = contest.run(5)?;
        case.hold_to("limit", Target::AtMost(1.0), |_| 50.0);
        Ok(case)
    };
    [Medium::Emulated, Medium::Ssd]
        .into_iter()
        .map(on)
        .collect()
}

struct Listing(Subject, Writer);

impl Side for Listing {
    fn turn(&mut self) -> Result<Turn> {
        let Self(Subject { cache, .. }, writer) = self;
        let memory = || machine::size_bytes("/proc/self/status", "RssAnon").unwrap_or(0);
        let (before, mut most, mut listed) = (memory(), 0, 0);
        let turn = put_during(cache, writer, || {
            for write in cache.pending_writes() {
                listed += write?.changes.len();
                if listed % 100_000 == 1 {
                    most = most.max(memory());
                }
            }
            Ok(())
        })?;
        ensure!(listed >= writer.records() as usize, "a key is not listed");
        Ok(turn.with_note(
            "Added memory, MiB",
            most.saturating_sub(before) as f64 / MIB as f64,
        ))
    }

    fn check(&mut self) -> Result<()> {
        self.0.cache.resume();
        self.0.check(std::slice::from_ref(&self.1))
    }
}

pub fn listing(bench: &Bench) -> Result<Vec<Case>> {
    let records = bench.count(if bench.settings.quick {
        1_000_000
    } else {
        10_000_000
    });
    let mut contest = Contest::new(bench, medium_name(Medium::Ssd), "ms for the longest put");
    contest.ours("listing", || {
        let mut site = bench.site(Medium::Ssd)?;
        site.journal_bytes = 2 * u64::from(records) * record_bytes(VALUE_BYTES) + 64 * MIB;
        let subject = Subject::over_array(site, records, VALUE_BYTES)?;
        let mut writer = Writer::new(records, VALUE_BYTES);
        subject.cache.pause();
        writer.fill(&subject.cache)?;
        Ok(Listing(subject, writer))
    })?;
    let mut case = contest.run(3)?;
    case.hold_to("limit", Target::AtMost(1.0), |_| 50.0);
    Ok(vec![case])
}
