//! The figures that `stats` reports: memcached's, under its names, and then the cache's own.

use std::time::{Instant, SystemTime};

use holdback::Stats;

use super::{Action, Answer, SERVER_VERSION, StoreMode};
use crate::counters::{Count, Tally};
use crate::{Config, Monitor};

pub(crate) struct Statistics {
    pub monitor: Monitor,
    started: Instant,
    config: Config,
}

pub(super) fn count(tally: &Tally, action: Action, answer: &Answer) {
    let hit_or_miss = |hits: &Count, misses: &Count| match answer {
        Answer::Found(_) | Answer::Done | Answer::Counter(_) => hits.add(1),
        Answer::Absent => misses.add(1),
        Answer::Exists => tally.cas_badval.add(1),
        Answer::Stats(_) | Answer::Forbidden | Answer::Failed(_) => {}
    };
    tally
        .server_errors
        .add(matches!(answer, Answer::Failed(_)).into());
    match action {
        Action::Get => {
            tally.cmd_get.add(1);
            hit_or_miss(&tally.get_hits, &tally.get_misses);
        }
        Action::Store(mode, ..) => {
            tally.cmd_set.add(1);
            tally.total_items.add(matches!(answer, Answer::Done).into());
            if let StoreMode::CompareAndSwap(_) = mode {
                hit_or_miss(&tally.cas_hits, &tally.cas_misses);
            }
        }
        Action::Touch(_) | Action::GetAndTouch(_) => {
            tally.cmd_touch.add(1);
            hit_or_miss(&tally.touch_hits, &tally.touch_misses);
        }
        Action::Delete => hit_or_miss(&tally.delete_hits, &tally.delete_misses),
        Action::Increment(_) => hit_or_miss(&tally.incr_hits, &tally.incr_misses),
        Action::Decrement(_) => hit_or_miss(&tally.decr_hits, &tally.decr_misses),
        Action::Flush(_) => tally.cmd_flush.add(1),
        Action::Login => {
            tally.auth_cmds.add(1);
            tally
                .auth_errors
                .add(matches!(answer, Answer::Forbidden).into());
        }
        Action::Stats | Action::Nothing => {}
    }
}

impl Statistics {
    pub fn new(config: &Config, monitor: Monitor) -> Self {
        Self {
            monitor,
            started: Instant::now(),
            config: config.clone(),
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
        add("max_connections", &self.config.max_connections);
        let counters = self.monitor.counters();
        add("curr_connections", &counters.curr_connections);
        for (name, _, total) in counters.totals() {
            add(name, &total);
        }
        add("limit_maxbytes", &cache.memory_bytes);
        add("threads", &self.config.threads);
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
