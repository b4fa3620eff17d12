//! Gives out versions. Shards take them in blocks from one count, so no two keys ever have the same.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::Version;

const VERSIONS_IN_A_BLOCK: u64 = 1 << 12;

/// One shard's supply.
#[derive(Clone)]
pub(crate) struct Issuer {
    untaken: Arc<AtomicU64>,
    block: Range<u64>,
}

impl Issuer {
    pub fn starting_at(first: u64) -> Self {
        Self {
            untaken: Arc::new(first.into()),
            block: first..first,
        }
    }

    /// The supply for another shard.
    pub fn share(&self) -> Self {
        Self {
            untaken: Arc::clone(&self.untaken),
            block: self.block.end..self.block.end,
        }
    }

    #[inline]
    pub fn issue(&mut self) -> Version {
        if self.block.is_empty() {
            let first = self.untaken.fetch_add(VERSIONS_IN_A_BLOCK, Relaxed);
            self.block = first..first + VERSIONS_IN_A_BLOCK;
        }
        self.block.start += 1;
        Version(self.block.start - 1)
    }

    /// Above all that it has issued.
    pub fn bound(&self) -> u64 {
        self.block.start
    }
}
