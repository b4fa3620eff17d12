//! Sessions: reads and writes of many keys that take effect together, as if alone.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use super::ticket::Ticket;
use crate::index::Access;
use crate::path::{OpenSession, Runs};
use crate::record::Derived;
use crate::runtime::{Caller, block};
use crate::store::Change;
use crate::typed::{Decode, decode};
use crate::{
    Cache, Durability, Error, Key, Merge, OnMiss, Outcome, Queue, Result, Sequence, Sql, Value,
    Write,
};

/// Reads and writes that take effect together or not at all. Dropping it aborts it.
///
/// Reads take shared leases, which a writer voids, and writes take exclusive ones. Any call can fail
/// with [`Error::Conflict`], which ends the session. After another error it can go on, as if that call
/// had not been made, unless it has become [too large](Error::SessionTooLarge).
///
/// A plain write of a key waits for a session's exclusive lease on it, so make none from inside one.
#[must_use = "a session writes nothing until it commits"]
pub struct Session<'a> {
    open: OpenSession,
    cache: PhantomData<&'a Cache>,
}

impl Cache {
    /// Runs `body` in a session and commits it. After a conflict it runs again, with the priority of
    /// its first run, so `body` should have no other effects. It may read a write whose sync is under way,
    /// so that sessions on a hot key share syncs. This returns only once that write is durable.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// # let cache = holdback::Cache::builder(folder.path().join("journal")).journal_size(8 << 20).open(holdback_stores::MemoryStore::new())?;
    /// cache.put("stock:apple", "5")?;
    /// let is_sold = cache.session(|session| {
    ///     if session.get_for_update("stock:apple")?.is_none_or(|stock| *stock == *b"0") {
    ///         return Ok(false);
    ///     }
    ///     session.write(holdback::Write::decrement("stock:apple", 1))?;
    ///     session.put("order:91", "1 apple")?;
    ///     Ok(true)
    /// })?;
    /// assert!(is_sold);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// That of `body` or of [`Session::commit`], or [`Error::TimedOut`] if conflicts last that long.
    pub fn session<T>(&self, body: impl FnMut(&mut Session<'_>) -> Result<T>) -> Result<T> {
        self.try_session(body)
    }

    /// [`Cache::session`] for a `body` with an error type of its own.
    ///
    /// # Errors
    /// As [`Cache::session`].
    pub fn try_session<T, E: From<Error>>(
        &self,
        mut body: impl FnMut(&mut Session<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let engine = self.engine();
        let mut runs = Runs::new(engine, engine.wait(Caller::Thread));
        loop {
            let mut session = Session::new(runs.begin());
            let answer = body(&mut session);
            if block(runs.end(session.open, answer.is_ok()))? {
                return answer;
            }
        }
    }

    /// Begins a session that the caller commits, and runs again if need be. It never waits for
    /// another session's lease: that is a conflict. It reads only what is durable.
    pub fn begin(&self) -> Session<'_> {
        Session::new(OpenSession::begin(self.engine(), Caller::Thread))
    }
}

impl Session<'_> {
    fn new(open: OpenSession) -> Self {
        let cache = PhantomData;
        Self { open, cache }
    }

    /// Sends the session to the store through `queue`.
    pub fn set_queue(&mut self, queue: Queue) {
        self.open.commit.queue = Some(queue);
    }

    /// The default is [`Durability::Durable`].
    pub fn set_durability(&mut self, durability: Durability) {
        self.open.commit.durability = durability;
    }

    /// Reads a key, as this session has left it.
    pub fn get(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        block(self.open.read(&Key::new(key), self.open.read_access))
    }

    /// [`Session::get`] as a [type](crate::typed) of your own.
    pub fn get_as<T: Decode>(&mut self, key: impl AsRef<[u8]>) -> Result<Option<T>> {
        (self.get(&key)?.map(|value| decode(key, value))).transpose()
    }

    /// Like [`Session::get`], but takes the exclusive lease at once, which spares a conflict later.
    pub fn get_for_update(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        block(self.open.read(&Key::new(key), Access::Exclusive))
    }

    /// Reads several keys, with one store call for those that need a load.
    pub fn get_many(&mut self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Value>>> {
        let keys: Vec<_> = keys.iter().map(Key::new).collect();
        block(self.open.read_many(&keys, self.open.read_access))
    }

    /// [`Session::get_many`] under exclusive leases.
    pub fn get_many_for_update(&mut self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Value>>> {
        let keys: Vec<_> = keys.iter().map(Key::new).collect();
        block(self.open.read_many(&keys, Access::Exclusive))
    }

    /// Adds a write to the session.
    pub fn write(&mut self, write: Write) -> Result<Outcome> {
        block(self.open.write(&write, Access::Exclusive))
    }

    /// Sets a key's value.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(Write::put(key, value)).map(drop)
    }

    /// Sets several keys' values.
    pub fn put_many<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &mut self,
        pairs: impl IntoIterator<Item = (K, V)>,
    ) -> Result<()> {
        pairs
            .into_iter()
            .try_for_each(|(key, value)| self.put(key, value))
    }

    /// Deletes a key.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(Write::delete(key)).map(drop)
    }

    /// Edits a key's value [without reading it](crate::merge).
    pub fn merge(&mut self, key: impl AsRef<[u8]>, merge: Merge) -> Result<()> {
        self.write(Write::merge(key, merge)).map(drop)
    }

    /// Buffers a statement, which the store runs once, in commit order. Declare each cached entry that
    /// it affects with [`Session::invalidate`], [`Session::set_derived`] or [`Session::merge_derived`].
    pub fn execute(&mut self, sql: Sql) -> Result<()> {
        self.open.push_command(&Change::Sql(sql))
    }

    /// Like [`Session::execute`], with bytes that mean something to a custom store.
    pub fn command(&mut self, command: impl AsRef<[u8]>) -> Result<()> {
        self.open
            .push_command(&Change::Command(command.as_ref().into()))
    }

    /// Reads a derived entry as [`Cache::query`] does, under a shared lease.
    pub fn query<E: From<Error>>(
        &mut self,
        key: impl AsRef<[u8]>,
        on_miss: OnMiss,
        compute: impl FnMut() -> Result<Option<Value>, E>,
    ) -> Result<Option<Value>, E> {
        self.query_under(key.as_ref(), self.open.read_access, on_miss, compute)
    }

    /// [`Session::query`] under an exclusive lease.
    pub fn query_for_update<E: From<Error>>(
        &mut self,
        key: impl AsRef<[u8]>,
        on_miss: OnMiss,
        compute: impl FnMut() -> Result<Option<Value>, E>,
    ) -> Result<Option<Value>, E> {
        self.query_under(key.as_ref(), Access::Exclusive, on_miss, compute)
    }

    fn query_under<E: From<Error>>(
        &mut self,
        key: &[u8],
        access: Access,
        on_miss: OnMiss,
        mut compute: impl FnMut() -> Result<Option<Value>, E>,
    ) -> Result<Option<Value>, E> {
        let compute = || std::future::ready(compute());
        block(self.open.query((Key::new(key), access), on_miss, compute))
    }

    fn map(&mut self, key: &[u8], derived: Derived) -> Result<()> {
        block(self.open.map(Key::new(key), derived))
    }

    /// Declares that the session's changes affect the entry at `key`, and drops its cached copy. Until
    /// the session is in the store, a miss on the entry waits for that.
    pub fn invalidate(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.map(key.as_ref(), Derived::Invalidate)
    }

    /// Like [`Session::invalidate`], but caches what the entry's query will give afterwards.
    pub fn set_derived(&mut self, key: impl AsRef<[u8]>, value: Option<Value>) -> Result<()> {
        self.map(key.as_ref(), Derived::Set(value))
    }

    /// Like [`Session::invalidate`], but edits the cached copy, if there is one, as the session's
    /// changes will the query's result. [`OnMiss::Overlay`] makes the same edit after a miss.
    pub fn merge_derived(&mut self, key: impl AsRef<[u8]>, merge: Merge) -> Result<()> {
        self.map(key.as_ref(), Derived::Merge(merge))
    }

    /// Checks that what was read still holds and is durable, and keeps writers from voiding it until the
    /// commit. The leases still expire.
    pub fn validate(&mut self) -> Result<()> {
        block(self.open.validate())
    }

    /// Commits the session with one record, and returns once that is durable.
    ///
    /// # Errors
    /// [`Error::Conflict`], or those of [`Cache::write`].
    pub fn commit(self) -> Result<()> {
        block(self.open.commit())
    }

    /// Starts the commit, and never waits. The ticket gives the session's [sequence](Ticket::sequence).
    ///
    /// # Errors
    /// [`Error::Busy`], which aborts the session.
    pub fn submit(self) -> Result<Ticket<Option<Sequence>>> {
        let engine = Arc::clone(&self.open.engine);
        let started = engine.commits.start(&engine.runtime);
        Ok(Ticket::new(&engine, self.open.submit()?, started))
    }

    /// Gives up the session's leases, and changes nothing.
    pub fn abort(self) {}
}

impl fmt::Debug for Session<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").finish_non_exhaustive()
    }
}
