//! The journal alone, against the instructions that it cannot do without, and against libpmemlog.
//!
//! A turn appends a fixed number of records. Reading them back and releasing them is not timed.

use anyhow::{Context, Result, ensure};
use holdback::Medium;
use holdback_journal::{Journal, medium};
use holdback_pmem::{Mode, Region};

use crate::bench::{Bench, MIB, record_bytes, size_name};
use crate::contest::{Contest, Side, Turn, Turns};
use crate::load::Load;
use crate::peers::pmdk::PmemLog;
use crate::results::{Case, Target};

const CACHE_LINE_BYTES: usize = 64;
const FILLER: u8 = 7;

/// One thread's records. Each starts with the thread's number and its own.
#[repr(align(128))]
struct Records {
    thread: u32,
    count: u32,
    bytes: Vec<u8>,
}

impl Records {
    fn for_threads(threads: u32, bytes: usize) -> Vec<Self> {
        let one = |thread: u32| {
            // The spare capacity keeps the next thread's record off this one's cache lines.
            let mut record = Vec::with_capacity(bytes + 2 * CACHE_LINE_BYTES);
            record.extend(thread.to_le_bytes());
            record.resize(bytes, FILLER);
            Self {
                thread,
                count: 0,
                bytes: record,
            }
        };
        (0..threads).map(one).collect()
    }

    #[inline]
    fn next(&mut self) -> &[u8] {
        self.bytes[4..8].copy_from_slice(&self.count.to_le_bytes());
        self.count += 1;
        &self.bytes
    }
}

#[derive(Clone, Copy)]
struct Work {
    threads: u32,
    records: u32,
    bytes: usize,
}

impl Work {
    fn each(self) -> u32 {
        self.records / self.threads
    }

    fn run(self, step: impl Fn(&mut Records) -> Result<()> + Sync) -> Result<Turn> {
        let load = Load::of_steps(self.each().into()).sampled();
        let mut threads = Records::for_threads(self.threads, self.bytes);
        Ok(load.run(&mut threads, step)?.rate())
    }

    /// Checks that `read` shows each thread's records, in their order.
    fn check(
        self,
        read: impl FnOnce(&mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()>,
    ) -> Result<()> {
        let mut threads = Records::for_threads(self.threads, self.bytes);
        read(&mut |record| {
            let thread = record.first().and_then(|at| threads.get_mut(*at as usize));
            let thread = thread.context("a record is no thread's")?;
            ensure!(record == thread.next(), "a record does not read back");
            Ok(())
        })?;
        let is_whole = threads.iter().all(|thread| thread.count == self.each());
        ensure!(is_whole, "some records do not read back");
        Ok(())
    }
}

pub fn measure(bench: &Bench) -> Result<Vec<Case>> {
    bench.at_each_size(|bytes| {
        let room = bench.journal_bytes(256 * MIB) / 2;
        let records = (room / record_bytes(bytes)) as u32;
        let [one, two] = [1, 2].map(|threads| Work {
            threads,
            records,
            bytes,
        });
        let mut contest = Contest::new(bench, size_name(bytes), "appends/s").with_warm_up();
        let ours = contest.ours("Holdback, 1 thread", || journal(bench, one))?;
        let both = contest.ours("Holdback, 2 threads", || journal(bench, two))?;
        let bare = contest.theirs("bare stores, 1 thread", || stream(bench, one))?;
        let both_bare = contest.theirs("bare stores, 2 threads", || stream(bench, two))?;
        let log = contest.theirs("libpmemlog, 1 thread", || pmemlog(bench, one))?;
        contest.ratio(ours, bare, Target::AtLeast(0.5));
        contest.ratio(ours, log, Target::AtLeast(1.0));
        contest.ratio(both, ours, Target::AtLeast(1.6));
        contest.ratio(both_bare, bare, Target::None);
        contest.run(15)
    })
}

fn journal(bench: &Bench, work: Work) -> Result<impl Side> {
    let site = bench.site(Medium::Emulated)?;
    let format = |mut blank| Journal::format(&mut blank, fastrand::u128(..), b"");
    medium::create(&site.journal(), site.journal_bytes, site.medium, format)?;
    let journal = Journal::recover(medium::open(&site.journal(), site.medium)?)?;
    journal.start(b"")?;
    Ok(Turns(move || {
        let _kept = &site;
        let turn = work.run(|records| {
            // As the engine does: an append that says it is durable needs no wait.
            let appended = journal.append(&[records.next()])?;
            if !appended.is_durable {
                journal.wait(appended.sequence)?;
            }
            Ok(())
        })?;
        let mut scan = journal.scan(journal.durable());
        work.check(|visit| {
            while let Some(found) = scan.next_record()? {
                visit(found.payload)?;
            }
            Ok(())
        })?;
        let mut edit = journal.edit();
        edit.release(&scan.cursor());
        edit.commit(b"")?;
        Ok(turn)
    }))
}

/// Streaming stores of the whole cache lines that hold a record, and a fence.
#[allow(unsafe_code)]
fn stream(bench: &Bench, mut work: Work) -> Result<impl Side> {
    work.bytes = work.bytes.next_multiple_of(CACHE_LINE_BYTES);
    let site = bench.site(Medium::Emulated)?;
    let file = tempfile::tempfile_in(site.folder())?;
    file.set_len(site.journal_bytes)?;
    let region = Region::map(&file, site.journal_bytes, Mode::Emulated)?;
    Ok(Turns(move || {
        work.run(|records| {
            let place = u64::from(records.thread * work.each() + records.count);
            // SAFETY: the file has no name, each thread has its own part, and the fence follows.
            unsafe { region.write(place * work.bytes as u64, records.next()) };
            region.fence();
            Ok(())
        })
    }))
}

fn pmemlog(bench: &Bench, work: Work) -> Result<impl Side> {
    let site = bench.site(Medium::Emulated)?;
    let mut log = PmemLog::create(&site.journal(), site.journal_bytes)?;
    Ok(Turns(move || {
        let _kept = &site;
        let turn = work.run(|records| log.append(records.next()))?;
        log.take(|all| work.check(|visit| all.chunks(work.bytes).try_for_each(visit)))?;
        Ok(turn)
    }))
}
