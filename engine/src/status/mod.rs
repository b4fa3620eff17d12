//! What callers ask of the drain, and what they may learn of it. Its lock is never held for long.

mod wait;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender, TrySendError};

use crossbeam_utils::CachePadded;
use holdback_journal::sync::{AtomicBool, AtomicU64, Mutex, Ordering::SeqCst};

use crate::log::{Appended, Log};
use crate::record::{ByQueue, Dependency, QueueSet};
use crate::runtime::{Runtime, Signal};
use crate::stats::Meter;
use crate::store::StoreErrorKind;
use crate::{DeadLetter, Error, Result, Sequence, StoreError, StoreMode};

const SUBSCRIPTION_LETTERS: usize = 1024;

/// What callers ask for.
#[derive(Clone, Default)]
pub(crate) struct Requests {
    /// Checkpoint through here without waiting for a trigger.
    pub wanted: Sequence,
    /// The same, and past the rate cap.
    pub urgent: Sequence,
    pub is_paused: bool,
    /// Tell the store that the journal is empty.
    pub wants_drained: bool,
    /// The callers that wait for room. While there are any, the drain sees `wants_room`.
    room_waiters: usize,
    /// These three are cleared when the drain sees them.
    pub wants_room: bool,
    pub wants_store: bool,
    pub write_failure: Option<StoreError>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Progress {
    /// The store has every write of the queue up to here, but for dead letters.
    pub checkpointed: Sequence,
    /// It may have those up to here.
    pub sent: Sequence,
    pub is_failing: bool,
    /// The queues that it commits together with, itself included.
    pub crew: QueueSet,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Counts {
    /// The sessions that have stopped being pending since the start.
    pub retired: ByQueue,
    pub drained: Meter,
    pub batches: u64,
    pub changes: u64,
    pub last_changes: u64,
    /// The store calls of the drain that have failed.
    pub failures: u64,
    /// How often a store that had gone back has been healed, and the sessions that were sent again.
    pub healings: u64,
    pub healed: u64,
    pub sweeps: u64,
    pub swept_rows: u64,
    pub failed_sweeps: u64,
}

pub(crate) struct Mode(pub StoreMode);

impl Default for Mode {
    fn default() -> Self {
        Self(StoreMode::Normal)
    }
}

#[derive(Default)]
pub(crate) struct Status {
    pub requests: Requests,
    /// The store calls that have failed, and that the drain has yet to look at.
    pub unseen_failures: u64,
    pub queues: Vec<Progress>,
    pub mode: Mode,
    /// Why a queue is not draining.
    pub failure: Option<Error>,
    /// Why the cache has stopped.
    pub refusal: Option<Error>,
    pub letters: BTreeMap<Sequence, DeadLetter>,
    pub is_halted: bool,
    /// Whether a batch has been in the store for a while.
    pub is_stalled: bool,
    /// Whether a dead letter is about to be sent again.
    pub is_retrying: bool,
    /// Whether the store has shown a mark that the drain has yet to explain, or to heal.
    pub is_doubted: bool,
    /// The sessions that a store which has gone back still lacks.
    pub unhealed: Option<u64>,
    pub is_marked_drained: bool,
    pub counts: Counts,
    subscribers: Vec<SyncSender<DeadLetter>>,
}

pub(crate) struct Board {
    log: Arc<Log>,
    runtime: Runtime,
    pub status: Mutex<Status>,
    /// Raised for callers, when the status has changed.
    pub changed: Signal,
    /// Raised for the drain.
    pub nudged: Signal,
    flags: CachePadded<Flags>,
    /// Held while a record with commands, or with the delete of a row, is appended.
    pub last_command: Mutex<Sequence>,
    last_point: AtomicU64,
    pub written_through: AtomicU64,
    /// Whether the host has computed an entry, which it may have done from a store that was behind.
    pub has_filled: AtomicBool,
}

pub(crate) struct WantedRoom<'a>(&'a Board);

impl Drop for WantedRoom<'_> {
    fn drop(&mut self) {
        self.0.status.lock().requests.room_waiters -= 1;
    }
}

/// What every write looks at.
struct Flags {
    /// The append of this sequence wakes the drain.
    wake_at: AtomicU64,
    is_writable: AtomicBool,
    is_readable: AtomicBool,
    is_claimed: AtomicBool,
    has_several_queues: AtomicBool,
    has_points: bool,
}

impl Board {
    pub fn new(log: Arc<Log>, runtime: Runtime, has_points: bool) -> Self {
        Self {
            log,
            runtime,
            status: Mutex::default(),
            changed: Signal::default(),
            nudged: Signal::default(),
            flags: CachePadded::new(Flags {
                wake_at: AtomicU64::new(0),
                is_writable: AtomicBool::new(true),
                is_readable: AtomicBool::new(true),
                is_claimed: AtomicBool::new(false),
                has_several_queues: AtomicBool::new(false),
                has_points,
            }),
            last_command: Mutex::new(Sequence(0)),
            last_point: AtomicU64::new(0),
            written_through: AtomicU64::new(0),
            has_filled: AtomicBool::new(false),
        }
    }

    #[inline]
    pub fn check_writable(&self) -> Result<()> {
        if self.flags.is_writable.load(SeqCst) {
            Ok(())
        } else {
            Err(self.refusal())
        }
    }

    pub fn check_readable(&self) -> Result<()> {
        if self.flags.is_readable.load(SeqCst) {
            Ok(())
        } else {
            Err(self.refusal())
        }
    }

    #[cold]
    fn refusal(&self) -> Error {
        self.status.lock().refusal.clone().unwrap_or(Error::Closed)
    }

    pub fn refuse_writes(&self) {
        self.flags.is_writable.store(false, SeqCst);
    }

    /// Fails all further calls with `refusal`, and ends the drain.
    pub fn refuse_all(&self, refusal: Error) {
        self.status.lock().refusal.get_or_insert(refusal);
        self.refuse_writes();
        self.flags.is_readable.store(false, SeqCst);
        self.log.pace.stop();
        self.nudged.raise();
        self.changed.raise();
    }

    #[inline]
    pub fn note_append(&self, appended: &Appended) {
        let (wake_at, sequence) = (&self.flags.wake_at, appended.place.sequence);
        if appended.presses
            || (sequence.0 >= wake_at.load(SeqCst) && wake_at.swap(u64::MAX, SeqCst) != u64::MAX)
        {
            self.nudged.raise();
        }
    }

    pub fn wake_at(&self, sequence: Sequence) {
        self.flags.wake_at.store(sequence.0, SeqCst);
    }

    pub fn note_point(&self, point: Sequence) {
        self.last_point.fetch_max(point.0, SeqCst);
        self.nudged.raise();
    }

    pub fn last_point(&self) -> Sequence {
        Sequence(self.last_point.load(SeqCst))
    }

    pub fn note_written_through(&self) {
        self.written_through.fetch_add(1, SeqCst);
    }

    /// Sends later writes to the journal, until a probe finds the store working.
    pub fn note_failure(&self, failure: &StoreError) {
        let mut status = self.status.lock();
        (status.mode.0, status.requests.write_failure) = (StoreMode::Failed, Some(failure.clone()));
        drop(status);
        self.nudged.raise();
    }

    pub fn is_claimed(&self) -> bool {
        self.flags.is_claimed.load(SeqCst)
    }

    pub fn set_claimed(&self) {
        self.flags.is_claimed.store(true, SeqCst);
    }

    #[inline]
    pub fn has_several_queues(&self) -> bool {
        self.flags.has_several_queues.load(SeqCst)
    }

    pub fn set_several_queues(&self) {
        self.flags.has_several_queues.store(true, SeqCst);
    }

    pub fn mode(&self) -> StoreMode {
        self.status.lock().mode.0
    }

    pub fn queues(&self) -> QueueSet {
        QueueSet::first(self.status.lock().queues.len())
    }

    /// How far every queue has come.
    pub fn checkpointed(&self) -> Sequence {
        self.status.lock().checkpointed()
    }

    pub fn has_sent(&self, write: Dependency) -> bool {
        self.status.lock().queues[write.queue.index()].sent >= write.sequence
    }

    pub fn request(&self, edit: impl FnOnce(&mut Requests)) {
        edit(&mut self.status.lock().requests);
        self.nudged.raise();
    }

    /// Gives the requests, and clears those that ask for one thing once.
    pub fn take_requests(&self) -> Requests {
        let requests = &mut self.status.lock().requests;
        requests.wants_room |= requests.room_waiters > 0;
        let taken = requests.clone();
        (
            requests.wants_room,
            requests.wants_store,
            requests.write_failure,
        ) = (false, false, None);
        taken
    }

    /// Asks for room, in the journal and for merges: once, and as long as the answer is kept.
    pub fn want_room(&self) -> WantedRoom<'_> {
        let mut status = self.status.lock();
        status.requests.room_waiters += 1;
        let is_news = !std::mem::replace(&mut status.requests.wants_room, true)
            && status.requests.room_waiters == 1;
        drop(status);
        if is_news {
            self.nudged.raise();
        }
        WantedRoom(self)
    }

    pub fn is_room_awaited(&self) -> bool {
        self.status.lock().requests.room_waiters > 0
    }

    /// Fails if no journal space can come before the next consistency point.
    pub fn check_interval(&self) -> Result<()> {
        if self.awaits_point() && self.log.is_compacted_through(self.log.last()) {
            Err(Error::IntervalTooLarge)
        } else {
            Ok(())
        }
    }

    /// Whether all that is pending waits for a consistency point.
    pub fn awaits_point(&self) -> bool {
        let point = self.last_point();
        self.flags.has_points && (point <= self.checkpointed() || !self.log.may_end_at(point))
    }

    /// How far a batch could go.
    pub fn horizon(&self) -> Sequence {
        let end = match self.log.check_writable() {
            Ok(()) => self.log.last(),
            Err(_) => self.log.durable(),
        };
        match self.flags.has_points {
            true => end.min(self.last_point()),
            false => end,
        }
    }

    /// Asks for an attempt on the store now, and gives the count for [`Board::failure_since`].
    pub fn want_store(&self) -> u64 {
        let status = self.status.lock();
        // A call that has failed already is no answer.
        let failures = status.counts.failures + status.unseen_failures;
        drop(status);
        self.request(|requests| requests.wants_store = true);
        failures
    }

    pub fn failure_since(&self, failures: u64) -> Option<Error> {
        let status = self.status.lock();
        // A late call has moved a mark. The store works, and the next attempt will get through.
        let is_fenced = |failure: &Error| match failure {
            Error::Store(cause) => cause.kind() == StoreErrorKind::Fenced,
            _ => false,
        };
        status
            .failure
            .clone()
            .filter(|failure| status.counts.failures > failures && !is_fenced(failure))
    }

    /// What keeps pending writes from the store, if anything is known to.
    pub fn obstacle(&self) -> Option<String> {
        let status = self.status.lock();
        let halt = || {
            status
                .letters
                .values()
                .find(|letter| letter.halts_queue)
                .map(ToString::to_string)
        };
        let failure = status
            .refusal
            .as_ref()
            .or(status.failure.as_ref())
            .map(ToString::to_string);
        let cause = failure.or_else(halt).or_else(|| {
            status
                .requests
                .is_paused
                .then(|| "checkpointing is paused".into())
        });
        let cause = cause.or_else(|| {
            status
                .is_stalled
                .then(|| "the store has not answered a batch".into())
        });
        let healing = || "the store has gone back, and is not healed yet".into();
        let cause = cause.or_else(|| status.is_doubted.then(healing));
        drop(status);
        cause.or_else(|| {
            (self.awaits_point() && self.log.last() > self.checkpointed())
                .then(|| "no consistency point follows the pending writes".into())
        })
    }

    pub fn timed_out(&self, what: &'static str) -> Error {
        let cause = self.obstacle();
        Error::TimedOut { what, cause }
    }

    /// The error for a wait that is over, because its time is or because the cache has stopped.
    pub fn cut_short(&self, what: &'static str) -> Error {
        (self.check_readable().err()).unwrap_or_else(|| Error::timed_out(what))
    }

    pub fn letter_error(&self, sequence: Sequence) -> Option<Error> {
        self.status
            .lock()
            .letters
            .get(&sequence)
            .map(|letter| Error::DeadLetter(Box::new(letter.clone())))
    }

    pub fn subscribe(&self) -> Receiver<DeadLetter> {
        let (sender, receiver) = mpsc::sync_channel(SUBSCRIPTION_LETTERS);
        let mut status = self.status.lock();
        // Nothing would end a subscription that began after the stop.
        if status.refusal.is_none() {
            status.subscribers.push(sender);
        }
        receiver
    }

    /// Lists a letter, or lists it anew, and tells the subscribers.
    pub fn post_letter(&self, letter: DeadLetter) {
        let mut status = self.status.lock();
        status.subscribers.retain(|subscriber| {
            !matches!(
                subscriber.try_send(letter.clone()),
                Err(TrySendError::Disconnected(_))
            )
        });
        status.letters.insert(letter.sequence, letter);
    }

    pub fn end_subscriptions(&self) {
        self.status.lock().subscribers.clear();
    }
}

impl Status {
    pub fn checkpointed(&self) -> Sequence {
        self.queues
            .iter()
            .map(|queue| queue.checkpointed)
            .min()
            .unwrap_or_default()
    }
}
