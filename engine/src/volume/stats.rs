//! A volume's figures.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use holdback_journal::sync::Mutex;

use super::BLOCK_BYTES;
use super::engine::Engine;
use crate::stats::{Meter, Stopwatch};
use crate::{JournalError, Stats, StoreMode};

pub(super) struct Counts {
    pub hits: AtomicU64,
    pub misses: AtomicU64,
    pub loads: AtomicU64,
    pub writes: AtomicU64,
    pub batches: AtomicU64,
    pub retired: AtomicU64,
    pub compactions: AtomicU64,
    pub commits: Stopwatch,
    pub drained: Mutex<Meter>,
    failures: AtomicU64,
}

impl Counts {
    pub fn new(is_sampling: bool) -> Self {
        Self {
            hits: AtomicU64::new(0),
            misses: AtomicU64::new(0),
            loads: AtomicU64::new(0),
            writes: AtomicU64::new(0),
            batches: AtomicU64::new(0),
            retired: AtomicU64::new(0),
            compactions: AtomicU64::new(0),
            commits: Stopwatch::new(is_sampling),
            drained: Mutex::default(),
            failures: AtomicU64::new(0),
        }
    }

    pub fn note_failure(&self) {
        self.failures.fetch_add(1, Relaxed);
    }
}

impl Engine {
    pub fn stats(&self) -> Stats {
        let (usage, now, counts) = (self.journal.usage(), self.runtime.now(), &self.counts);
        let (drained, syncs) = (*counts.drained.lock(), self.journal.syncs());
        let index = self.index.read();
        let status = self.status.lock();
        let pending_writes = index.pending.records.len() as u64;
        Stats {
            medium: self.journal.medium(),
            policy: self.options.policy,
            store_mode: match status.failure {
                Some(_) => StoreMode::Failed,
                None if status.is_recovering && pending_writes > 0 => StoreMode::Recovery,
                None => StoreMode::Normal,
            },
            failure: status.failure.as_ref().map(ToString::to_string),
            paused: status.is_paused,
            halted: false,
            stopped: self.check_running().is_err(),
            journal_failed: matches!(self.journal.check_writable(), Err(JournalError::Failed(_))),
            memory_bytes: index.cached.capacity_bytes(),
            cached_bytes: index.cached.bytes(),
            cached_entries: index.cached.len(),
            hits: counts.hits.load(Relaxed),
            misses: counts.misses.load(Relaxed),
            loads: counts.loads.load(Relaxed),
            evictions: index.cached.evictions,
            writes: counts.writes.load(Relaxed),
            pending_writes,
            pending_keys: index.pending.extents.bytes().div_ceil(BLOCK_BYTES),
            oldest_pending: (index.pending.oldest()).map(|(_, it)| now.saturating_sub(it.since)),
            drain_rate: drained.rate(now),
            drain_time: match pending_writes {
                0 => Some(Duration::ZERO),
                _ if status.is_paused || status.failure.is_some() => None,
                writes => drained.time_for(writes, None, now),
            },
            commit_latency: counts.commits.histogram(),
            dead_letters: 0,
            journal_bytes: usage.size_bytes,
            journal_used_bytes: usage.used_bytes,
            syncs,
            compactions: counts.compactions.load(Relaxed),
            checkpoints: counts.batches.load(Relaxed),
            checkpointed_changes: counts.retired.load(Relaxed),
            store_failures: counts.failures.load(Relaxed),
        }
    }
}
