//! Opens a volume: recovers its index, claims the backing and starts the threads.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use holdback_journal::Journal;
use holdback_journal::medium::Opened;
use holdback_journal::sync::{Mutex, RwLock};

use super::cached::Cached;
use super::engine::{Engine, Index, Status};
use super::link::{Device, Link};
use super::pending::{Entry, Pending};
use super::stats::Counts;
use super::{Backing, Builder, Volume};
use crate::log::file as journal_file;
use crate::options::Options;
use crate::record::blocks::BlockRecord;
use crate::record::{QueueId, State, VolumeState};
use crate::runtime::{Pool, Runtime, Signal};
use crate::{Error, Mismatch, MismatchKind, Result, Sequence};

/// Leaves room to round any offset up.
const MAX_SIZE_BYTES: u64 = i64::MAX as u64;

pub(super) fn first_state(options: &Options) -> State {
    let mut state = State::new("no backing yet", options.policy);
    state.volume = Some(VolumeState::default());
    state
}

pub(super) fn open(
    builder: Builder,
    medium: Opened,
    backing: Arc<dyn Backing>,
    runtime: Runtime,
) -> Result<Volume> {
    let engine = Arc::new(assemble(builder, medium, Device::new(backing), runtime)?);
    let state = engine.state.lock().clone();
    // An outage is no reason to refuse a backing that is known, and is checked before it is used.
    let is_known = state.volume.unwrap_or_default().size_bytes > 0 && !engine.options.take_over;
    let tolerate = |error| match error {
        Error::Store(_) | Error::Journal { .. } if is_known => {
            engine.note_failure(&error);
            Ok(())
        }
        error => Err(error),
    };
    let examined = engine.link.fence().and_then(|_| engine.examine()).map(drop);
    examined.clone().or_else(tolerate)?;
    journal_file::start(&engine.journal, &state);
    // From here on, dropping the handle closes the journal.
    let volume = Volume::new(Arc::clone(&engine));
    if examined.is_ok() {
        engine.claim().or_else(tolerate)?;
    }
    start_threads(&engine).map_err(|cause| journal_file::thread_failure(&engine.path, cause))?;
    Ok(volume)
}

fn assemble(
    mut builder: Builder,
    medium: Opened,
    backing: Device,
    runtime: Runtime,
) -> Result<Engine> {
    let (journal, mut state) = journal_file::recover(medium, &builder.path, &builder.options)?;
    let Some(VolumeState { size_bytes, .. }) = state.volume else {
        return Err(Error::Invalid(format!(
            "the journal {} belongs to a key-value cache, not to a volume\n  choose another journal, or deliver its writes: holdback drain",
            builder.path.display()
        )));
    };
    let (last, epoch) = (journal.last(), runtime.random());
    if state.marked(QueueId::DEFAULT).max(state.merged_through) > last
        || size_bytes > MAX_SIZE_BYTES
    {
        return Err(Error::Unreadable("a state"));
    }
    let pending = recover(&journal, &state, &mut builder)?;
    let size_bytes = match size_bytes == 0 || builder.options.take_over {
        true => measure(&backing, &pending)?,
        false => size_bytes,
    };
    let options = builder.options;
    (state.policy, state.has_points) = (options.policy, options.consistency_points);
    state.begin_epoch(epoch, last);
    let is_sampling = journal.medium().is_pmem() && !options.policy.is_synchronous();
    Ok(Engine {
        path: builder.path,
        flushes_are_points: builder.flushes_are_points,
        size_bytes,
        journal_bytes: journal.usage().size_bytes,
        epoch,
        opened_at: last,
        link: Link::new(backing, builder.store_journal),
        state: Mutex::new(state),
        index: RwLock::new(Index {
            pending,
            cached: Cached::new(options.memory_bytes, size_bytes, runtime.random()),
            flights: Vec::new(),
            flights_started: 0,
            written_through: Vec::new(),
            refuses_writes: false,
        }),
        status: Mutex::new(Status {
            wanted: last,
            is_paused: builder.is_paused,
            ..Status::default()
        }),
        compaction: Mutex::default(),
        // Whatever has survived may have been flushed.
        flushed: AtomicU64::new(last.0),
        promised: AtomicU64::new(0),
        read_end: AtomicU64::new(0),
        is_stopped: AtomicBool::new(false),
        stop_outcome: Mutex::default(),
        checkpoint_wanted: Signal::default(),
        keeper_wanted: Signal::default(),
        changed: Signal::default(),
        threads: Pool::new("holdback-volume", if runtime.has_threads() { 2 } else { 0 }),
        fault_in: Pool::new("holdback-fault", 1),
        counts: Counts::new(is_sampling),
        options,
        runtime,
        journal,
    })
}

/// Gives the size of a backing that is new to the journal.
fn measure(backing: &Device, pending: &Pending) -> Result<u64> {
    let (name, size_bytes) = (&backing.name, backing.call("reach", |it| it.size())?);
    if !(1..=MAX_SIZE_BYTES).contains(&size_bytes) {
        return Err(Error::Invalid(format!(
            "{name} has {size_bytes} bytes, and a volume has 1 to {MAX_SIZE_BYTES}"
        )));
    }
    if pending.newest_in(&(size_bytes..u64::MAX)).is_some() {
        return Err(Mismatch::error(
            MismatchKind::OtherStore,
            format!(
                "{name} has {size_bytes} bytes, and the journal holds writes past that\n  make it as large as it was"
            ),
        ));
    }
    Ok(size_bytes)
}

fn recover(journal: &Journal, state: &State, builder: &mut Builder) -> Result<Pending> {
    let wrap = |cause| Error::journal(&builder.path, cause);
    let size_bytes = state.volume.unwrap_or_default().size_bytes;
    let (mut pending, mut previous) = (Pending::default(), Sequence(0));
    let mut scan = journal.scan(journal.durable());
    while let Some(found) = scan.next_record().map_err(wrap)? {
        let sequence = found.sequence;
        if std::mem::replace(&mut previous, sequence) >= sequence {
            return Err(Error::Unreadable("a record"));
        }
        if sequence > state.marked(QueueId::DEFAULT) {
            match BlockRecord::decode(found.payload, size_bytes)? {
                BlockRecord::Point => drop(pending.points.insert(sequence)),
                BlockRecord::Ranges { after, pieces } => {
                    let len = found.payload.len();
                    let entry = Entry::new(found.address, len, after, Duration::ZERO);
                    pending.add(sequence, entry, pieces);
                }
            }
        }
        if sequence.0.is_multiple_of(256) {
            let (done, total) = scan.progress();
            (builder.progress)(done, total);
        }
    }
    let (_, total) = scan.progress();
    (builder.progress)(total, total);
    Ok(pending)
}

fn start_threads(engine: &Arc<Engine>) -> std::io::Result<()> {
    if engine.runtime.has_threads() {
        engine.threads.start(2)?;
        let (checkpointer, keeper) = (Arc::clone(engine), Arc::clone(engine));
        engine.threads.run(move || {
            checkpointer.run(&checkpointer.checkpoint_wanted, Engine::step_checkpointer);
            checkpointer.status.lock().has_checkpointer_ended = true;
            checkpointer.changed.raise();
        });
        (engine.threads).run(move || keeper.run(&keeper.keeper_wanted, Engine::step_keeper));
        if engine.journal.medium().is_pmem() && engine.journal.usage().used_bytes > 0 {
            let shared = Arc::clone(engine);
            engine.fault_in.run(move || shared.journal.fault_in());
        }
    }
    Ok(())
}
