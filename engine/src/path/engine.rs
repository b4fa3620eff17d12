//! The parts of an open cache, which its handles and its threads share.

use std::pin::Pin;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::task::Poll;

use holdback_journal::sync::Mutex;

use super::help::Help;
use super::loads::{Loads, MOST_CALLS};
use super::queued::{Queued, Started};
use crate::drain::Driver;
use crate::error::catch_panic;
use crate::index::{Awaits, Holder, Index, Placed};
use crate::log::Log;
use crate::options::Options;
use crate::record::{Attempt, QueueId};
use crate::remote::Remote;
use crate::runtime::{Caller, Moment, Pool, Promise, Runtime, Signal, Task, Wait};
use crate::stats::Stopwatch;
use crate::status::Board;
use crate::{Error, Queue, Result, Sequence, Value};

/// Locks are taken in this order: the driver, an edit of the journal, shards by index, and then any one
/// other.
pub(crate) struct Engine {
    pub options: Arc<Options>,
    pub runtime: Runtime,
    pub log: Arc<Log>,
    pub is_on_pmem: bool,
    pub index: Index,
    pub remote: Arc<Remote>,
    pub board: Arc<Board>,
    pub driver: Mutex<Driver>,
    pub pools: Pools,
    /// Where writes go that name no queue.
    pub default_queues: Vec<QueueId>,
    pub this: Weak<Self>,
    pub queued: Arc<Queued>,
    pub loads: Mutex<Loads>,
    /// The flights that tasks are working out.
    pub flying: AtomicUsize,
    /// The clears that wait for leases to end. Meanwhile no session takes its first.
    pub waiting_clears: AtomicUsize,
    /// Raised when one of them has stopped waiting.
    pub cleared: Signal,
    pub tokens: AtomicU64,
    pub help: Mutex<Help>,
    pub commits: Stopwatch,
}

/// Apart, so that slow work of one kind leaves threads for the others, and what needs no store never
/// waits for it.
pub(crate) struct Pools {
    /// The driver, the timers, and the journal's syncers.
    pub loops: Pool,
    /// The store calls of the driver, of misses, and of synchronous writes.
    pub jobs: Arc<Pool>,
    pub loads: Arc<Pool>,
    pub sends: Arc<Pool>,
    /// The tasks of misses, which may read the journal, and those of writes. Neither calls the store.
    pub reads: Arc<Pool>,
    pub writes: Arc<Pool>,
}

impl Pools {
    pub fn new(runtime: &Runtime) -> Self {
        let pool = |name, most| Pool::new(name, if runtime.has_threads() { most } else { 0 });
        Self {
            loops: pool("holdback", 5),
            jobs: pool("holdback-store", 64).into(),
            loads: pool("holdback-load", MOST_CALLS).into(),
            // One is left for setting a feature bit.
            sends: pool("holdback-send", Attempt::SLOTS + 1).into(),
            reads: pool("holdback-read", 8).into(),
            writes: pool("holdback-write", 2).into(),
        }
    }

    /// Those that others wait for come first.
    pub fn of_callers(&self) -> [&Pool; 4] {
        [&self.loads, &self.sends, &self.reads, &self.writes]
    }
}

impl Engine {
    /// Runs Holdback's own code. If that panics, as at a failed assertion, the cache stops.
    #[inline]
    pub fn guarded<T>(&self, call: impl FnOnce() -> Result<T>) -> Result<T> {
        catch_panic(call).unwrap_or_else(|panic| Err(self.halt(&panic)))
    }

    /// [`Engine::guarded`] for a call that may wait.
    pub fn guard<T>(
        &self,
        mut call: Pin<&mut impl Future<Output = Result<T>>>,
    ) -> impl Future<Output = Result<T>> {
        std::future::poll_fn(move |context| {
            let polled = catch_panic(|| call.as_mut().poll(context));
            polled.unwrap_or_else(|panic| Poll::Ready(Err(self.halt(&panic))))
        })
    }

    /// Fails every later call, and gives their error. The driver's thread wakes those that wait.
    #[cold]
    fn halt(&self, panic: &str) -> Error {
        let stopped = Error::stopped(panic);
        self.board.refuse_all(stopped.clone());
        stopped
    }

    /// When a call that starts now must stop waiting.
    pub fn deadline(&self) -> Moment {
        self.runtime.after(self.options.timeout)
    }

    pub fn wait(&self, caller: Caller) -> Wait {
        caller.until(self.deadline())
    }

    pub fn shared(&self) -> Arc<Self> {
        self.this.upgrade().expect("its caller holds it")
    }

    /// Makes a call that blocks: a thread by itself, and a task on a thread of `pool`.
    pub async fn offload<T: Clone + Send + 'static>(
        &self,
        (caller, pool): (Caller, &Pool),
        call: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if caller == Caller::Thread {
            return call(self);
        }
        let (engine, promise) = (self.shared(), Arc::new(Promise::new()));
        let kept = Arc::clone(&promise);
        pool.run(move || kept.keep(engine.guarded(|| call(&engine))));
        promise.answer().await
    }

    /// Makes a write that was made for [`Caller::Task`] a task of our own, so that nobody drops it halfway.
    /// It runs here until its first wait, and is among the [`Queued`] until it has its place.
    pub fn start_write<T: Clone + Send + 'static>(
        &self,
        bytes: usize,
        is_always_queued: bool,
        write: impl Future<Output = Placed<T>> + Send + 'static,
    ) -> Result<Started<T>> {
        let claim = self.queued.begin(bytes, is_always_queued)?;
        let (engine, number, promise) = (self.shared(), claim.number, Arc::new(Promise::new()));
        let kept = Arc::clone(&promise);
        let mut write = Box::pin(async { Ok(write.await) });
        Task::start(&self.pools.writes, async move {
            let placed = engine.guard(write.as_mut()).await;
            let placed = placed.unwrap_or_else(|stopped| Err(stopped).into());
            let failure = placed.answer.as_ref().err().cloned();
            kept.keep(placed);
            engine.queued.end(number, failure);
        });
        Ok(Started::promised(promise, Some(claim)))
    }

    /// The same for a call that writes nothing.
    pub fn start<T: Clone + Send + 'static>(
        &self,
        call: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Started<T> {
        let (engine, promise) = (self.shared(), Arc::new(Promise::new()));
        let (kept, mut call) = (Arc::clone(&promise), Box::pin(call));
        Task::start(&self.pools.writes, async move {
            kept.keep(engine.guard(call.as_mut()).await.into());
        });
        Started::promised(promise, None)
    }

    /// Takes a write to its end, even if its caller is a task that is dropped meanwhile.
    pub(super) async fn finish<T: Clone + Send + 'static>(
        &self,
        caller: Caller,
        write: impl Future<Output = Placed<T>> + Send + 'static,
    ) -> Result<T> {
        if caller == Caller::Thread {
            return crate::runtime::block(write).wait(&self.log);
        }
        self.answer(self.start_write(0, true, write)?).await
    }

    /// A task's wait for a call that has started. Nobody else hears of its failure.
    pub fn answer<T: Clone>(&self, mut call: Started<T>) -> impl Future<Output = Result<T>> {
        call.disclaim();
        std::future::poll_fn(move |context| call.poll(&self.log, context.waker()))
    }

    pub(super) async fn await_durable(&self, sequence: Sequence, wait: Wait) -> Result<()> {
        (Awaits::durable(Some(sequence)).end(&self.log, wait.caller)).await
    }

    /// Waits for a holder to change or expire. `seen` was read under the lock that it was found under.
    pub(super) async fn await_holder(&self, holder: &Holder, seen: u64, wait: Wait) {
        // It may have ended between being found and `seen`.
        let now = self.runtime.now();
        let expires = holder.expires(now);
        if expires > now {
            (self
                .runtime
                .listen(&holder.changed, seen, wait.no_later_than(expires)))
            .await;
        }
    }

    #[inline]
    pub(super) fn unexpired(&self, value: Option<Value>) -> Option<Value> {
        value.filter(|value| !value.has_expired(|| self.runtime.unix_time()))
    }

    /// Asks for a share of the callers' time for the store's recovery, and says when that began.
    pub(super) fn begin_help(&self) -> Option<Moment> {
        let now = self.runtime.now();
        self.help.lock().begin(now).then_some(now)
    }

    pub(super) fn end_help(&self, began: Option<Moment>) {
        if let Some(began) = began {
            self.help.lock().end(self.runtime.now() - began);
        }
    }

    /// A number that this cache gives out once. Later ones are higher.
    pub fn token(&self) -> u64 {
        self.tokens.fetch_add(1, Relaxed)
    }

    /// The queue for a record that starts with `key`.
    #[inline]
    pub fn queue_for(&self, key: &[u8], chosen: Option<Queue>) -> Result<QueueId> {
        match (chosen, &self.default_queues[..]) {
            (None, [only]) => Ok(*only),
            (None, partitions) => {
                // FNV-1a: a key keeps its partition from one opening to the next.
                let hash = key.iter().fold(0x811c_9dc5, |hash: u32, byte| {
                    (hash ^ u32::from(*byte)).wrapping_mul(0x0100_0193)
                });
                Ok(partitions[(hash ^ hash >> 16) as usize % partitions.len()])
            }
            (Some(queue), _) if queue.journal == self.remote.journal => Ok(queue.id),
            (Some(_), _) => Err(Error::Invalid("the queue belongs to another cache".into())),
        }
    }
}
