//! Gathers a cache's figures from its parts.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::Stats;
use crate::path::Engine;

pub(super) fn stats(engine: &Engine) -> Stats {
    let usage = engine.log.usage();
    let sent = (engine.board.status.lock().queues.iter().map(|it| it.sent)).max();
    let (retained_bytes, retained_time) = engine.log.retained(&usage, sent.unwrap_or_default());
    // Before the shards, so that no record is counted as retired and not as journaled.
    let status = engine.board.status.lock();
    let (counts, unhealed) = (status.counts, status.unhealed);
    let uptime = engine.runtime.now();
    let mut stats = Stats {
        medium: engine.log.medium(),
        policy: engine.options.policy,
        store_mode: status.mode.0,
        failure: (status.refusal.iter())
            .find(|refusal| !matches!(refusal, crate::Error::Closed))
            .or(status.failure.as_ref())
            .map(ToString::to_string),
        paused: status.requests.is_paused,
        halted: status.is_halted,
        journal_failed: false,
        stopped: status.refusal.is_some(),
        memory_bytes: 0,
        cached_bytes: 0,
        cached_entries: 0,
        hits: 0,
        misses: 0,
        loads: engine.remote.loads.load(Relaxed),
        writes: engine.board.written_through.load(Relaxed),
        pending_writes: 0,
        pending_keys: 0,
        oldest_pending: None,
        evictions: 0,
        drain_rate: counts.drained.rate(uptime),
        drain_time: None,
        commit_latency: engine.commits.histogram(),
        dead_letters: status.letters.len() as u64,
        journal_bytes: usage.size_bytes,
        journal_used_bytes: usage.used_bytes + usage.shelf_bytes,
        syncs: 0,
        compactions: 0,
        checkpoints: counts.batches,
        checkpointed_changes: counts.changes,
        store_failures: engine.remote.failures.load(Relaxed),
        retained_bytes,
        retained_time,
        healing: unhealed.is_some(),
        healings: counts.healings,
        healed_writes: counts.healed,
        sweeps: counts.sweeps,
        swept_rows: counts.swept_rows,
        sweep_failures: counts.failed_sweeps,
    };
    drop(status);
    stats.syncs = engine.log.syncs();
    (stats.journal_failed, stats.compactions) = (engine.log.has_failed(), engine.log.compactions());
    for cell in engine.index.iter() {
        let shard = engine.index.lock(cell);
        stats.memory_bytes += shard.cached.capacity();
        stats.cached_bytes += shard.cached.bytes();
        stats.cached_entries += shard.cached.len() as u64;
        stats.evictions += shard.cached.evictions();
        stats.hits += cell.hits.load(Relaxed);
        stats.misses += cell.misses.load(Relaxed);
        stats.writes += shard.records;
        stats.pending_writes += shard.records + shard.recovered;
        stats.pending_keys += shard.pending.keys() as u64;
    }
    stats.pending_writes =
        stats.pending_writes.saturating_sub(counts.retired) + unhealed.unwrap_or(0);
    stats.drain_time = match stats.pending_writes {
        0 => Some(Duration::ZERO),
        _ if stats.paused || stats.halted || stats.failure.is_some() => None,
        writes => counts
            .drained
            .time_for(writes, engine.options.max_rate, uptime),
    };
    stats.oldest_pending =
        (stats.pending_writes > 0).then(|| engine.log.pace.oldest().unwrap_or_default());
    stats
}
