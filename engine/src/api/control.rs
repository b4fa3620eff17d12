//! The calls that steer a cache: checkpoints, queues, dead letters and closing.

use std::sync::mpsc::Receiver;
use std::time::Duration;

#[cfg(doc)]
use crate::Error;
use crate::limits::MAX_QUEUE_NAME_BYTES;
use crate::options::check_name;
use crate::runtime::{Caller, block};
use crate::{
    About, Cache, Closed, DeadLetter, Discarded, Key, PendingWrite, Queue, Result, Sequence, Stats,
};

impl Cache {
    /// Returns once every write so far is durable in the journal, deferred and submitted ones included.
    ///
    /// # Errors
    /// The journal has failed; [`Error::TimedOut`] if a submitted write still waits; or
    /// [`Error::WritesFailed`], though all others are then durable.
    pub fn sync(&self) -> Result<()> {
        block(self.engine().sync(self.engine().wait(Caller::Thread)))
    }

    /// Returns once every write so far is in the store, submitted ones included. With consistency points,
    /// that is every write before the last point.
    ///
    /// # Errors
    /// [`Error::TimedOut`], with the cause, or [`Error::DeadLetter`]: the writes stay in the journal. Or
    /// [`Error::WritesFailed`], though the store then has all others.
    pub fn checkpoint(&self, timeout: Duration) -> Result<()> {
        let engine = self.engine();
        block(engine.checkpoint(Caller::Thread.until(engine.runtime.after(timeout))))
    }

    /// Declares that the writes so far leave the data consistent, and makes them durable. With
    /// [`Builder::consistency_points`](crate::Builder::consistency_points), the store moves only from
    /// one such point to another.
    ///
    /// # Errors
    /// As [`Cache::write`] and [`Cache::sync`]. No point is then declared.
    pub fn consistency_point(&self) -> Result<()> {
        block((self.engine()).consistency_point(self.engine().wait(Caller::Thread)))
    }

    /// Waits for the submitted writes, refuses further ones, delivers those that are pending, and stops the
    /// cache for all its handles. It takes up to `timeout`, and a store call that is under way may add a
    /// second or so.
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
        self.engine().index.set_memory(bytes);
    }

    /// Makes the journal larger while writes go on, to at least 16 times the size that it was made with.
    /// It takes as long as writing the added bytes. A crash leaves the old size or the new.
    ///
    /// # Errors
    /// [`Error::Invalid`] for a size that is smaller or too large, and [`Error::Journal`] if the disk
    /// has no room, or the journal is a device or has failed.
    pub fn grow_journal(&self, size_bytes: u64) -> Result<()> {
        let board = &self.engine().board;
        board.check_writable()?;
        self.engine().log.grow(size_bytes)?;
        board.nudged.raise();
        board.changed.raise();
        Ok(())
    }

    /// Its journal, its name and its store.
    pub fn about(&self) -> About {
        About {
            journal: self.engine().log.path.to_path_buf(),
            name: self.engine().options.name.clone(),
            store: self.engine().remote.description.clone(),
        }
    }

    /// The writes that are pending now, oldest first, as they are read from the journal. That holds up no
    /// writer. One that is delivered or superseded before its turn may be left out, and an error ends them.
    pub fn pending_writes(&self) -> impl Iterator<Item = Result<PendingWrite>> {
        self.engine().log.pending_writes()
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

    /// What a dead letter would do: its values, its statements and their parameters.
    ///
    /// # Errors
    /// [`Error::NoSuchLetter`], or the journal cannot be read.
    pub fn read_dead_letter(&self, sequence: Sequence) -> Result<PendingWrite> {
        let engine = self.engine();
        engine.guarded(|| engine.driver.lock().read_letter(sequence))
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
    pub fn discard_dead_letter_with_readers(&self, sequence: Sequence) -> Result<Discarded> {
        let engine = self.engine();
        let (hold, readers) = engine.guarded(|| engine.driver.lock().order_discard(sequence))?;
        let ended = engine.board.await_end(sequence, engine.deadline());
        if ended.transpose()?.is_none() && engine.driver.lock().take_back_discard(sequence, hold) {
            return Err((engine.board).timed_out("the queue to get past the dead letter"));
        }
        tracing::warn!(%sequence, ?readers, "a dead letter has been discarded");
        Ok(Discarded { readers })
    }

    /// [`Cache::discard_dead_letter_with_readers`], without the readers.
    ///
    /// # Errors
    /// The same.
    pub fn discard_dead_letter(&self, sequence: Sequence) -> Result<()> {
        self.discard_dead_letter_with_readers(sequence).map(drop)
    }

    /// Up to `limit` cached keys, those most worth keeping first. A host can save them, and
    /// [preload](Cache::preload) them after a restart. Derived entries are among them, and their queries
    /// still run after that.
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
}
