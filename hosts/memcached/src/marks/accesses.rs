//! When `mg` last read a value, for the flags `h` and `l`.
//!
//! The cache keeps no such time, and its reads should not pay for one. This is a fixed table in which
//! a value takes the place of any other with the same slot, so it forgets values that are seldom read.

use std::hash::BuildHasher;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use holdback::Version;

use crate::command::unix_seconds;

const SLOTS: usize = 1 << 16;

pub(crate) struct Accesses {
    /// The upper half of a value's hash, and below it the low half of a Unix time.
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

    /// The seconds since this version of the key was last read. With `is_access`, that is now.
    pub fn idle_seconds(&self, key: &[u8], version: Version, is_access: bool) -> Option<u32> {
        let (hash, now) = (self.hasher.hash_one((key, version)), unix_seconds() as u32);
        let slot = &self.slots[hash as usize % SLOTS];
        let (old, new) = (slot.load(Relaxed), hash >> 32 << 32 | u64::from(now));
        // A hot key's line stays shared between cores if it is written only once a second.
        if is_access && old != new {
            slot.store(new, Relaxed);
        }
        (old >> 32 == hash >> 32).then(|| now.saturating_sub(old as u32))
    }
}
