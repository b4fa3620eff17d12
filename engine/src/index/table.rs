//! Spreads keys over shards.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use crossbeam_utils::CachePadded;
use foldhash::SharedSeed;
use foldhash::fast::SeedableRandomState;
use holdback_journal::sync::RwLock;

use super::Shard;
use crate::options::Options;
use crate::runtime::{Runtime, Signal};

/// A smaller shard could not cache values of a few MiB.
const MIN_SHARD_BYTES: u64 = 4 << 20;

/// A shard, and what goes with it outside its lock.
#[repr(C)]
pub(crate) struct Cell {
    pub hits: AtomicU64,
    pub shard: RwLock<Shard>,
    pub misses: AtomicU64,
    /// Raised when a lease on one of its keys ends.
    pub released: Signal,
}

pub(crate) struct Shards {
    cells: Box<[CachePadded<Cell>]>,
    hasher: SeedableRandomState,
}

impl Shards {
    pub fn new(options: &Arc<Options>, runtime: &Runtime, first_version: u64) -> Self {
        let (seed, count) = if runtime.has_threads() {
            let most = std::thread::available_parallelism()
                .map_or(1, usize::from)
                .max(4) as u64
                * 4;
            (
                SharedSeed::global_random(),
                (options.memory_bytes / MIN_SHARD_BYTES).clamp(1, most),
            )
        } else {
            (SharedSeed::global_fixed(), 2)
        };
        let hasher = SeedableRandomState::with_seed(runtime.random(), seed);
        let cell = |_| Cell {
            hits: AtomicU64::new(0),
            shard: RwLock::new(Shard::new(
                options,
                options.memory_bytes / count,
                &hasher,
                first_version,
            )),
            misses: AtomicU64::new(0),
            released: Signal::default(),
        };
        Self {
            cells: (0..count).map(cell).map(CachePadded::new).collect(),
            hasher,
        }
    }

    /// A shard's tables hash keys alike, and go by the highest and the lowest bits.
    #[inline]
    fn index_of(&self, hash: u64) -> usize {
        ((u64::from((hash >> 25) as u32) * self.cells.len() as u64) >> 32) as usize
    }

    #[inline]
    pub fn index(&self, key: &[u8]) -> usize {
        self.index_of(self.hasher.hash_one(key))
    }

    /// The key's shard, and its hash there.
    #[inline]
    pub fn locate(&self, key: &[u8]) -> (&Cell, u64) {
        let hash = self.hasher.hash_one(key);
        (self.at(self.index_of(hash)), hash)
    }

    #[inline]
    pub fn of(&self, key: &[u8]) -> &Cell {
        self.at(self.index(key))
    }

    #[inline]
    pub fn at(&self, index: usize) -> &Cell {
        &self.cells[index]
    }

    /// In the order in which several must be locked.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Cell> {
        self.cells.iter().map(|cell| &**cell)
    }
}
