//! A volume that is written far faster than its backing takes it, under each write-back policy.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use holdback::volume::Backing;
use holdback::{Durability, Error, Medium, Policy, Volume};
use holdback_benches::drive::DRAIN_TIMEOUT;
use holdback_stores::FileBacking;

use crate::bench::{Bench, MIB};
use crate::contest::{Contest, Turn, Turns};
use crate::load::Load;
use crate::results::{Case, Target};
use crate::throttle::Throttle;
use crate::writer::Writer;

const BACKING_BYTES_PER_SECOND: u32 = 4 << 20;
const IMAGE_MIB: u32 = 1024;
const WRITE_BYTES: usize = 64 << 10;
const THREADS: u32 = 4;
/// A thread whose writes fail this often ends the line.
const MAX_ERRORS: u32 = 10;
const MAX_WAIT_MS: f32 = 2000.0;

/// An image, or the journal beside it. Their writes share one rate.
struct SlowBacking(Box<dyn Backing>, Arc<Throttle>);

impl Backing for SlowBacking {
    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read(offset, buffer)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.1.spend(bytes.len());
        self.0.write(offset, bytes)
    }

    fn flush(&self) -> io::Result<()> {
        self.0.flush()
    }

    fn store_journal(&self, create_bytes: Option<u64>) -> io::Result<Option<Box<dyn Backing>>> {
        let journal = self.0.store_journal(create_bytes)?;
        Ok(journal.map(|journal| Box::new(Self(journal, Arc::clone(&self.1))) as _))
    }
}

/// It has a part of the image to itself.
struct Client {
    writer: Writer,
    first_block: u32,
    errors: u32,
    /// Those that ended in the second half of the turn.
    settled_writes: u32,
}

impl Client {
    /// A write that has waited in vain is counted, and made again.
    fn write(&mut self, volume: &Volume) -> Result<()> {
        let block = fastrand::u32(..self.writer.records());
        let offset = u64::from(self.first_block + block) * WRITE_BYTES as u64;
        let (_, bytes) = self.writer.next_for(block);
        loop {
            match volume.write(offset, bytes, Durability::Durable) {
                Err(Error::JournalFull { .. } | Error::TimedOut { .. })
                    if self.errors < MAX_ERRORS =>
                {
                    self.errors += 1;
                }
                outcome => return Ok(outcome?),
            }
        }
    }
}

fn overload(volume: &Volume, clients: &mut [Client], duration: Duration) -> Result<Turn> {
    let started = Instant::now();
    let done = Load::lasting(duration).run(clients, |client| {
        client.write(volume)?;
        client.settled_writes += u32::from((duration / 2..duration).contains(&started.elapsed()));
        Ok(())
    })?;
    let total = |count: fn(&Client) -> u32| f64::from(clients.iter().map(count).sum::<u32>());
    let settled_mib = total(|client| client.settled_writes) * WRITE_BYTES as f64 / MIB as f64;
    let rate = settled_mib / (duration / 2).as_secs_f64();
    Ok(Turn::of(done.latencies.longest().as_secs_f64() * 1e3)
        .with_note("Errors", total(|client| client.errors))
        .with_note("MiB/s, second half", rate)
        .with_latencies(done.latencies))
}

fn check(image: &Path, clients: &[Client]) -> Result<()> {
    let image = File::open(image)?;
    (clients.iter()).try_for_each(|client| client.writer.check_image(&image, client.first_block))
}

fn turn(bench: &Bench, policy: Policy) -> Result<Turn> {
    let (local, remote) = (bench.site(Medium::Ssd)?, bench.site(Medium::Emulated)?);
    let image = remote.folder().join("image");
    let image_bytes = u64::from(bench.count(IMAGE_MIB)) * MIB;
    let throttle = Arc::new(Throttle::new(BACKING_BYTES_PER_SECOND));
    let file = Box::new(FileBacking::open_or_create(&image, image_bytes)?);
    let volume = Volume::builder(local.journal())
        .medium(local.medium)
        .journal_size(local.journal_bytes)
        .policy(policy)
        .open(SlowBacking(file, Arc::clone(&throttle)))?;

    let blocks = (image_bytes / WRITE_BYTES as u64) as u32 / THREADS;
    let client = |index| Client {
        writer: Writer::new(blocks, WRITE_BYTES),
        first_block: index * blocks,
        errors: 0,
        settled_writes: 0,
    };
    let mut clients: Vec<_> = (0..THREADS).map(client).collect();
    let turn = overload(&volume, &mut clients, bench.millis(30_000));
    throttle.lift();
    let turn = turn?;
    volume.close(DRAIN_TIMEOUT)?;
    check(&image, &clients).map(|()| turn)
}

pub fn measure(bench: &Bench) -> Result<Vec<Case>> {
    let mut contest = Contest::new(bench, "Longest wait", "ms");
    let side = |policy| move || Ok(Turns(move || turn(bench, policy)));
    for policy in [Policy::Ordered, Policy::Journaled, Policy::Unordered] {
        contest.ours(&policy.to_string(), side(policy))?;
    }
    contest.theirs("write-through", side(Policy::WriteThrough))?;
    let mut case = contest.run(1)?;
    case.hold_to("the limit", Target::AtMost(1.0), |_| MAX_WAIT_MS);
    Ok(vec![case])
}
