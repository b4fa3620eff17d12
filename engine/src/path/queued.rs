//! The submitted writes that have no place in the journal yet, and those that have failed unheard.
//!
//! A sync, a checkpoint or a close first waits for the former, and then reports the latter.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::task::{Poll, Waker, ready};

use holdback_journal::sync::Mutex;

use crate::index::Placed;
use crate::limits::MAX_QUEUED_BYTES;
use crate::log::Log;
use crate::runtime::{Promise, Signal};
use crate::{Error, Result, Sequence};

#[derive(Default)]
pub(crate) struct Queued {
    state: Mutex<State>,
    /// Raised when the oldest has ended.
    pub advanced: Signal,
}

#[derive(Default)]
struct State {
    count: u64,
    open: BTreeMap<u64, Open>,
    bytes: usize,
    /// The part of those that nobody waits for.
    dropped_bytes: usize,
    /// The failures that wait in tickets.
    unread: HashMap<u64, Error>,
    /// How many others nobody has been told of, and the first.
    unheard: Option<(u64, Error)>,
}

struct Open {
    listener: Listener,
    bytes: usize,
    is_dropped: bool,
}

/// Who is to hear of a write's failure.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Listener {
    Ticket,
    /// The next sync, checkpoint or close, since the ticket has been dropped.
    Barrier,
    Nobody,
}

impl State {
    fn note_failure(&mut self, number: u64, listener: Listener, error: Error) {
        match listener {
            Listener::Ticket => drop(self.unread.insert(number, error)),
            Listener::Barrier => self.unheard.get_or_insert((0, error)).0 += 1,
            Listener::Nobody => {}
        }
    }
}

impl Queued {
    /// Lists a write that holds so many bytes until its [end](Queued::end).
    pub fn begin(self: &Arc<Self>, bytes: usize, is_always_queued: bool) -> Result<Claim> {
        let mut state = self.state.lock();
        if state.bytes >= MAX_QUEUED_BYTES && !is_always_queued {
            return Err(Error::Busy);
        }
        (state.count, state.bytes) = (state.count + 1, state.bytes + bytes);
        let number = state.count;
        let open = Open {
            listener: Listener::Ticket,
            bytes,
            is_dropped: false,
        };
        state.open.insert(number, open);
        Ok(Claim {
            queued: Arc::clone(self),
            number,
            heir: Listener::Barrier,
        })
    }

    /// Calls wakers, so the caller holds no lock.
    pub fn end(&self, number: u64, failure: Option<Error>) {
        let mut state = self.state.lock();
        let is_oldest = state.open.keys().next() == Some(&number);
        let open = state.open.remove(&number).expect("it ends once");
        (failure.into_iter()).for_each(|error| state.note_failure(number, open.listener, error));
        state.bytes -= open.bytes;
        state.dropped_bytes -= if open.is_dropped { open.bytes } else { 0 };
        drop(state);
        if is_oldest {
            self.advanced.raise_unlocked();
        }
    }

    /// Whether there is room for a write whose caller waits for it. Those callers bound their own.
    pub fn admits_awaited(&self) -> bool {
        self.state.lock().dropped_bytes < MAX_QUEUED_BYTES
    }

    /// The number of the newest write that is queued, if any is.
    pub fn newest(&self) -> Option<u64> {
        self.state.lock().open.keys().next_back().copied()
    }

    pub fn has_ended_through(&self, number: u64) -> bool {
        self.state.lock().open.range(..=number).next().is_none()
    }

    /// Reports the failures of writes whose tickets were dropped, once.
    pub fn take_unheard(&self) -> Result<()> {
        match self.state.lock().unheard.take() {
            None => Ok(()),
            Some((count, first)) => Err(Error::WritesFailed {
                count,
                cause: first.into(),
            }),
        }
    }

    /// For a cache that has stopped: the writes that have failed or now must, and that nobody knows of.
    pub fn count_unreported(&self) -> u64 {
        let state = self.state.lock();
        let open = state
            .open
            .values()
            .filter(|it| it.listener != Listener::Nobody);
        (open.count() + state.unread.len()) as u64 + state.unheard.as_ref().map_or(0, |it| it.0)
    }
}

/// A ticket's duty to tell of its write's failure. Dropped, it passes that on.
pub(crate) struct Claim {
    queued: Arc<Queued>,
    pub number: u64,
    heir: Listener,
}

impl Claim {
    fn pass_on(&self, is_dropped: bool) {
        let state = &mut *self.queued.state.lock();
        if let Some(open) = state.open.get_mut(&self.number) {
            (open.listener, open.is_dropped) = (self.heir, is_dropped);
            state.dropped_bytes += if is_dropped { open.bytes } else { 0 };
        } else if let Some(error) = state.unread.remove(&self.number) {
            state.note_failure(self.number, self.heir, error);
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.pass_on(true);
    }
}

enum Stage<T> {
    Promised(Arc<Promise<Placed<T>>>),
    Placed(Placed<T>),
    /// The answer has been taken.
    Spent(Option<Sequence>),
}

/// A call that goes on whether or not anyone waits for it.
pub(crate) struct Started<T> {
    stage: Stage<T>,
    claim: Option<Claim>,
}

impl<T> From<Placed<T>> for Started<T> {
    #[inline]
    fn from(placed: Placed<T>) -> Self {
        let (stage, claim) = (Stage::Placed(placed), None);
        Self { stage, claim }
    }
}

impl<T: Clone> Started<T> {
    pub(super) fn promised(promise: Arc<Promise<Placed<T>>>, claim: Option<Claim>) -> Self {
        let stage = Stage::Promised(promise);
        Self { stage, claim }
    }

    /// Leaves a failure to this call's answer alone.
    pub fn disclaim(&mut self) {
        if let Some(claim) = &mut self.claim {
            claim.heir = Listener::Nobody;
            claim.pass_on(false);
        }
    }

    pub fn is_queued(&self) -> bool {
        matches!(&self.stage, Stage::Promised(promise) if promise.peek(|_| ()).is_none())
    }

    /// Whether its answer needs nothing of the engine.
    #[inline]
    pub fn is_ready(&self) -> bool {
        matches!(&self.stage, Stage::Placed(placed) if placed.awaits == Default::default())
    }

    pub fn sequence(&self) -> Option<Sequence> {
        match &self.stage {
            Stage::Promised(promise) => promise.peek(|placed| placed.sequence).flatten(),
            Stage::Placed(placed) => placed.sequence,
            Stage::Spent(sequence) => *sequence,
        }
    }

    pub fn promise(&self) -> Option<&Promise<Placed<T>>> {
        match &self.stage {
            Stage::Promised(promise) => Some(promise),
            _ => None,
        }
    }

    /// Takes the answer of a call that is no longer queued, and leaves its waits to the caller.
    #[inline]
    pub fn take(&mut self) -> Placed<T> {
        let spent = Stage::Spent(self.sequence());
        if let Some(mut claim) = self.claim.take() {
            claim.heir = Listener::Nobody;
        }
        let placed = match std::mem::replace(&mut self.stage, spent) {
            Stage::Promised(promise) => promise.peek(Placed::clone),
            Stage::Placed(placed) => Some(placed),
            Stage::Spent(_) => None,
        };
        let spent = || Error::Invalid("the ticket has already given its answer".into());
        placed.unwrap_or_else(|| Err(spent()).into())
    }

    #[inline]
    pub fn poll(&mut self, log: &Log, waker: &Waker) -> Poll<Result<T>> {
        if let Stage::Promised(promise) = &self.stage {
            self.stage = Stage::Placed(ready!(promise.poll(waker)));
        }
        let synced = match &self.stage {
            Stage::Placed(placed) => ready!(placed.awaits.poll(log, waker)),
            _ => Ok(()),
        };
        Poll::Ready(synced.and(self.take().answer))
    }
}
