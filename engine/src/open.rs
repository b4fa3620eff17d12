//! Opens a cache: puts its parts together, recovers, claims the store and starts the threads.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use holdback_journal::medium::Opened;
use holdback_journal::sync::{Mutex, Ordering};

use crate::checkpoint::{Board, Checkpointer};
use crate::engine::{Engine, Pools};
use crate::index::Shards;
use crate::log::file::{self as journal_file, OnProgress};
use crate::options::Options;
use crate::record::{PARTITIONS, QueueId, State};
use crate::remote::Link;
use crate::runtime::Runtime;
use crate::stats::Stopwatch;
use crate::{Cache, Error, Policy, Result, Store};

/// More versions than one opening can give out in one shard before the clock has overtaken them.
const VERSIONS_PER_OPENING: u64 = 1 << 40;

pub(crate) struct Parts {
    pub path: Arc<Path>,
    pub options: Options,
    pub medium: Opened,
    pub store: Box<dyn Store>,
    pub runtime: Runtime,
}

pub(crate) fn first_state(options: &Options) -> State {
    State::new(&options.name, options.policy)
}

pub(crate) fn open(parts: Parts, progress: OnProgress) -> Result<Cache> {
    let engine = Arc::new(assemble(parts)?);
    let mut checkpointer = engine.checkpointer.lock();
    let oldest = engine.recover(checkpointer.state(), progress)?;
    checkpointer.add_drains(&engine, oldest);
    checkpointer.recover_shelf(&engine)?;
    journal_file::start(&engine.journal, checkpointer.state());
    let claimed = checkpointer.claim_at_open(&engine);
    drop(checkpointer);
    // From here on, dropping the handle closes the journal.
    let cache = Cache::new(Arc::clone(&engine));
    claimed?;
    start_threads(&engine).map_err(|cause| journal_file::thread_failure(&engine.path, cause))?;
    Ok(cache)
}

fn assemble(
    Parts {
        path,
        options,
        medium,
        store,
        runtime,
    }: Parts,
) -> Result<Engine> {
    let (journal, state) = journal_file::recover(medium, &path, &options)?;
    let mut state = state.of_cache(&path)?;
    let (last, epoch) = (journal.last(), runtime.random());
    if state.queues.iter().any(|queue| queue.marked > last) || state.merged_through > last {
        return Err(Error::Unreadable("a state"));
    }
    // The clock covers a new journal, and a copy. The floor covers a clock that was set back.
    let first_version = state
        .version_floor
        .max(runtime.unix_time().as_nanos() as u64)
        .min(u64::MAX / 4 * 3);
    state.version_floor = first_version + VERSIONS_PER_OPENING;
    (state.policy, state.has_points) = (options.policy, options.consistency_points);
    state.uses_slots |= options.may_write_through();
    state.begin_epoch(epoch, last);
    let default_queues = match options.policy {
        Policy::Unordered => PARTITIONS
            .map(|name| {
                state
                    .find_queue(name)
                    .unwrap_or_else(|| state.add_queue(name))
            })
            .into(),
        _ => vec![QueueId::DEFAULT],
    };

    let options = Arc::new(options);
    let board = Board::new(options.consistency_points);
    board
        .merged_through
        .store(state.merged_through.0, Ordering::SeqCst);
    Ok(Engine {
        shards: Shards::new(&options, &runtime, first_version),
        link: Link::new(store, journal.id(), &options.name, state.uses_slots),
        checkpointer: Mutex::new(Checkpointer::new(state, epoch, last)),
        pools: Pools::new(&runtime),
        parked_bytes: AtomicUsize::new(0),
        waiting_clears: AtomicUsize::new(0),
        tokens: AtomicU64::new(0),
        commits: Stopwatch::new(journal.medium().is_pmem() && !options.policy.is_synchronous()),
        path,
        options,
        runtime,
        journal,
        board,
        default_queues,
    })
}

fn start_threads(engine: &Arc<Engine>) -> std::io::Result<()> {
    if !engine.runtime.has_threads() {
        return Ok(());
    }
    // Two, so that one group can start while another is in flight.
    let syncers = if engine.journal.medium().is_pmem() {
        0
    } else {
        2
    };
    let pools = &engine.pools;
    pools.loops.start(1 + syncers)?;
    [&pools.jobs, &pools.loads, &pools.writes]
        .into_iter()
        .try_for_each(|pool| pool.start(1))?;
    for engine in std::iter::repeat_n(engine, syncers).cloned() {
        pools.loops.run(move || engine.journal.run_syncer());
    }
    if syncers == 0 && engine.journal.usage().used_bytes > 0 {
        let engine = Arc::clone(engine);
        pools.loads.run(move || engine.journal.fault_in());
    }
    let engine = Arc::clone(engine);
    pools.loops.run(move || {
        Checkpointer::run(&engine);
        // Logged only here: one that is found while opening goes to the caller.
        if let Err(mismatch @ Error::Mismatch(_)) = engine.board.check_readable() {
            tracing::error!(%mismatch, "the cache has stopped");
        }
    });
    Ok(())
}
