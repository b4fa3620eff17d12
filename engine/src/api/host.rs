//! The calls for hosts with a cache of their own, and for their event loops.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::cache::Cache;
use super::ticket::Ticket;
use crate::path::{Engine, MOST_TOGETHER};
use crate::runtime::Caller;
use crate::{Error, Key, Outcome, Receipt, Result, Sequence, Value, Write, WriteRef};

/// Tells whether a read has been overtaken, so that a host never caches a stale value.
pub struct Watch {
    engine: Arc<Engine>,
    key: Key,
    changes: u64,
}

impl Watch {
    pub(super) fn new(engine: &Arc<Engine>, key: Key) -> Self {
        Self {
            changes: engine.index.lock_key(&key).watches.begin(&key),
            engine: Arc::clone(engine),
            key,
        }
    }

    /// Whether the key has been written, cleared or invalidated since the read began. Ask under the lock
    /// that guards your own entry.
    pub fn is_overtaken(&self) -> bool {
        let shard = self.engine.index.lock_key(&self.key);
        shard.watches.changes(&self.key) != self.changes
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let cell = self.engine.index.of(&self.key);
        cell.shard.write().watches.end(&self.key);
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Watch");
        fields.field("key", &self.key).finish_non_exhaustive()
    }
}

impl Cache {
    /// Like [`Cache::fetch`], with a watch on the key from before the read.
    pub fn fetch_watched(&self, key: impl AsRef<[u8]>) -> (Ticket<Option<Value>>, Watch) {
        let watch = Watch::new(self.engine(), Key::new(&key));
        (self.fetch(key), watch)
    }

    /// Starts a [`Cache::preload`] of as many of the first `keys` as suit one store call, and says how many.
    /// It never waits. Reads of those keys join the load.
    #[doc(hidden)]
    pub fn prefetch(&self, keys: &[impl AsRef<[u8]>]) -> usize {
        (self.engine()).prefetch(&keys.iter().map(AsRef::as_ref).collect::<Vec<_>>())
    }

    /// Like [`Cache::write`], but takes borrowed bytes too, and gives the write's sequence.
    ///
    /// # Errors
    /// As [`Cache::write`].
    #[inline]
    pub fn write_ref<'a>(&self, write: impl Into<WriteRef<'a>>) -> Result<Receipt> {
        let (engine, write) = (self.engine(), write.into());
        let started = engine.start_timing(write.options());
        let placed = match engine.place_borrowed(&write)? {
            Some(placed) => placed,
            None => engine.place(&write.into_write()?)?,
        };
        let (sequence, outcome) = (placed.sequence, placed.wait(&engine.log));
        engine.commits.stop(&engine.runtime, started);
        outcome.map(|outcome| Receipt { outcome, sequence })
    }

    /// Like [`Cache::submit`], but takes borrowed bytes too. It is done with them when it returns.
    ///
    /// # Errors
    /// As [`Cache::submit`].
    #[inline]
    pub fn submit_ref<'a>(&self, write: impl Into<WriteRef<'a>>) -> Result<Ticket<Outcome>> {
        let (engine, write) = (self.engine(), write.into());
        let started = engine.start_timing(write.options());
        let call = match engine.place_borrowed(&write)? {
            Some(placed) => placed.into(),
            None => engine.submit(&write.into_write()?)?,
        };
        Ok(Ticket::new(engine, call, started))
    }

    /// Makes several writes, which share their syncs, fences and loads, and returns once all have ended. Each
    /// succeeds or fails by itself. They are ordered as by [`Cache::submit`].
    pub fn write_many<'a>(
        &self,
        writes: impl IntoIterator<Item = impl Into<WriteRef<'a>>>,
    ) -> Vec<Result<Receipt>> {
        let (engine, mut writes) = (self.engine(), writes.into_iter().map(Into::into).fuse());
        let (mut ended, mut tickets) = (Vec::with_capacity(writes.size_hint().0), Vec::new());
        let (mut next, mut last) = (Vec::with_capacity(MOST_TOGETHER), None);
        let receipt = |outcome, sequence| Receipt { outcome, sequence };
        while let Some(first) = writes.next() {
            next.push(first);
            next.extend(writes.by_ref().take(MOST_TOGETHER - 1));
            let mut rest = next.drain(..);
            while rest.len() > 0 {
                let before = ended.len();
                engine.place_together(rest.as_slice(), |placed| {
                    // They are durable, and turns come in order.
                    last = placed.awaits.turn.or(last);
                    ended.push(placed.answer.map(|it| receipt(it, placed.sequence)));
                });
                if let Some(write) = rest.nth(ended.len() - before) {
                    tickets.push((ended.len(), self.submit_ref(write.always_queued())));
                    // Until its ticket has ended.
                    ended.push(Err(Error::Closed));
                }
            }
        }
        for (at, ticket) in tickets {
            ended[at] = ticket.and_then(|mut it| Ok(receipt(it.block()?, it.sequence())));
        }
        last.into_iter().for_each(|turn| engine.log.pace.wait(turn));
        ended
    }

    /// Starts a session of `writes`, and never waits. It gives their outcomes, up to the first that writes
    /// nothing, as when a version has changed. After such a one, none of them takes effect.
    ///
    /// It has the first write's queue and durability. It follows the writes of its keys that were submitted
    /// before, but while it [is queued](Ticket::is_queued), later ones may pass it.
    ///
    /// # Errors
    /// As [`Cache::submit`].
    pub fn submit_session(&self, writes: Vec<Write>) -> Result<Ticket<Vec<Outcome>>> {
        let engine = self.engine();
        let started = engine.commits.start(&engine.runtime);
        Ok(Ticket::new(engine, engine.submit_session(writes)?, started))
    }

    /// Starts a [`Cache::sync`], and never waits.
    pub fn submit_sync(&self) -> Ticket<()> {
        self.start(|engine| async move { engine.sync(engine.wait(Caller::Task)).await })
    }

    /// Starts a [`Cache::checkpoint`], and never waits.
    pub fn submit_checkpoint(&self, timeout: Duration) -> Ticket<()> {
        let wait = Caller::Task.until(self.engine().runtime.after(timeout));
        self.start(|engine| async move { engine.checkpoint(wait).await })
    }

    /// Whether the write at `sequence` is known to be the newest of `key`. If so, a host may cache its
    /// value. That is no longer known once the store has the write.
    pub fn is_newest(&self, key: impl AsRef<[u8]>, sequence: Sequence) -> bool {
        let key = key.as_ref();
        let newest = self.engine().index.lock_key(key).newest_published(key);
        newest.is_some_and(|place| place.sequence == sequence)
    }

    /// The sequence of the newest write. A session that has returned has this one or a lower.
    pub fn last_sequence(&self) -> Sequence {
        self.engine().log.last()
    }

    /// The store has every write up to here, but for dead letters.
    pub fn checkpointed(&self) -> Sequence {
        self.engine().board.checkpointed()
    }

    /// Gives [`Cache::checkpointed`] once that has reached `sequence`. It starts no checkpoint. The ticket
    /// fails after `timeout`, or if that write is a dead letter or lies behind one that halts its queue.
    pub fn when_checkpointed(&self, sequence: Sequence, timeout: Duration) -> Ticket<Sequence> {
        let wait = Caller::Task.until(self.engine().runtime.after(timeout));
        self.start(|engine| async move { engine.board.await_delivery(sequence, wait).await })
    }

    fn start<T: Clone + Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        call: impl FnOnce(Arc<Engine>) -> F,
    ) -> Ticket<T> {
        let engine = self.engine();
        Ticket::new(engine, engine.start(call(Arc::clone(engine))), None)
    }
}
