//! How a caller gets to the store: only once that is known to be ours, and not to be down.

use std::sync::Arc;

use super::engine::Engine;
use super::loads::{GATHERING, Loaded, Request, largest};
use crate::remote::Slot;
use crate::runtime::{Caller, Promise, Task, Wait};
use crate::{Error, Key, Result, Value};

impl Engine {
    /// Loads keys for a reader. If the store turns out to have gone back, it waits for the healing.
    pub async fn load(&self, keys: &[&[u8]], wait: Wait) -> Result<Vec<Option<Value>>> {
        loop {
            self.await_store(wait).await?;
            let now = self.runtime.now();
            if now > wait.deadline {
                return Err(Error::timed_out("a load"));
            }
            let is_thread = wait.caller == Caller::Thread;
            let loaded = if is_thread && self.remote.loads_in_bulk.get() == Some(&false) {
                self.call_store(keys)
            } else if is_thread && self.loads.lock().begin_own_call(now) {
                let loaded = self.call_store(keys);
                self.loads.lock().end_call(largest(&loaded));
                self.start_loads();
                loaded
            } else {
                self.load_with_others(keys, wait).await
            };
            if let Some(values) = loaded? {
                return Ok(values);
            }
        }
    }

    fn call_store(&self, keys: &[&[u8]]) -> Loaded {
        let started = self.runtime.now();
        self.remote.check_hold_off(started)?;
        let doubts = self.remote.expected.doubts();
        let loaded = self.remote.load_many(keys);
        let has_doubted = loaded.is_err() && self.remote.expected.doubts() > doubts;
        let failure = loaded.as_ref().err().filter(|_| !has_doubted);
        self.remote.note_read(failure, started, self.runtime.now());
        if has_doubted {
            self.board.nudged.raise();
            return Ok(None);
        }
        loaded.map(Some).map_err(Error::Store)
    }

    async fn load_with_others(&self, keys: &[&[u8]], wait: Wait) -> Loaded {
        let promise = Arc::new(Promise::new());
        self.request_load(Request {
            keys: keys.iter().map(Key::new).collect(),
            deadline: wait.deadline,
            is_alone: false,
            promise: Arc::clone(&promise),
        });
        self.start_loads();
        let loaded = promise.answer_within(&self.runtime, wait).await;
        loaded.unwrap_or_else(|| Err(self.board.cut_short("a load")))
    }

    fn request_load(&self, request: Request) {
        self.loads.lock().push(request);
        if self.board.check_readable().is_err() {
            self.fail_loads();
        }
    }

    /// Answers the loads that wait, once the cache has stopped.
    pub fn fail_loads(&self) {
        let requests = self.loads.lock().take_all();
        for request in requests {
            request.promise.keep(Err(self.board.cut_short("a load")));
        }
    }

    fn start_loads(&self) {
        let mut loads = self.loads.lock();
        if !loads.is_gathering() {
            return;
        }
        let (in_bulk, now) = (self.remote.loads_in_bulk.get().copied(), self.runtime.now());
        let calls: Vec<_> = std::iter::from_fn(|| loads.next_call(in_bulk, now)).collect();
        let needs_timer = loads.is_gathering() && !std::mem::replace(&mut loads.is_timed, true);
        drop(loads);
        for requests in calls {
            let engine = self.shared();
            self.pools.loads.run(move || {
                engine.serve(requests);
                engine.start_loads();
            });
        }
        if needs_timer {
            let engine = self.shared();
            Task::start(&self.pools.reads, async move {
                (engine.runtime.sleep(Caller::Task.until(now + GATHERING))).await;
                engine.loads.lock().is_timed = false;
                engine.start_loads();
            });
        }
    }

    /// Makes one call for all.
    fn serve(&self, mut requests: Vec<Request>) {
        let now = self.runtime.now();
        for late in requests.extract_if(.., |request| request.deadline < now) {
            late.promise.keep(Err(Error::timed_out("a load")));
        }
        if requests.is_empty() {
            return self.loads.lock().end_call(None);
        }
        let keys = requests.iter().flat_map(|request| &request.keys);
        let keys: Vec<_> = keys.map(|key| &**key).collect();
        let loaded = self.guarded(|| self.call_store(&keys));
        self.loads.lock().end_call(largest(&loaded));
        let (is_shared, mut loaded) = (requests.len() > 1, loaded.map(|it| it.map(Vec::into_iter)));
        for mut request in requests {
            let answer = match &mut loaded {
                Ok(Some(values)) => Ok(Some(values.take(request.keys.len()).collect())),
                Ok(None) => Ok(None),
                Err(_) if is_shared => {
                    request.is_alone = true;
                    self.request_load(request);
                    continue;
                }
                Err(error) => Err(error.clone()),
            };
            request.promise.keep(answer);
        }
    }

    /// Whether the store is known to be ours and whole, with no call of unknown outcome that a read
    /// could miss.
    pub fn is_store_ready(&self) -> bool {
        // In this order: doubts pass from the queues' marks to the slots.
        self.board.is_claimed()
            && !self.remote.expected.is_doubted()
            && !self.remote.slots.has_doubts()
    }

    /// Waits until [`Engine::is_store_ready`], or until the next attempt to get there has failed.
    pub async fn await_store(&self, wait: Wait) -> Result<()> {
        self.board.check_readable()?;
        if self.is_store_ready() {
            return Ok(());
        }
        self.remote.check_hold_off(self.runtime.now())?;
        let failures = self.board.want_store();
        let outcome = self.runtime.until(&self.board.changed, wait, || {
            let refusal = self
                .board
                .check_readable()
                .err()
                .or_else(|| self.board.failure_since(failures));
            if self.is_store_ready() {
                Some(self.board.check_readable())
            } else {
                refusal.map(Err)
            }
        });
        (outcome.await).unwrap_or_else(|| Err(self.board.timed_out("the store")))
    }

    /// Gives `None` if the write should go to the journal.
    pub async fn take_slot(&self, wait: Wait) -> Option<Slot<'_>> {
        let slots = &self.remote.slots;
        let take = || {
            if !self.is_store_ready() || self.board.mode() == crate::StoreMode::Failed {
                return Some(None);
            }
            slots.take(self.board.checkpointed(), || self.runtime.random())
        };
        let taken = self.runtime.until(&slots.returned, wait, take).await;
        taken.flatten()
    }
}
