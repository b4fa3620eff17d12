//! Starts reads and writes of one key for callers that do not wait.
//!
//! A submitted write that cannot go at once is *parked*, and a pool's thread waits for it. Later
//! writes of that key park behind it, so that they keep their order.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::engine::Engine;
use super::read::Boarding;
use crate::index::{Locked, Parked, Placed};
use crate::limits::{MAX_QUEUED_BYTES, MAX_QUEUED_LOADS};
use crate::runtime::{Pool, Promise};
use crate::{Error, Key, Outcome, Result, StoreMode, Value, Write};

pub(crate) enum Started<T> {
    Placed(Placed<T>),
    Promised(Arc<Promise<Placed<T>>>),
}

fn parked_bytes(write: &Write) -> usize {
    2 * size_of::<Parked>() + write.key.len() + write.bytes()
}

impl Engine {
    /// Starts a write, and never waits.
    pub fn submit(self: &Arc<Self>, write: Write) -> Result<Started<Outcome>> {
        self.check_write(&write)?;
        let mut shard = self.index.lock_key(&write.key);
        if !shard.parked.contains_key(&write.key)
            && let Some(placed) = self.guarded(|| self.try_write(&mut shard, &write))?
        {
            return Ok(Started::Placed(placed));
        }
        self.park(shard, write).map(Started::Promised)
    }

    fn park(
        self: &Arc<Self>,
        mut shard: Locked<'_>,
        write: Write,
    ) -> Result<Arc<Promise<Placed<Outcome>>>> {
        let admit = |held| {
            (held < MAX_QUEUED_BYTES || write.is_always_queued).then(|| held + parked_bytes(&write))
        };
        self.parked_bytes
            .fetch_update(Relaxed, Relaxed, admit)
            .map_err(|_| Error::Busy)?;
        let (key, promise) = (write.key.clone(), Arc::new(Promise::new()));
        let parked = shard.parked.entry(key.clone()).or_default();
        parked.push_back(Parked {
            deadline: self.deadline_of(&write),
            write,
            promise: Arc::clone(&promise),
        });
        let is_first = parked.len() == 1;
        drop(shard);
        if is_first {
            self.unpark_soon(key);
        }
        Ok(promise)
    }

    /// The threads for the oldest parked write of `key`.
    fn pool_for(&self, key: &Key) -> &Pool {
        let shard = self.index.lock_key(key);
        let front = shard.parked.get(key).and_then(|parked| parked.front());
        let must_read =
            front.is_some_and(|it| it.write.needs_value()) && shard.latest(key).is_none();
        drop(shard);
        let goes_through =
            self.options.may_write_through() && self.board.mode() != StoreMode::Failed;
        match goes_through || (must_read && self.needs_store(key)) {
            true => &self.pools.loading_writes,
            false => &self.pools.writes,
        }
    }

    /// A task leaves the key's next write to a new one if other tasks are waiting for a thread, so that
    /// a hot key takes turns with the others.
    fn unpark_soon(self: &Arc<Self>, key: Key) {
        let engine = Arc::clone(self);
        let pool = self.pool_for(&key);
        let is_loading = std::ptr::eq(pool, &self.pools.loading_writes);
        pool.run(move || {
            while engine.unpark(&key) {
                let next = engine.pool_for(&key);
                let hands_on = next.waiting() > 0
                    || std::ptr::eq(next, &engine.pools.loading_writes) != is_loading;
                if hands_on && engine.board.check_writable().is_ok() {
                    return engine.unpark_soon(key);
                }
            }
        });
    }

    /// Runs the oldest parked write of `key`, and says whether there are more.
    fn unpark(&self, key: &Key) -> bool {
        let front = |shard: &Locked<'_>| shard.parked.get(key)?.front().cloned();
        let Some(Parked {
            write,
            deadline,
            promise,
        }) = front(&self.index.lock_key(key))
        else {
            return false;
        };
        let placed = self.guarded(|| {
            let is_late = self.runtime.now() > deadline;
            if is_late && write.arrived.is_some() {
                return Err(self.board.timed_out("earlier writes"));
            }
            let tried = self.try_write(&mut self.index.lock_key(key), &write)?;
            match tried {
                None if is_late => Err(Error::timed_out("earlier writes")),
                tried => Ok(tried.unwrap_or_else(|| self.write_patiently(&write, deadline))),
            }
        });

        let mut shard = self.index.lock_key(key);
        let parked = shard.parked.get_mut(key);
        let has_more =
            parked.is_some_and(|parked| parked.pop_front().is_some() && !parked.is_empty());
        if !has_more {
            shard.parked.remove(key);
        }
        drop(shard);
        self.parked_bytes.fetch_sub(parked_bytes(&write), Relaxed);
        promise.keep(placed.unwrap_or_else(|error| Err(error).into()));
        has_more
    }

    /// Starts a read, and never waits.
    pub fn fetch(self: &Arc<Self>, key: &[u8]) -> Started<Option<Value>> {
        if let Some(value) = self.peek(key) {
            return Started::Placed(Ok(value).into());
        }
        let pool = if self.needs_store(key) {
            &self.pools.loads
        } else {
            &self.pools.reads
        };
        let boarding = match pool.waiting() < MAX_QUEUED_LOADS {
            true => self.board_flight(key),
            false => Err(Error::Busy),
        };
        match boarding {
            Err(error) => Started::Placed(Err(error).into()),
            Ok(Boarding::Hit(value)) => Started::Placed(Ok(value).into()),
            Ok(Boarding::Join(flight)) => Started::Promised(flight),
            Ok(Boarding::Lead(flight)) => {
                let (engine, key, led, deadline) = (
                    Arc::clone(self),
                    Key::new(key),
                    Arc::clone(&flight),
                    self.deadline(),
                );
                pool.run(move || drop(engine.fly(&key, &led, deadline)));
                Started::Promised(flight)
            }
        }
    }
}
