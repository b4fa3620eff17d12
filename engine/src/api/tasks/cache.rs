//! The async handle: opening, reads and writes of single keys, and closing.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::api::{Builder, Cache, Lookup, Ticket};
use crate::error::catch_panic;
use crate::log::file::thread_failure;
use crate::path::{Engine, Started};
use crate::runtime::{Caller, Promise};
use crate::typed::{Decode, decode};
use crate::{Closed, Error, Merge, Outcome, Result, Stats, Store, Value, Version, Write};

/// A [`Cache`] for async code. Its calls have the same names, arguments and results, run on any executor,
/// and never block one.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let folder = tempfile::tempdir()?;
/// # let (journal, store) = (folder.path().join("journal"), holdback_stores::MemoryStore::new());
/// let cache = holdback::Cache::builder(journal).open_async(store).await?;
///
/// cache.put("cart:7", "4 apples").await?;
/// cache.session(async |session| {
///     let cart = session.get_for_update("cart:7").await?.unwrap();
///     session.put("order:92", &cart).await
/// }).await?;
///
/// cache.close(std::time::Duration::from_secs(10)).await?;
/// # Ok(())
/// # }
/// ```
///
/// # Dropping
///
/// Any future may be dropped. One that was never polled has done nothing. After that, a write, a clear or
/// a session's commit may still happen, whole or not at all, and nobody is told if it fails. A later
/// [`sync`](AsyncCache::sync) waits until that is decided. A session that is dropped before its commit is
/// aborted.
///
/// Dropping the last handle stops the cache and frees the journal in the background.
/// [`close`](AsyncCache::close) is the certain way.
#[derive(Clone)]
pub struct AsyncCache {
    pub(super) engine: Arc<Engine>,
    handle: Arc<Handle>,
}

/// `None` only while it is dropped.
struct Handle(Option<Cache>);

impl Drop for Handle {
    fn drop(&mut self) {
        if let Some(last) = self.0.take().and_then(Cache::into_last) {
            // If no thread can start, this one stops the cache.
            let thread = std::thread::Builder::new().name("holdback-stop".into());
            let _ = thread.spawn(move || drop(last));
        }
    }
}

/// Opening and closing read and sync files and join threads, and so get a thread of their own.
async fn on_thread<T: Clone + Send + 'static>(
    journal: Arc<std::path::Path>,
    call: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let promise = Arc::new(Promise::new());
    let kept = Arc::clone(&promise);
    let run = move || kept.keep(catch_panic(call).unwrap_or_else(|it| Err(Error::stopped(&it))));
    let thread = std::thread::Builder::new().name("holdback".into());
    (thread.spawn(run)).map_err(|cause| thread_failure(&journal, cause))?;
    promise.answer().await
}

impl Builder {
    /// [`Builder::open`] for async code. `store` may also be an [`AsyncStore`](crate::store::AsyncStore)
    /// that has been spawned.
    ///
    /// # Errors
    /// As [`Builder::open`].
    pub async fn open_async(self, store: impl Store) -> Result<AsyncCache> {
        let journal = Arc::clone(&self.path);
        on_thread(journal, || Ok(self.open(store)?.to_async())).await
    }
}

impl Cache {
    /// Another handle of this cache, for async code.
    pub fn to_async(&self) -> AsyncCache {
        AsyncCache {
            engine: Arc::clone(self.engine()),
            handle: Arc::new(Handle(Some(self.clone()))),
        }
    }
}

impl AsyncCache {
    /// The same cache, for the calls that have no async form. Those that never wait, such as
    /// [`Cache::pause`] and [`Cache::when_checkpointed`], may be made on an executor.
    pub fn as_blocking(&self) -> &Cache {
        self.handle.0.as_ref().expect("it is not being dropped")
    }

    /// As [`Cache::get`].
    #[inline]
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        let (engine, key) = (&*self.engine, key.as_ref());
        if let Some(value) = engine.peek(key) {
            return Ok(value);
        }
        engine.admit_load()?;
        Box::pin(engine.miss(key, engine.wait(Caller::Task))).await
    }

    /// As [`Cache::get_as`].
    #[inline]
    pub async fn get_as<T: Decode>(&self, key: impl AsRef<[u8]>) -> Result<Option<T>> {
        let key = key.as_ref();
        (self.get(key).await?.map(|value| decode(key, value))).transpose()
    }

    /// As [`Cache::get_many`].
    pub async fn get_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Value>>> {
        self.engine.admit_load()?;
        let keys: Vec<_> = keys.iter().map(AsRef::as_ref).collect();
        (self.engine.get_many(&keys, self.engine.wait(Caller::Task))).await
    }

    /// As [`Cache::try_get`].
    #[inline]
    pub fn try_get(&self, key: impl AsRef<[u8]>) -> Lookup {
        self.as_blocking().try_get(key)
    }

    /// As [`Cache::write`].
    pub async fn write(&self, write: Write) -> Result<Outcome> {
        let engine = &self.engine;
        let started = engine.start_timing(&write);
        let answer = engine.answer(self.start(write)?).await;
        engine.commits.stop(&engine.runtime, started);
        answer
    }

    /// Lets go of `write` at once, while its value is still in the CPU's cache.
    fn start(&self, write: Write) -> Result<Started<Outcome>> {
        match self.engine.submit(&write) {
            Err(Error::Busy) if self.engine.queued.admits_awaited() => {
                self.engine.submit(&write.always_queued())
            }
            call => call,
        }
    }

    /// As [`Cache::put`].
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        let (engine, key, value) = (&self.engine, key.as_ref(), value.as_ref());
        if !engine.lends(value.len()) {
            return self.write(Write::put(key, value)).await.map(drop);
        }
        let started = engine.commits.start(&engine.runtime);
        if let Some(placed) = engine.place_borrowed(&crate::WriteRef::put(key, value))? {
            return (Ticket::new(engine, placed.into(), started).await).map(drop);
        }
        self.write(Write::put(key, value)).await.map(drop)
    }

    /// As [`Cache::delete`].
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(Write::delete(key)).await.map(drop)
    }

    async fn write_if(&self, write: Write) -> Result<bool> {
        Ok(self.write(write).await?.is_written())
    }

    /// As [`Cache::remove`].
    pub async fn remove(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.write_if(Write::remove(key)).await
    }

    /// As [`Cache::add`].
    pub async fn add(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<bool> {
        self.write_if(Write::add(key, value)).await
    }

    /// As [`Cache::replace`].
    pub async fn replace(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<bool> {
        self.write_if(Write::replace(key, value)).await
    }

    /// As [`Cache::compare_and_swap`].
    pub async fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        version: Version,
        value: impl AsRef<[u8]>,
    ) -> Result<bool> {
        (self.write_if(Write::compare_and_swap(key, version, value))).await
    }

    /// As [`Cache::append`].
    pub async fn append(&self, key: impl AsRef<[u8]>, bytes: impl AsRef<[u8]>) -> Result<bool> {
        self.write_if(Write::append(key, bytes)).await
    }

    /// As [`Cache::prepend`].
    pub async fn prepend(&self, key: impl AsRef<[u8]>, bytes: impl AsRef<[u8]>) -> Result<bool> {
        self.write_if(Write::prepend(key, bytes)).await
    }

    /// As [`Cache::touch`].
    pub async fn touch(&self, key: impl AsRef<[u8]>, ttl: Option<Duration>) -> Result<bool> {
        (self.write_if(ttl.into_iter().fold(Write::touch(key), Write::ttl))).await
    }

    /// As [`Cache::increment`].
    pub async fn increment(&self, key: impl AsRef<[u8]>, amount: u64) -> Result<Option<u64>> {
        Ok(self.write(Write::increment(key, amount)).await?.count())
    }

    /// As [`Cache::decrement`].
    pub async fn decrement(&self, key: impl AsRef<[u8]>, amount: u64) -> Result<Option<u64>> {
        Ok(self.write(Write::decrement(key, amount)).await?.count())
    }

    /// As [`Cache::merge`].
    pub async fn merge(&self, key: impl AsRef<[u8]>, merge: Merge) -> Result<()> {
        self.write(Write::merge(key, merge)).await.map(drop)
    }

    /// As [`Cache::clear`].
    pub async fn clear(&self) -> Result<()> {
        self.engine.clear(self.engine.wait(Caller::Task)).await
    }

    /// As [`Cache::invalidate`].
    pub fn invalidate(&self, key: impl AsRef<[u8]>) {
        self.as_blocking().invalidate(key);
    }

    /// As [`Cache::stats`].
    pub fn stats(&self) -> Stats {
        self.as_blocking().stats()
    }

    /// As [`Cache::sync`].
    pub async fn sync(&self) -> Result<()> {
        self.engine.sync(self.engine.wait(Caller::Task)).await
    }

    /// As [`Cache::checkpoint`].
    pub async fn checkpoint(&self, timeout: Duration) -> Result<()> {
        let deadline = self.engine.runtime.after(timeout);
        self.engine.checkpoint(Caller::Task.until(deadline)).await
    }

    /// As [`Cache::consistency_point`].
    pub async fn consistency_point(&self) -> Result<()> {
        (self
            .engine
            .consistency_point(self.engine.wait(Caller::Task)))
        .await
    }

    /// As [`Cache::close`]. Once it has been polled, the cache closes even if it is dropped.
    pub async fn close(&self, timeout: Duration) -> Result<Closed> {
        let (journal, cache) = (Arc::clone(&self.engine.log.path), self.clone());
        on_thread(journal, move || cache.as_blocking().close(timeout)).await
    }
}

impl fmt::Debug for AsyncCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncCache")
            .field("journal", &self.engine.log.path)
            .finish_non_exhaustive()
    }
}
