//! The calls that steer a cache: checkpoints, queues, dead letters, preloading and closing.

use std::sync::mpsc::Receiver;
use std::time::Duration;

use crate::limits::MAX_QUEUE_NAME_BYTES;
use crate::options::check_name;
use crate::{Cache, Closed, DeadLetter, Discarded, Error, Key, Queue, Result, Sequence, Stats};

const PRELOAD_KEYS: usize = 256;

impl Cache {
    /// Returns once every write so far is durable in the journal, deferred ones included.
    ///
    /// # Errors
    /// The journal has failed.
    pub fn sync(&self) -> Result<()> {
        let engine = self.engine();
        engine.log.wait(engine.log.last())
    }

    /// Returns once every write so far is in the store. With consistency points, that is every write
    /// before the last point.
    ///
    /// # Errors
    /// [`Error::TimedOut`], with the cause, or [`Error::DeadLetter`]. The writes stay in the journal.
    pub fn checkpoint(&self, timeout: Duration) -> Result<()> {
        self.engine()
            .board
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
    /// The cache had stopped already, or its journal has failed, or the store has gone back and is not
    /// known to lack only writes that count as pending.
    pub fn close(&self, timeout: Duration) -> Result<Closed> {
        super::close::close(self.engine(), self.engine().runtime.after(timeout))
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
        let cells = self.engine().index.iter();
        let share = bytes / cells.len() as u64;
        cells.for_each(|cell| cell.shard.write().set_capacity(share));
    }

    /// The cache's figures.
    pub fn stats(&self) -> Stats {
        super::figures::stats(self.engine())
    }

    /// The queue called `name`, which is added to the journal for good if it is new.
    ///
    /// # Errors
    /// The name is not plain ASCII, or a [limit](crate::limits) is reached.
    pub fn queue(&self, name: &str) -> Result<Queue> {
        check_name("a queue", name, MAX_QUEUE_NAME_BYTES)?;
        let engine = self.engine();
        let id = engine.guarded(|| engine.driver.lock().queue(name))?;
        Ok(Queue {
            id,
            journal: engine.remote.journal,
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
        let engine = self.engine();
        engine.guarded(|| engine.driver.lock().order_retry(sequence))
    }

    /// Drops a dead letter for good, so that this acknowledged write is lost, and names the later writes
    /// that may have read it. Those that waited behind it are then sent, and their merges apply to what
    /// is left.
    ///
    /// # Errors
    /// [`Error::NoSuchLetter`], or [`Error::TimedOut`] if its queue must first get past it in the
    /// store and cannot. The letter then stays, unless a batch that was on its way still commits. Or
    /// [`Error::DeadLetter`], if another letter halts the same group: this one goes once that has been
    /// retried or discarded.
    pub fn discard(&self, sequence: Sequence) -> Result<Discarded> {
        let engine = self.engine();
        let (hold, readers) = engine.guarded(|| engine.driver.lock().order_discard(sequence))?;
        let ended = engine.board.await_end(sequence, engine.deadline());
        if ended.transpose()?.is_none() && engine.driver.lock().take_back_discard(sequence, hold) {
            return Err((engine.board).timed_out("the queue to get past the dead letter"));
        }
        tracing::warn!(%sequence, ?readers, "a dead letter has been discarded");
        Ok(Discarded { readers })
    }

    /// [`Cache::discard`], without its answer.
    ///
    /// # Errors
    /// The same.
    pub fn discard_dead_letter(&self, sequence: Sequence) -> Result<()> {
        self.discard(sequence).map(drop)
    }

    /// Up to `limit` cached keys, those most worth keeping first. A host can save them, and
    /// [preload](Cache::preload) them after a restart. Derived entries are among them.
    pub fn hot_keys(&self, limit: usize) -> Vec<Key> {
        let cells = self.engine().index.iter();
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
                .remote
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
