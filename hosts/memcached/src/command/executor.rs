//! Turns commands into calls on the cache. None of them blocks.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use holdback::{Cache, Lookup, Outcome, Ticket, Value, Write};

use super::flush::{Flusher, Receipt};
use super::stats::Statistics;
use super::{Action, Answer, Command, Expiry, StoreMode};
use crate::counters::Tally;
use crate::{Config, FlushAll, Users};

/// A command that has started.
pub(crate) enum Progress {
    Ready(Answer),
    Loading(Ticket<Option<Value>>),
    Writing(Ticket<Outcome>),
    Flushing(Arc<Receipt>),
}

impl Progress {
    /// Takes the answer, or arranges for `waker` to be called when there is one.
    pub fn poll(&mut self, waker: &Waker) -> Poll<Answer> {
        let context = &mut Context::from_waker(waker);
        match self {
            Self::Ready(answer) => Poll::Ready(std::mem::replace(answer, Answer::Done)),
            Self::Loading(ticket) => Pin::new(ticket).poll(context).map(Answer::of_read),
            Self::Writing(ticket) => Pin::new(ticket).poll(context).map(Answer::of_write),
            Self::Flushing(receipt) => receipt.poll(waker),
        }
    }
}

/// One event loop's way to the cache.
pub(crate) struct Executor {
    cache: Cache,
    flusher: Option<Flusher>,
    statistics: Arc<Statistics>,
    users: Option<Users>,
    thread: usize,
}

impl Executor {
    pub fn new(
        cache: &Cache,
        config: &Config,
        flusher: &Flusher,
        statistics: &Arc<Statistics>,
        thread: usize,
    ) -> Self {
        Self {
            cache: cache.clone(),
            flusher: (config.flush_all != FlushAll::Refuse).then(|| flusher.clone()),
            statistics: Arc::clone(statistics),
            users: config.users.clone(),
            thread,
        }
    }

    pub fn start(&self, Command { action, key, data }: Command<'_>) -> Progress {
        let write = match action {
            Action::Get => return self.read(key),
            Action::Flush(when) => return self.flush(when),
            Action::Stats => {
                let report = self.statistics.report(&self.cache.stats());
                return Progress::Ready(Answer::Stats(report));
            }
            Action::Login => {
                let is_known = (self.users.as_ref()).is_some_and(|users| users.admits(key, data));
                return Progress::Ready(if is_known {
                    Answer::Done
                } else {
                    Answer::Forbidden
                });
            }
            Action::Nothing => return Progress::Ready(Answer::Done),
            Action::Store(mode, flags, expiry) => {
                let whole = |write: Write| expiring(write.flags(flags), expiry);
                match mode {
                    StoreMode::Set => whole(Write::put(key, data)),
                    StoreMode::Add => whole(Write::add(key, data)),
                    StoreMode::Replace => whole(Write::replace(key, data)),
                    StoreMode::Append => Write::append(key, data),
                    StoreMode::Prepend => Write::prepend(key, data),
                    StoreMode::CompareAndSwap(version) => {
                        whole(Write::compare_and_swap(key, version, data))
                    }
                }
            }
            Action::Delete => Write::remove(key),
            Action::Increment(by) => Write::increment(key, by),
            Action::Decrement(by) => Write::decrement(key, by),
            Action::Touch(expiry) | Action::GetAndTouch(expiry) => {
                expiring(Write::touch(key), expiry)
            }
        };
        match self.cache.submit(write) {
            Ok(ticket) => Progress::Writing(ticket),
            Err(error) => Progress::Ready(Answer::Failed(error.into())),
        }
    }

    /// Starts loading the value that a write will need when its turn comes.
    pub fn prefetch(&self, command: Command<'_>) {
        let needs_value = !command.key.is_empty()
            && !matches!(
                command.action,
                Action::Get | Action::Store(StoreMode::Set, ..)
            );
        if needs_value {
            drop(self.read(command.key));
        }
    }

    /// Counts a finished command.
    pub fn count(&self, action: Action, answer: &Answer) {
        super::stats::count(self.tally(), action, answer);
    }

    pub fn tally(&self) -> &Tally {
        self.statistics.monitor.tally(self.thread)
    }

    fn read(&self, key: &[u8]) -> Progress {
        match self.cache.try_get(key) {
            Lookup::Hit(value) => Progress::Ready(Answer::Found(value)),
            Lookup::Absent => Progress::Ready(Answer::Absent),
            Lookup::Unknown => Progress::Loading(self.cache.fetch(key)),
        }
    }

    fn flush(&self, when: Expiry) -> Progress {
        match &self.flusher {
            Some(flusher) => Progress::Flushing(flusher.order(when)),
            None => Progress::Ready(Answer::Forbidden),
        }
    }
}

fn expiring(write: Write, expiry: Expiry) -> Write {
    match expiry {
        Expiry::Never => write,
        Expiry::After(seconds) => write.ttl(Duration::from_secs(seconds)),
        Expiry::At(unix_seconds) => write.expires_at(unix_seconds),
    }
}
