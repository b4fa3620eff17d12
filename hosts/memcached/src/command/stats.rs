//! The figures that `stats` reports: memcached's, under its names, and then the cache's own.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::{Instant, SystemTime};

use holdback::Stats;

use super::{Action, Answer, SERVER_VERSION, StoreMode};
use crate::Config;

macro_rules! counters {
    ($($name:ident)*) => {
        /// Written by one event loop, and aligned so that it shares no cache line with another's.
        #[derive(Default)]
        #[repr(align(128))]
        struct Counters {
            $($name: AtomicU64,)*
        }

        fn totals(threads: &[Counters]) -> Vec<(&'static str, u64)> {
            vec![$((stringify!($name), threads.iter().map(|c| c.$name.load(Relaxed)).sum()),)*]
        }
    };
}

counters! {
    cmd_get cmd_set cmd_flush cmd_touch get_hits get_misses delete_misses delete_hits incr_misses
    incr_hits decr_misses decr_hits cas_misses cas_hits cas_badval touch_hits touch_misses
}

pub(crate) struct Statistics {
    started: Instant,
    threads: Box<[Counters]>,
    max_connections: usize,
    connections: AtomicUsize,
    total_connections: AtomicU64,
    rejected_connections: AtomicU64,
}

/// Counts as one open connection until it is dropped.
pub(crate) struct Seat(Arc<Statistics>);

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.connections.fetch_sub(1, Relaxed);
    }
}

impl Statistics {
    pub fn new(config: &Config) -> Self {
        let threads = std::iter::repeat_with(Counters::default).take(config.threads.get());
        Self {
            started: Instant::now(),
            threads: threads.collect(),
            max_connections: config.max_connections,
            connections: AtomicUsize::new(0),
            total_connections: AtomicU64::new(0),
            rejected_connections: AtomicU64::new(0),
        }
    }

    /// Counts a new connection, unless there are too many.
    pub fn take_seat(self: &Arc<Self>) -> Option<Seat> {
        let one_more = |open| (open < self.max_connections).then_some(open + 1);
        let taken = self.connections.fetch_update(Relaxed, Relaxed, one_more);
        if taken.is_err() {
            self.rejected_connections.fetch_add(1, Relaxed);
            return None;
        }
        self.total_connections.fetch_add(1, Relaxed);
        Some(Seat(Arc::clone(self)))
    }

    pub fn count(&self, thread: usize, action: Action, answer: &Answer) {
        let counters = &self.threads[thread];
        // With a single writer, a load and a store spare the locked instruction.
        let bump = |counter: &AtomicU64| counter.store(counter.load(Relaxed) + 1, Relaxed);
        let hit_or_miss = |hits, misses| match answer {
            Answer::Found(_) | Answer::Done | Answer::Counter(_) => bump(hits),
            Answer::Absent => bump(misses),
            Answer::Exists => bump(&counters.cas_badval),
            Answer::Stats(_) | Answer::Forbidden | Answer::Failed(_) => {}
        };
        match action {
            Action::Get => {
                bump(&counters.cmd_get);
                hit_or_miss(&counters.get_hits, &counters.get_misses);
            }
            Action::Store(mode, ..) => {
                bump(&counters.cmd_set);
                if let StoreMode::CompareAndSwap(_) = mode {
                    hit_or_miss(&counters.cas_hits, &counters.cas_misses);
                }
            }
            Action::Touch(_) | Action::GetAndTouch(_) => {
                bump(&counters.cmd_touch);
                hit_or_miss(&counters.touch_hits, &counters.touch_misses);
            }
            Action::Delete => hit_or_miss(&counters.delete_hits, &counters.delete_misses),
            Action::Increment(_) => hit_or_miss(&counters.incr_hits, &counters.incr_misses),
            Action::Decrement(_) => hit_or_miss(&counters.decr_hits, &counters.decr_misses),
            Action::Flush(_) => bump(&counters.cmd_flush),
            Action::Stats | Action::Nothing => {}
        }
    }

    pub fn report(&self, cache: &Stats) -> Vec<(&'static str, String)> {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let oldest_pending = cache.oldest_pending.unwrap_or_default();
        let mut report = Vec::new();
        let mut add = |name, figure: &dyn ToString| report.push((name, figure.to_string()));

        add("pid", &std::process::id());
        add("uptime", &self.started.elapsed().as_secs());
        add("time", &now.as_secs());
        add("version", &SERVER_VERSION);
        add("pointer_size", &usize::BITS);
        add("max_connections", &self.max_connections);
        add("curr_connections", &self.connections.load(Relaxed));
        add("total_connections", &self.total_connections.load(Relaxed));
        let rejected = self.rejected_connections.load(Relaxed);
        add("rejected_connections", &rejected);
        for (name, total) in totals(&self.threads) {
            add(name, &total);
        }
        add("limit_maxbytes", &cache.memory_bytes);
        add("threads", &self.threads.len());
        add("bytes", &cache.cached_bytes);
        add("curr_items", &cache.cached_entries);

        add("medium", &cache.medium);
        add("policy", &cache.policy);
        add("store_mode", &cache.store_mode);
        add("paused", &u8::from(cache.paused));
        add("halted", &u8::from(cache.halted));
        add("journal_failed", &u8::from(cache.journal_failed));
        add("memory_hits", &cache.hits);
        add("memory_misses", &cache.misses);
        add("loads", &cache.loads);
        add("writes", &cache.writes);
        add("pending_writes", &cache.pending_writes);
        add("pending_keys", &cache.pending_keys);
        add("oldest_pending_ms", &oldest_pending.as_millis());
        add("journal_bytes", &cache.journal_bytes);
        add("journal_used_bytes", &cache.journal_used_bytes);
        add("syncs", &cache.syncs);
        add("checkpoints", &cache.checkpoints);
        add("checkpointed_changes", &cache.checkpointed_changes);
        add("store_failures", &cache.store_failures);
        add("compactions", &cache.compactions);
        add("dead_letters", &cache.dead_letters);
        report
    }
}
