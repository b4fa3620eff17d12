//! The calls that steer a cache: checkpoints, queues, dead letters, preloading and closing.

use std::sync::mpsc::Receiver;
use std::time::Duration;

use crate::limits::MAX_QUEUE_NAME_BYTES;
use crate::options::check_name;
use crate::record::QueueId;
use crate::{Cache, Closed, DeadLetter, Error, Key, Result, Sequence, Stats};

const PRELOAD_KEYS: usize = 256;

/// A named queue of one cache, from [`Cache::queue`].
///
/// Queues drain in parallel and fail apart. Sessions that share a key or a mapping still reach the
/// store in commit order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Queue {
    pub(crate) id: QueueId,
    pub(crate) journal: u128,
}

impl Cache {
    /// Returns once every write so far is durable in the journal, deferred ones included.
    ///
    /// # Errors
    /// The journal has failed.
    pub fn sync(&self) -> Result<()> {
        let engine = self.engine();
        engine.wait_durable(engine.journal.last())
    }

    /// Returns once every write so far is in the store. With consistency points, that is every write
    /// before the last point.
    ///
    /// # Errors
    /// [`Error::TimedOut`], with the cause, or [`Error::DeadLetter`]. The writes stay in the journal.
    pub fn checkpoint(&self, timeout: Duration) -> Result<()> {
        self.engine()
            .checkpoint(self.engine().runtime.after(timeout))
    }

    /// Declares that the writes so far leave the data consistent, and makes them durable. With
    /// [`Builder::consistency_points`](crate::Builder::consistency_points), the store moves only from
    /// one such point to another.
    ///
    /// # Errors
    /// As [`Cache::write`].
    pub fn consistency_point(&self) -> Result<()> {
        self.engine().consistency_point()
    }

    /// Refuses further writes, delivers the pending ones for up to `timeout`, and stops the cache for
    /// all its handles. A store call that is under way may add a second or so.
    ///
    /// # Errors
    /// The cache had stopped already, or its journal has failed.
    pub fn close(&self, timeout: Duration) -> Result<Closed> {
        self.engine().close(self.engine().runtime.after(timeout))
    }

    /// Starts no more batches until [`Cache::resume`] or [`Cache::close`].
    pub fn pause(&self) {
        self.engine()
            .board
            .request(|requests| requests.is_paused = true);
    }

    /// Ends a [`Cache::pause`].
    pub fn resume(&self) {
        self.engine()
            .board
            .request(|requests| requests.is_paused = false);
    }

    /// Changes the memory for cached entries. The largest value that can be cached changes with it.
    pub fn set_memory(&self, bytes: u64) {
        let cells = self.engine().shards.iter();
        let share = bytes / cells.len() as u64;
        cells.for_each(|cell| cell.shard.write().set_capacity(share));
    }

    /// The cache's figures.
    pub fn stats(&self) -> Stats {
        self.engine().stats()
    }

    /// The queue called `name`, which is added to the journal for good if it is new.
    ///
    /// # Errors
    /// The name is not plain ASCII, or a [limit](crate::limits) is reached.
    pub fn queue(&self, name: &str) -> Result<Queue> {
        check_name("a queue", name, MAX_QUEUE_NAME_BYTES)?;
        let engine = self.engine();
        let id = engine.checkpointer.lock().queue(engine, name)?;
        Ok(Queue {
            id,
            journal: engine.link.journal,
        })
    }

    /// The dead letters, oldest first.
    pub fn dead_letters(&self) -> Vec<DeadLetter> {
        self.engine()
            .board
            .status
            .lock()
            .letters
            .values()
            .cloned()
            .collect()
    }

    /// Yields each write that becomes a dead letter, or is rejected again, until the cache stops. A
    /// subscriber that falls 1,024 behind misses some, which [`Cache::dead_letters`] still lists.
    pub fn subscribe_to_dead_letters(&self) -> Receiver<DeadLetter> {
        self.engine().board.subscribe()
    }

    /// Has a dead letter sent again, and after it those that wait behind it. [`Cache::checkpoint`]
    /// waits for the outcome.
    ///
    /// # Errors
    /// [`Error::NoSuchLetter`], or the journal has failed.
    pub fn retry_dead_letter(&self, sequence: Sequence) -> Result<()> {
        self.engine()
            .checkpointer
            .lock()
            .order_retry(self.engine(), sequence)
    }

    /// Drops a dead letter for good, so that this acknowledged write is lost. Those that waited behind
    /// it are then sent.
    ///
    /// # Errors
    /// [`Error::NoSuchLetter`], or [`Error::TimedOut`] if its queue must first get past it in the
    /// store and cannot. The letter then stays.
    pub fn discard_dead_letter(&self, sequence: Sequence) -> Result<()> {
        let engine = self.engine();
        let take_back = engine.checkpointer.lock().order_discard(engine, sequence)?;
        let has_ended = || {
            engine.board.letter_error(sequence).is_none() || engine.board.check_readable().is_err()
        };
        engine
            .runtime
            .wait_for(&engine.board.changed, engine.deadline(), || {
                has_ended().then_some(())
            });
        let is_left = take_back(&mut engine.checkpointer.lock(), engine);
        if is_left {
            Err(engine
                .board
                .timed_out("the queue to get past the dead letter"))
        } else {
            Ok(())
        }
    }

    /// [`Cache::discard_dead_letter`], which also names the later writes that may have read it.
    ///
    /// # Errors
    /// The same.
    pub fn discard(&self, sequence: Sequence) -> Result<crate::Discarded> {
        let later = self
            .dead_letters()
            .into_iter()
            .map(|letter| letter.sequence);
        let readers = later.filter(|later| *later > sequence).collect();
        self.discard_dead_letter(sequence)
            .map(|()| crate::Discarded { readers })
    }

    /// Up to `limit` cached keys, those most worth keeping first. A host can save them, and
    /// [preload](Cache::preload) them after a restart. Derived entries are among them.
    pub fn hot_keys(&self, limit: usize) -> Vec<Key> {
        let cells = self.engine().shards.iter();
        let mut keys: Vec<_> = cells
            .flat_map(|cell| {
                cell.shard
                    .read()
                    .cached
                    .hottest(limit)
                    .into_iter()
                    .enumerate()
            })
            .collect();
        keys.sort_by_key(|(rank, _)| *rank);
        keys.into_iter().take(limit).map(|(_, key)| key).collect()
    }

    /// Loads keys into the cache, and counts those that have a value. It never overwrites a newer
    /// write, and adds to neither the hits nor the misses.
    ///
    /// # Errors
    /// As [`Cache::get`].
    pub fn preload(&self, keys: &[impl AsRef<[u8]>]) -> Result<usize> {
        keys.chunks(PRELOAD_KEYS).try_fold(0, |count, keys| {
            Ok(count + self.engine().preload(keys)?.iter().flatten().count())
        })
    }

    /// Preloads the store's keys that start with `prefix`, or all for an empty one, until it has
    /// loaded as much as the cache can hold.
    ///
    /// # Errors
    /// The store fails, or cannot [list its keys](crate::Store::scan).
    pub fn preload_prefix(&self, prefix: impl AsRef<[u8]>) -> Result<usize> {
        let (engine, mut room) = (self.engine(), self.stats().memory_bytes);
        let (mut last, mut count) = (None, 0);
        while room > 0 {
            engine.await_store(engine.deadline())?;
            let scanned = engine
                .link
                .call(|store| store.scan(prefix.as_ref(), last.as_deref(), PRELOAD_KEYS));
            let mut keys = scanned.map_err(Error::Store)?;
            let Some(newest) = keys.last().cloned() else {
                break;
            };
            last = Some(newest);
            keys.retain(|key| crate::error::check_key(key).is_ok());
            for (key, value) in keys.iter().zip(engine.preload(&keys)?) {
                count += usize::from(value.is_some());
                room = room.saturating_sub(crate::index::entry_bytes(key, value.as_ref()));
            }
        }
        Ok(count)
    }
}
