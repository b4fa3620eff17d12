//! What a call through the C library costs, against the same call in Rust, from the same loop.

use std::hint::black_box;

use anyhow::{Result, ensure};
use holdback::{Cache, Medium};
use holdback_benches::drive::DRAIN_TIMEOUT;
use holdback_cli::workload::{Mix, RecordKey, Ycsb};
use holdback_stores::MemoryStore;

use crate::bench::{Bench, Site, record_bytes, size_name};
use crate::contest::{Contest, Side, Turn};
use crate::installed::Installed;
use crate::library::LibraryCache;
use crate::load::Load;
use crate::results::{Case, Target};
use crate::subject::MEMORY_BYTES;
use crate::writer::{Writer, check};

const TARGET: Target = Target::AtLeast(0.95);

trait Calls: Sync {
    fn read<T>(&self, key: &[u8], read: impl FnOnce(&[u8]) -> T) -> Result<Option<T>>;
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()>;
    fn checkpoint(&self) -> Result<()>;
    fn invalidate_all(&self) -> Result<()>;
}

impl Calls for Cache {
    #[inline]
    fn read<T>(&self, key: &[u8], read: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        Ok(self.get(key)?.map(|value| read(&value)))
    }

    #[inline]
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.put(key, value)?)
    }

    fn checkpoint(&self) -> Result<()> {
        Ok(self.checkpoint(DRAIN_TIMEOUT)?)
    }

    fn invalidate_all(&self) -> Result<()> {
        self.invalidate_all();
        Ok(())
    }
}

impl Calls for LibraryCache {
    #[inline]
    fn read<T>(&self, key: &[u8], read: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        self.read(key, read)
    }

    #[inline]
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.put(key, value)
    }

    fn checkpoint(&self) -> Result<()> {
        self.checkpoint()
    }

    fn invalidate_all(&self) -> Result<()> {
        self.invalidate_all()
    }
}

#[derive(Clone, Copy)]
enum Call {
    Hit,
    Put,
}

struct Caller<C> {
    cache: C,
    call: Call,
    load: Load,
    bytes: usize,
    writer: [Writer; 1],
    /// Drawn beforehand, so that drawing them is not timed.
    keys: Vec<RecordKey>,
    _site: Site,
}

impl<C: Calls> Caller<C> {
    fn new(
        bench: &Bench,
        call: Call,
        bytes: usize,
        open: impl FnOnce(&Site) -> Result<C>,
    ) -> Result<Self> {
        let (site, records) = (bench.site(Medium::Emulated)?, bench.count(100_000));
        let (cache, mut writer) = (open(&site)?, Writer::new(records, bytes));
        for record in 0..records {
            let (key, value) = writer.next_for(record);
            cache.put(key.as_ref(), value)?;
        }
        cache.checkpoint()?;
        let reads = Ycsb::new(Mix::C, records.try_into()?, 1).take(bench.count(1_000_000) as usize);
        let load = match call {
            Call::Hit => Load::lasting(bench.millis(150)),
            // Too few to start a checkpoint, which would only blur the difference.
            Call::Put => Load::of_steps(site.journal_bytes / 5 / record_bytes(bytes)),
        };
        Ok(Self {
            cache,
            call,
            load: load.sampled(),
            bytes,
            writer: [writer],
            keys: reads.map(|read| RecordKey::new(read.record)).collect(),
            _site: site,
        })
    }
}

impl<C: Calls> Side for Caller<C> {
    fn turn(&mut self) -> Result<Turn> {
        let (cache, keys, bytes) = (&self.cache, &self.keys, self.bytes);
        let done = match self.call {
            Call::Hit => self.load.run(&mut [0_usize], |place| {
                *place = place.checked_sub(1).unwrap_or(keys.len() - 1);
                let found = cache.read(keys[*place].as_ref(), |value| black_box(value).len())?;
                ensure!(found == Some(bytes), "a read found nothing");
                Ok(())
            }),
            Call::Put => self.load.run(&mut self.writer, |writer| {
                let (key, value) = writer.next();
                cache.put(key.as_ref(), value)
            }),
        }?;
        cache.checkpoint()?;
        Ok(done.rate())
    }

    fn check(&mut self) -> Result<()> {
        self.cache.invalidate_all()?;
        let read = |key: &&[u8]| self.cache.read(key, <[u8]>::to_vec);
        check(&self.writer, |keys| keys.iter().map(read).collect())
    }
}

pub fn measure(bench: &Bench) -> Result<Vec<Case>> {
    let installed = Installed::new(bench, &["ffi"])?;
    let library = installed.file("lib/libholdback.so")?;
    let in_c = |site: &Site| {
        LibraryCache::open(&library, &site.journal(), site.journal_bytes, MEMORY_BYTES)
    };
    let in_rust = |site: &Site| {
        Ok(site
            .builder()
            .memory(MEMORY_BYTES)
            .open(MemoryStore::new())?)
    };
    let compare = |call, name, unit| {
        bench.at_each_size(|bytes| {
            let name = format!("{name}, {}", size_name(bytes));
            let mut contest = Contest::new(bench, name, unit).with_warm_up();
            let c = contest.ours("Through C", || Caller::new(bench, call, bytes, in_c))?;
            let rust = contest.theirs("In Rust", || Caller::new(bench, call, bytes, in_rust))?;
            contest.ratio(c, rust, TARGET);
            contest.run(21)
        })
    };
    Ok([
        compare(Call::Hit, "Hits", "hits/s")?,
        compare(Call::Put, "Puts", "puts/s")?,
    ]
    .concat())
}
