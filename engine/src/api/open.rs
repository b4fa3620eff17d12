//! Opens a cache: puts its parts together, recovers, claims the store and starts the threads.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use holdback_journal::medium::Opened;
use holdback_journal::sync::Mutex;

use super::cache::Cache;
use super::recover::{recover, recover_bases};
use super::rows;
use crate::drain::{Driver, Parts};
use crate::flash::Tier;
use crate::index::Index;
use crate::log::Log;
use crate::log::file::{self, OnProgress};
use crate::options::Options;
use crate::path::{Engine, Pools};
use crate::record::{PARTITIONS, QueueId, Record, State};
use crate::remote::Remote;
use crate::runtime::{Caller, Runtime, Signal, Task};
use crate::stats::Stopwatch;
use crate::status::Board;
use crate::{Error, Policy, Result, Store};

/// More versions than one opening can give out before the clock has overtaken them.
const VERSIONS_PER_OPENING: u64 = 1 << 40;

/// What lies outside the engine.
type World = (Opened, Box<dyn Store>, Runtime);

pub(crate) fn first_state(options: &Options) -> State {
    State::new(&options.name, options.policy)
}

pub(super) fn open(
    path: Arc<Path>,
    options: Options,
    world: World,
    progress: OnProgress,
) -> Result<Cache> {
    let (engine, former) = assemble(path, options, world)?;
    let bases = recover(&engine, progress)?;
    let mut driver = engine.driver.lock();
    driver.recover()?;
    recover_bases(&engine.index, bases);
    rows::recall(&engine, &driver)?;
    engine.log.start();
    if let Some(flash) = &engine.index.flash {
        let forget = |payload: &[u8]| Record::decode(payload).map(|it| flash.forget_record(&it));
        flash.resume(&former, engine.options.take_over, forget);
    }
    let claimed = (driver.claim_at_open()).and_then(|()| rows::remember(&engine, &mut driver));
    drop(driver);
    // From here on, dropping the handle closes the journal.
    let cache = Cache::new(Arc::clone(&engine));
    claimed?;
    // A journal that fails this takes no writes either.
    let _ = (engine.log).set_features(|old| old.with_choice(engine.options.unusual_choice()));
    start_threads(&engine).map_err(|cause| file::thread_failure(&engine.log.path, cause))?;
    Ok(cache)
}

/// With the engine comes the state that the last opening left.
fn assemble(
    path: Arc<Path>,
    mut options: Options,
    (medium, store, runtime): World,
) -> Result<(Arc<Engine>, State)> {
    let store: Arc<dyn Store> = store.into();
    options.operators_mut().bind(&store);
    let (journal, state) = file::recover(medium, &path, &options)?;
    let mut state = state.of_cache(&path)?;
    let (former, last, epoch) = (state.clone(), journal.last(), runtime.random());
    if state.queues.iter().any(|queue| queue.marked > last) || state.merged_through > last {
        return Err(Error::Unreadable("a state"));
    }
    // The clock covers a new journal, and a copy. The floor covers a clock that was set back.
    let first_version = state
        .version_floor
        .max(runtime.unix_time().as_nanos() as u64)
        .min(u64::MAX / 4 * 3);
    state.begin_opening(first_version + VERSIONS_PER_OPENING, last);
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

    let log = Arc::new(Log::new(path, (journal, state), &options, runtime.clone()));
    let remote = Arc::new(Remote::new(store, &log, &options.name));
    let board = Arc::new(Board::new(
        Arc::clone(&log),
        runtime.clone(),
        options.consistency_points,
    ));
    let (options, pools) = (Arc::new(options), Pools::new(&runtime));
    let flash = Tier::open(&options, (&log, &runtime), &remote.description);
    let index = Index::new(&options, (Arc::clone(&log), flash), &runtime, first_version);
    let parts = Parts {
        options,
        runtime,
        log,
        index,
        remote,
    };
    let driver = Driver::new(
        parts.clone(),
        Arc::clone(&board),
        Arc::clone(&pools.jobs),
        epoch,
    );
    let Parts {
        options,
        runtime,
        log,
        index,
        remote,
    } = parts;
    let engine = Arc::new_cyclic(|this| Engine {
        this: this.clone(),
        driver: Mutex::new(driver),
        queued: Arc::default(),
        loads: Mutex::default(),
        flying: AtomicUsize::new(0),
        cleared: Signal::default(),
        waiting_clears: AtomicUsize::new(0),
        tokens: AtomicU64::new(0),
        help: Mutex::default(),
        is_on_pmem: log.medium().is_pmem(),
        commits: Stopwatch::new(log.medium().is_pmem() && !options.policy.is_synchronous()),
        options,
        runtime,
        log,
        index,
        remote,
        board,
        pools,
        default_queues,
    });
    Ok((engine, former))
}

fn start_threads(engine: &Arc<Engine>) -> std::io::Result<()> {
    if !engine.runtime.has_threads() {
        return Ok(());
    }
    // Two, so that one sync group can start while another is in flight.
    let (pools, syncers) = (
        &engine.pools,
        if engine.log.medium().is_pmem() { 0 } else { 2 },
    );
    pools.loops.start(3 + syncers)?;
    pools.jobs.start(1)?;
    engine.index.flash.iter().try_for_each(Tier::start)?;
    (pools.of_callers().into_iter()).try_for_each(|pool| pool.start(1))?;
    let run = |work: fn(&Engine)| {
        let engine = Arc::clone(engine);
        pools.loops.run(move || {
            let worked = engine.guarded(|| {
                work(&engine);
                Ok(())
            });
            if let Err(stopped) = worked {
                // Nobody may be left to sync for the tickets that wait.
                engine.log.abandon(&stopped);
            }
        });
    };
    (0..syncers).for_each(|_| run(|engine| engine.log.run_syncer()));
    run(|engine| engine.log.pace.run_timer());
    run(|engine| engine.runtime.timers.run(|| engine.runtime.now()));
    let recovered_through =
        Some(engine.log.last()).filter(|last| engine.board.checkpointed() < *last);
    run(drive);
    Task::spawn(&pools.writes, watch(Arc::clone(engine)));
    if let Some(patterns) = engine.options.operators.rows.clone() {
        Task::spawn(
            &pools.writes,
            rows::follow(Arc::clone(engine), patterns, recovered_through),
        );
    }
    if let Some(max_age) = engine.options.age_in_each_tier() {
        Task::spawn(&pools.reads, rows::age(Arc::clone(engine), max_age));
    }
    if syncers == 0 && engine.log.usage().used_bytes > 0 {
        let log = Arc::clone(&engine.log);
        pools.sends.run(move || log.fault_in());
    }
    Ok(())
}

/// Apart from the driver, whose steps can be long.
async fn watch(engine: Arc<Engine>) {
    while engine.board.check_readable().is_ok() {
        let due_at = engine.log.watch(|| engine.board.is_room_awaited());
        engine
            .index
            .flash
            .iter()
            .for_each(|flash| flash.look(due_at));
        if engine.log.is_displaced() {
            engine.board.nudged.raise();
        }
        engine.runtime.sleep(Caller::Task.until(due_at)).await;
    }
}

/// The driver's thread.
fn drive(engine: &Engine) {
    loop {
        let seen = engine.board.nudged.count();
        match engine.guarded(|| Ok(engine.driver.lock().step())) {
            Ok(Some(next)) => engine.runtime.wait(&engine.board.nudged, seen, next),
            _ => break,
        }
    }
    engine.index.empty();
    engine.index.wake_all();
    // Logged only here: one that is found while opening goes to the caller.
    if let Err(mismatch @ Error::Mismatch(_)) = engine.board.check_readable() {
        tracing::error!(%mismatch, "the cache has stopped");
    }
}
