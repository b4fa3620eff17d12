//! Turns commands into calls on the cache. None of them blocks.

mod marked;

use std::ops::Deref;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Instant;

use holdback::{Cache, Key, Lookup, Medium, Outcome, Ticket, Value, Volatile, Write};

use super::chores::{Chore, Chores, Receipt};
use super::listing::{Lister, Listing};
use super::stats::Statistics;
use super::{Action, Answer, Command, Inspection, tally, writes};
use crate::counters::Tally;
use crate::marks::accesses::Accesses;
use crate::marks::{Entry, Mark, Marks};
use crate::{Config, FlushAll};

/// A command that has started.
pub(super) struct Running {
    pub progress: Progress,
    sequel: Sequel,
}

pub(super) enum Progress {
    Ready(Answer),
    Loading(Ticket<Option<Value>>),
    /// A load that was let go, to be made again.
    Shed,
    Writing(Ticket<Outcome>),
    Queued(Arc<Receipt>),
    Listing(Listing),
}

/// What is left to do once the cache has answered.
enum Sequel {
    Nothing,
    /// A write has started on a key with this mark.
    Settle(Box<Mark>),
    /// The key's value is being read, to be inspected, invalidated or overwritten with these bytes.
    Judge(Box<[u8]>),
    /// A value has been marked as stale, and is getting its expiry.
    Confirm,
    /// A stale value is being read. If its mark goes meanwhile, it must be read again.
    Recheck,
}

impl From<Progress> for Running {
    fn from(progress: Progress) -> Self {
        progress.then(Sequel::Nothing)
    }
}

impl From<Answer> for Running {
    fn from(answer: Answer) -> Self {
        Progress::Ready(answer).into()
    }
}

impl Progress {
    fn then(self, sequel: Sequel) -> Running {
        Running {
            progress: self,
            sequel,
        }
    }
}

/// One event loop's way to the cache.
#[derive(Clone)]
pub(crate) struct Executor {
    cache: Cache,
    /// Whether a write waits for a sync, which later ones can share until someone asks after it.
    pub shares_syncs: bool,
    /// As of the last [reload](Executor::reload).
    pub config: Config,
    volatile: Arc<Volatile>,
    lister: Arc<Lister>,
    chores: Chores,
    marks: Arc<Marks>,
    accesses: Arc<Accesses>,
    pub statistics: Arc<Statistics>,
    thread: usize,
}

impl Executor {
    pub fn new(
        cache: Cache,
        volatile: Arc<Volatile>,
        chores: Chores,
        marks: Arc<Marks>,
        statistics: Statistics,
    ) -> Self {
        let config = statistics.config.read().clone();
        Self {
            shares_syncs: cache.stats().medium == Medium::Ssd,
            cache,
            config,
            volatile,
            lister: Arc::default(),
            chores,
            marks,
            accesses: Accesses::new().into(),
            statistics: statistics.into(),
            thread: 0,
        }
    }

    pub fn for_thread(&self, thread: usize) -> Self {
        Self {
            thread,
            ..self.clone()
        }
    }

    pub fn reload(&mut self) {
        self.config.clone_from(&self.statistics.config.read());
    }

    /// The command's action, held to the longest life that a value may have.
    #[inline]
    pub fn bounded(&self, command: &Command<'_>) -> Action {
        match self.config.max_ttl {
            Some(max_ttl) if !self.config.is_volatile(&command.key) => {
                command.action.within(max_ttl)
            }
            _ => command.action,
        }
    }

    #[inline]
    fn look_up(&self, key: &[u8]) -> Lookup {
        match self.config.is_volatile(key) {
            true => self.volatile.get(key).map_or(Lookup::Absent, Lookup::Hit),
            false => self.cache.try_get(key),
        }
    }

    pub fn tally(&self) -> &Tally {
        self.statistics.monitor.tally(self.thread)
    }

    /// Starts loading the first of these keys, and says how many.
    pub fn prefetch(&self, keys: &[Key]) -> usize {
        self.cache.prefetch(keys)
    }

    #[inline]
    fn read(&self, key: &[u8]) -> Progress {
        match self.look_up(key) {
            Lookup::Hit(value) => Progress::Ready(Answer::Found(value)),
            Lookup::Absent => Progress::Ready(Answer::Absent),
            Lookup::Unknown => Progress::Loading(self.cache.fetch(key)),
        }
    }

    /// The size of the key's value, if memory knows it.
    pub fn cached_bytes(&self, key: &[u8]) -> Option<usize> {
        match self.look_up(key) {
            Lookup::Hit(value) => Some(value.len()),
            Lookup::Absent => Some(0),
            Lookup::Unknown => None,
        }
    }
}

/// An executor at work on one request. Every write that it makes is timed from the request's arrival.
#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    executor: &'a Executor,
    arrived: Instant,
}

impl Deref for Call<'_> {
    type Target = Executor;

    fn deref(&self) -> &Executor {
        self.executor
    }
}

impl<'a> Call<'a> {
    pub fn new(executor: &'a Executor, arrived: Instant) -> Self {
        Self { executor, arrived }
    }

    #[inline]
    pub(super) fn start(&self, action: Action, key: &[u8], data: &[u8]) -> Running {
        match action {
            Action::Get => self.read(key).into(),
            Action::Store(storage) => self.store(key, data, storage),
            Action::Delete(version) => self.delete(key, version),
            Action::Erase => self.erase(key),
            Action::Empty(emptying) if emptying.invalidates => {
                self.read(key).then(Sequel::Judge([].into()))
            }
            Action::Empty(emptying) => self.write(
                key,
                writes::conditional(writes::empty(key, emptying), emptying.version),
            ),
            Action::List if !self.config.lists_keys => Answer::Forbidden.into(),
            Action::List => match self.lister.start(&self.cache, &self.config) {
                Some(listing) => Progress::Listing(listing).into(),
                None => Answer::Busy.into(),
            },
            Action::Count(counting) => self.write(key, writes::count(key, counting)),
            Action::Touch(expiry) => self.write(key, expiry.apply(Write::touch(key))),
            Action::Inspect(Inspection {
                touch: Some(expiry),
                ..
            }) => {
                (self.submit(key, expiry.apply(Write::touch(key)))).then(Sequel::Judge([].into()))
            }
            // Only a write's own condition sees the writes that are not durable yet.
            Action::Invalidate(Some(version), Some(expiry)) => {
                let touch = expiry.apply(Write::touch(key)).if_version(version);
                self.submit(key, touch).then(Sequel::Judge([].into()))
            }
            Action::Inspect(_) if self.is_stale(key) => self.read(key).then(Sequel::Recheck),
            Action::Inspect(_) | Action::Describe | Action::Invalidate(..) => {
                self.read(key).then(Sequel::Judge([].into()))
            }
            Action::Flush(_) if self.config.flush_all == FlushAll::Refuse => {
                Answer::Forbidden.into()
            }
            Action::Flush(when) => {
                Progress::Queued(self.chores.order(Chore::Flush(when, self.config.flush_all)))
                    .into()
            }
            Action::SetMemory(bytes) => {
                Progress::Queued(self.chores.order(Chore::SetMemory(bytes))).into()
            }
            Action::Login => match &self.config.users {
                Some(users) if users.admits(key, data) => Answer::Done.into(),
                _ => Answer::Forbidden.into(),
            },
            Action::Stats(report) => {
                let (cache, marks) = (self.cache.stats(), self.marks.count());
                Answer::Stats(
                    self.statistics
                        .report(report, &cache, marks, &self.volatile),
                )
                .into()
            }
            Action::ResetStats => {
                self.statistics.reset(&self.cache.stats());
                Answer::Done.into()
            }
            Action::Oversized | Action::Nothing => Answer::Done.into(),
        }
    }

    /// Takes a command's answer and counts it, or arranges for `waker` to be called.
    #[inline]
    pub(super) fn poll(
        &self,
        running: &mut Running,
        action: &Action,
        key: &[u8],
        waker: &Waker,
    ) -> Poll<Answer> {
        let context = &mut Context::from_waker(waker);
        loop {
            let answer = match &mut running.progress {
                Progress::Ready(answer) => std::mem::replace(answer, Answer::Done),
                Progress::Loading(ticket) => {
                    Answer::of_read(ready!(Pin::new(ticket).poll(context)))
                }
                Progress::Shed => {
                    running.progress = self.read(key);
                    continue;
                }
                Progress::Writing(ticket) => {
                    Answer::of_write(ready!(Pin::new(ticket).poll(context)))
                }
                Progress::Queued(receipt) => ready!(receipt.poll(waker)),
                Progress::Listing(listing) => ready!(listing.poll(waker)),
            };
            *running = match std::mem::replace(&mut running.sequel, Sequel::Nothing) {
                Sequel::Nothing => {
                    tally::count(self.tally(), action, &answer);
                    self.note_access(action, key, &answer);
                    return Poll::Ready(answer);
                }
                Sequel::Settle(mark) => self.settle(action, key, &mark, answer).into(),
                Sequel::Judge(data) => self.judge(action, key, &data, answer),
                Sequel::Recheck if self.is_stale(key) => self.judge(action, key, &[], answer),
                Sequel::Recheck => self.read(key).then(Sequel::Judge([].into())),
                Sequel::Confirm => match answer {
                    Answer::Failed(_) => answer.into(),
                    _ => Answer::Done.into(),
                },
            };
        }
    }

    #[inline]
    fn note_access(&self, action: &Action, key: &[u8], answer: &Answer) {
        let is_read = matches!(action, Action::Get | Action::Touch(_));
        match answer {
            Answer::Found(value) => self.accesses.note(key, value.version(), is_read),
            Answer::Stored(version) => self.accesses.note(key, *version, false),
            _ => {}
        }
    }

    fn submit(&self, key: &[u8], write: Write) -> Progress {
        if self.config.is_volatile(key) {
            return Progress::Ready(Answer::of_write(self.volatile.write(&write)));
        }
        // A connection has at most one queued write, so the limit on connections bounds them.
        match self
            .cache
            .submit(write.arrived(self.arrived).always_queued())
        {
            Ok(ticket) => Progress::Writing(ticket.unreported()),
            Err(error) => Progress::Ready(Answer::Failed(error.into())),
        }
    }

    fn write(&self, key: &[u8], write: Write) -> Running {
        self.write_under(self.marks.find(key), key, write)
    }

    fn write_under(
        &self,
        mut marked: Option<(Entry<'_>, Mark)>,
        key: &[u8],
        write: Write,
    ) -> Running {
        if let Some((entry, mark)) = &mut marked {
            entry.count_writer(mark.token, 1);
        }
        let progress = self.submit(key, write);
        progress.then(marked.map_or(Sequel::Nothing, |(_, mark)| Sequel::Settle(mark.into())))
    }
}
