//! Recovery: rebuilds from the journal all that the engine keeps in DRAM, and claims the store.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use holdback_journal::Journal;
use holdback_journal::medium::Opened;
use holdback_journal::sync::{Mutex, Ordering};

use crate::checkpoint::{Board, Checkpointer};
use crate::engine::{Engine, Pools};
use crate::link::Link;
use crate::options::Options;
use crate::record::{Item, Kind, PARTITIONS, QueueId, Record, State};
use crate::runtime::Runtime;
use crate::shard::{Place, Shards};
use crate::{Cache, Error, JournalError, Key, Policy, Result, Store};

/// More versions than one opening can give out in one shard before the clock has overtaken them.
const VERSIONS_PER_OPENING: u64 = 1 << 40;
const PROGRESS_RECORDS: u64 = 1024;

pub(crate) type Progress = Box<dyn FnMut(u64, u64) + Send>;

pub(crate) struct Parts {
    pub path: Arc<Path>,
    pub options: Options,
    pub medium: Opened,
    pub store: Box<dyn Store>,
    pub runtime: Runtime,
}

pub(crate) fn format(
    blank: &mut Opened,
    options: &Options,
    runtime: &Runtime,
) -> Result<(), JournalError> {
    let id = u128::from(runtime.random()) << 64 | u128::from(runtime.random());
    Journal::format(
        blank,
        id,
        &State::new(&options.name, options.policy).encode(),
    )
}

pub(crate) fn open(parts: Parts, progress: Progress) -> Result<Cache> {
    let engine = Arc::new(assemble(parts)?);
    let mut checkpointer = engine.checkpointer.lock();
    let oldest = engine.recover(checkpointer.state(), progress)?;
    checkpointer.add_drains(&engine, oldest);
    checkpointer.recover_shelf(&engine)?;
    for cut in engine.journal.cuts() {
        tracing::info!(
            offset = cut.offset,
            torn = cut.is_torn,
            "the journal was not closed, so a lane is cut at its last whole write"
        );
    }
    // Nothing has been written before this, so a journal that is refused for damage stays as it is.
    if let Err(error) = engine.journal.start(&checkpointer.state().encode()) {
        tracing::warn!(%error, "the cache is open only to be read and drained");
    }
    let claimed = checkpointer.claim_at_open(&engine);
    drop(checkpointer);
    // From here on, dropping the handle closes the journal.
    let cache = Cache::new(Arc::clone(&engine));
    claimed?;
    let cause = |cause| {
        engine.journal_error(JournalError::Io {
            action: "start its threads",
            cause: Arc::new(cause),
        })
    };
    start_threads(&engine).map_err(cause)?;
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
    let wrap = |cause| Error::journal(&path, cause);
    let journal = Journal::recover(medium).map_err(wrap)?;
    if !options.accept_unsafe_shutdown {
        journal.check_shutdown().map_err(wrap)?;
    }
    let mut state = State::decode(&journal.state())?;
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
    let flushers = if engine.journal.medium().is_pmem() {
        0
    } else {
        2
    };
    let pools = &engine.pools;
    pools.loops.start(1 + flushers)?;
    [&pools.jobs, &pools.loads, &pools.writes]
        .into_iter()
        .try_for_each(|pool| pool.start(1))?;
    for engine in std::iter::repeat_n(engine, flushers).cloned() {
        pools.loops.run(move || engine.journal.run_flusher());
    }
    let engine = Arc::clone(engine);
    pools.loops.run(move || Checkpointer::run(&engine));
    Ok(())
}

impl Engine {
    /// Indexes the pending records, and gives the commit time of the oldest.
    fn recover(&self, state: &State, mut progress: Progress) -> Result<Option<Duration>> {
        let mut scan = self.journal.scan(self.journal.durable());
        let (mut oldest, mut seen, mut pending) = (None, 0, 0);
        let mut previous = crate::Sequence(0);
        while let Some(found) = scan
            .next_record()
            .map_err(|cause| self.journal_error(cause))?
        {
            let (sequence, record) = (found.sequence, Record::decode(found.payload)?);
            let queue = record.header.queue;
            if std::mem::replace(&mut previous, sequence) >= sequence
                || queue.index() >= state.queues.len()
            {
                return Err(Error::Unreadable("a record"));
            }
            match record.header.kind {
                Kind::Point => self.board.note_point(sequence),
                Kind::Session if sequence <= state.marked(queue) => {}
                Kind::Session => {
                    self.check_recovered(state, &record)?;
                    self.index(
                        &record,
                        Place {
                            sequence,
                            address: found.address,
                            len: found.payload.len() as u32,
                            queue,
                        },
                    );
                    oldest = oldest
                        .min(Some(record.header.time))
                        .or(Some(record.header.time));
                    pending += 1;
                }
                _ => return Err(Error::Unreadable("a record")),
            }
            seen += 1;
            if seen % PROGRESS_RECORDS == 0 {
                let (done, total) = scan.progress();
                progress(done, total);
            }
        }
        let (_, total) = scan.progress();
        progress(total, total);
        self.shards.at(0).shard.write().recovered = pending;
        Ok(oldest)
    }

    /// Refuses a record that could not be delivered.
    pub fn check_recovered(&self, state: &State, record: &Record<'_>) -> Result<()> {
        if record.header.queue.index() >= state.queues.len() {
            return Err(Error::Unreadable("a record"));
        }
        record.items().try_for_each(|item| match item {
            Item::Merge(_, merge) => self.options.operators.find(merge.operator).map(drop),
            _ => Ok(()),
        })
    }

    fn index(&self, record: &Record<'_>, place: Place) {
        for (key, trace) in record.traces() {
            self.lock_key(key)
                .remember(&Key::new(key), trace, place, record.header.time);
        }
        for item in record.items() {
            match item {
                Item::Clear => self
                    .shards
                    .iter()
                    .for_each(|cell| self.lock(cell).publish_clear(place)),
                Item::Attempt(attempt) => self.link.slots.hold_until(attempt, place.sequence),
                item if item.is_command() => *self.board.last_command.lock() = place.sequence,
                _ => {}
            }
        }
    }
}
