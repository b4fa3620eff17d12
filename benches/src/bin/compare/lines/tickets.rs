//! One thread that keeps many writes in flight, against the device's rate for as many bytes at once.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::Result;
use holdback::{Medium, Outcome, Ticket, Write};
use holdback_cli::workload::RecordKey;

use crate::bench::{Bench, size_name};
use crate::contest::{Contest, Side, Turn};
use crate::load::Done;
use crate::peers::Table;
use crate::peers::floor::Overwrites;
use crate::results::{Case, Target};
use crate::subject::Subject;
use crate::writer::Writer;

const IN_FLIGHT: usize = 256;

struct Tickets {
    subject: Subject,
    writer: Writer,
    duration: Duration,
}

impl Side for Tickets {
    fn turn(&mut self) -> Result<Turn> {
        let cache = &self.subject.cache;
        let mut flying = VecDeque::<(Instant, Ticket<Outcome>)>::with_capacity(IN_FLIGHT);
        let (syncs, mut done, started) = (cache.stats().syncs, Done::default(), Instant::now());
        loop {
            let now = Instant::now();
            if flying.len() < IN_FLIGHT && done.elapsed < self.duration {
                let (key, value) = self.writer.next();
                flying.push_back((now, cache.submit(Write::put(key, value))?));
            } else if let Some((submitted, ticket)) = flying.pop_front() {
                ticket.wait()?;
                let now = Instant::now();
                done.latencies.record(now - submitted);
                (done.steps, done.elapsed) = (done.steps + 1, now - started);
            } else {
                break;
            }
        }
        let per_sync = done.steps as f64 / (cache.stats().syncs - syncs) as f64;
        let turn = done.followed_by(|| self.subject.drain())?.rate();
        Ok(turn.with_note("Puts a sync", per_sync))
    }

    fn check(&mut self) -> Result<()> {
        self.subject.check(std::slice::from_ref(&self.writer))
    }
}

pub fn measure(bench: &Bench) -> Result<Vec<Case>> {
    let (records, duration) = (bench.count(100_000), bench.millis(500));
    bench.at_each_size(|bytes| {
        let mut contest = Contest::new(bench, size_name(bytes), "puts/s").with_warm_up();
        let ours = contest.ours("Holdback", || {
            Ok(Tickets {
                subject: Subject::over_array(bench.site(Medium::Ssd)?, records, bytes)?,
                writer: Writer::new(records, bytes),
                duration,
            })
        })?;
        let write_bytes = size_of::<RecordKey>() + bytes;
        let floor = || Overwrites::open(bench, write_bytes, IN_FLIGHT as u32, duration);
        let floor = contest.theirs("bare overwrite and sync", floor)?;
        contest.ratio(ours, floor, Target::AtLeast(0.5));
        contest.run(9)
    })
}
