//! When a value was last written or read, for the flags `h` and `l`.
//!
//! The cache keeps no such time, and an embedded one should not pay for it. This is a fixed table in which
//! a value takes the place of any other with the same slot, so it forgets values that are seldom read.

use std::hash::BuildHasher;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use holdback::Version;

use crate::command::unix_seconds;

const SLOTS: usize = 1 << 16;

const WAS_READ: u64 = 1 << 32;

#[derive(Clone, Copy, Default)]
pub(crate) struct LastAccess {
    pub idle_seconds: u32,
    /// Whether it has been read since it was written.
    pub was_read: bool,
}

pub(crate) struct Accesses {
    /// 31 bits of a value's hash, [`WAS_READ`], and the low half of a Unix time.
    slots: Box<[AtomicU64]>,
    hasher: foldhash::quality::RandomState,
}

impl Accesses {
    pub fn new() -> Self {
        Self {
            slots: std::iter::repeat_with(AtomicU64::default)
                .take(SLOTS)
                .collect(),
            hasher: Default::default(),
        }
    }

    fn slot(&self, key: &[u8], version: Version) -> (&AtomicU64, u64) {
        let hash = self.hasher.hash_one((key, version));
        (&self.slots[hash as usize % SLOTS], hash >> 33 << 33)
    }

    pub fn last(&self, key: &[u8], version: Version) -> LastAccess {
        let (slot, print) = self.slot(key, version);
        let known = Some(slot.load(Relaxed)).filter(|known| known >> 33 << 33 == print);
        known.map_or_else(LastAccess::default, |known| LastAccess {
            idle_seconds: (unix_seconds() as u32).saturating_sub(known as u32),
            was_read: known & WAS_READ != 0,
        })
    }

    #[inline]
    pub fn note(&self, key: &[u8], version: Version, is_read: bool) {
        let (slot, print) = self.slot(key, version);
        let new = print + u64::from(is_read) * WAS_READ + u64::from(unix_seconds() as u32);
        // A hot key's line stays shared between cores if it is written only once a second.
        if slot.load(Relaxed) != new {
            slot.store(new, Relaxed);
        }
    }
}
