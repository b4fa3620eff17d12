//! A store whose calls are futures, and how it becomes a [`Store`].

use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::bridge::{AsyncBatch, Bridge, StoreTask};
use super::{Batch, Change, Store, StoreError};
use crate::{Key, Shape, Value};

/// A [`Store`] on an async driver, such as a connection pool or an HTTP client. Each method has the rules
/// of its namesake there, and may be written as an `async fn`.
///
/// Its futures all run in one task on your executor, which may have a single thread.
///
/// ```
/// use holdback::store::{AsyncBatch, AsyncStore};
/// use holdback::{Cache, StoreError, Value};
///
/// struct Void;
///
/// impl AsyncStore for Void {
///     async fn load(&self, _: &[u8]) -> Result<Option<Value>, StoreError> {
///         Ok(None)
///     }
///
///     async fn apply(&self, batch: &mut AsyncBatch) -> Result<(), StoreError> {
///         while let Some(chunk) = batch.next_chunk().await? {
///             println!("{chunk:?}");
///         }
///         Ok(())
///     }
/// }
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let folder = tempfile::tempdir()?;
/// # let builder = Cache::builder(folder.path().join("journal")).journal_size(8 << 20);
/// let cache = builder.open_async(Void.spawn(tokio::spawn)).await?;
/// cache.put("cart:7", "3 apples").await?;
/// assert!(cache.close(std::time::Duration::from_secs(10)).await?.is_drained());
/// # Ok(())
/// # }
/// ```
pub trait AsyncStore: Send + Sync + 'static {
    /// As [`Store::load`].
    fn load(&self, key: &[u8]) -> impl Future<Output = Result<Option<Value>, StoreError>> + Send;

    /// As [`Store::apply`].
    fn apply(&self, batch: &mut AsyncBatch) -> impl Future<Output = Result<(), StoreError>> + Send;

    /// As [`Store::load_many`], with up to 256 gathered misses. By default their loads run at once.
    fn load_many(
        &self,
        keys: &[Key],
    ) -> impl Future<Output = Result<Vec<Option<Value>>, StoreError>> + Send {
        async move {
            let mut values = Vec::with_capacity(keys.len());
            for keys in keys.chunks(MOST_LOADS_AT_ONCE) {
                let loads: Vec<_> = keys.iter().map(|key| self.load(key)).collect();
                values.extend(join(loads).await?);
            }
            Ok(values)
        }
    }

    /// As [`Store::keeps_marks`].
    fn keeps_marks(&self) -> bool {
        false
    }

    /// As [`Store::mark`].
    fn mark(&self, name: &str) -> impl Future<Output = Result<Option<String>, StoreError>> + Send {
        let _ = name;
        async { Ok(None) }
    }

    /// As [`Store::describe`].
    fn describe(&self) -> String {
        "a custom store".into()
    }

    /// As [`Store::admit`]. It runs on the writer's thread.
    ///
    /// # Errors
    /// A [rejection](StoreError::rejected) that names the limit.
    fn admit(&self, key: &[u8], value: Option<&Value>) -> Result<(), StoreError> {
        let _ = (key, value);
        Ok(())
    }

    /// As [`Store::admits_unseen`].
    fn admits_unseen(&self, key: &[u8], shape: Shape) -> bool {
        let _ = (key, shape);
        false
    }

    /// As [`Store::admit_command`].
    ///
    /// # Errors
    /// A [rejection](StoreError::rejected). By default a store takes no commands.
    fn admit_command(&self, command: &Change) -> Result<(), StoreError> {
        let _ = command;
        Err(StoreError::rejected("it takes no commands of this kind"))
    }

    /// As [`Store::takes_deltas`].
    fn takes_deltas(&self, key: &[u8]) -> bool {
        let _ = key;
        false
    }

    /// As [`Store::scan`].
    fn scan(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> impl Future<Output = Result<Vec<Key>, StoreError>> + Send {
        let _ = (prefix, after, limit);
        async { Err(StoreError::misconfigured("this store cannot list its keys")) }
    }

    /// As [`Store::sweep`].
    fn sweep(
        &self,
        unix_seconds: u64,
        limit: usize,
    ) -> impl Future<Output = Result<usize, StoreError>> + Send {
        let _ = (unix_seconds, limit);
        async { Ok(0) }
    }

    /// How long a call may take, or each chunk of a batch. Its future is then dropped, and the call counts
    /// as [ambiguous](super::StoreErrorKind::Ambiguous). The default is 30 s.
    ///
    /// Without marks, [`AsyncStore::apply`] has no limit but its own, since a request that is given up could
    /// land on a later write.
    fn time_limit(&self) -> Duration {
        Duration::from_secs(30)
    }

    /// Gives the store to open a cache with. `spawn`, such as `tokio::spawn`, is called once, here. It must
    /// keep the task running when its result is dropped.
    fn spawn<R>(self, spawn: impl FnOnce(StoreTask) -> R) -> SpawnedStore<Self>
    where
        Self: Sized,
    {
        let store = Arc::new(self);
        let (bridge, task) = Bridge::new(store.clone());
        drop(spawn(task));
        SpawnedStore { store, bridge }
    }
}

const MOST_LOADS_AT_ONCE: usize = 256;

async fn join(
    loads: Vec<impl Future<Output = Result<Option<Value>, StoreError>>>,
) -> Result<Vec<Option<Value>>, StoreError> {
    let mut values = vec![None; loads.len()];
    let mut loads: Vec<_> = loads.into_iter().map(|it| Some(Box::pin(it))).collect();
    let poll = |context: &mut Context<'_>| {
        for (load, value) in loads.iter_mut().zip(&mut values) {
            if let Some(Poll::Ready(loaded)) = load.as_mut().map(|it| it.as_mut().poll(context)) {
                (*load, *value) = (None, loaded?);
            }
        }
        match loads.iter().all(Option::is_none) {
            true => Poll::Ready(Ok(())),
            false => Poll::Pending,
        }
    };
    std::future::poll_fn(poll).await.map(|()| values)
}

/// An [`AsyncStore`] whose task is running. Its own calls block, so make none on that task's executor.
pub struct SpawnedStore<S> {
    store: Arc<S>,
    bridge: Bridge,
}

impl<S: AsyncStore> SpawnedStore<S> {
    fn call<T: Send + 'static, F: Future<Output = Result<T, StoreError>> + Send + 'static>(
        &self,
        call: impl FnOnce(Arc<S>) -> F,
    ) -> Result<T, StoreError> {
        (self.bridge).call(self.store.time_limit(), None, |_| {
            call(Arc::clone(&self.store))
        })
    }
}

impl<S: AsyncStore> Store for SpawnedStore<S> {
    fn load(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        let key = Key::new(key);
        self.call(|store| async move { store.load(&key).await })
    }

    fn apply(&self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        let (store, marks) = (Arc::clone(&self.store), batch.marks().to_vec());
        let is_ordered = batch.is_ordered();
        let time_limit = match store.keeps_marks() {
            true => store.time_limit(),
            false => Duration::MAX,
        };
        self.bridge
            .call(time_limit, Some(batch), |thread| async move {
                (store.apply(&mut AsyncBatch::new(marks, is_ordered, thread))).await
            })
    }

    fn load_many(&self, keys: &[&[u8]]) -> Result<Vec<Option<Value>>, StoreError> {
        let keys: Vec<_> = keys.iter().map(Key::new).collect();
        self.call(|store| async move { store.load_many(&keys).await })
    }

    fn keeps_marks(&self) -> bool {
        self.store.keeps_marks()
    }

    fn mark(&self, name: &str) -> Result<Option<String>, StoreError> {
        let name = name.to_owned();
        self.call(|store| async move { store.mark(&name).await })
    }

    fn describe(&self) -> String {
        self.store.describe()
    }

    fn admit(&self, key: &[u8], value: Option<&Value>) -> Result<(), StoreError> {
        self.store.admit(key, value)
    }

    fn admits_unseen(&self, key: &[u8], shape: Shape) -> bool {
        self.store.admits_unseen(key, shape)
    }

    fn admit_command(&self, command: &Change) -> Result<(), StoreError> {
        self.store.admit_command(command)
    }

    fn takes_deltas(&self, key: &[u8]) -> bool {
        self.store.takes_deltas(key)
    }

    fn scan(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Key>, StoreError> {
        let (prefix, after) = (prefix.to_vec(), after.map(Vec::from));
        self.call(|store| async move { store.scan(&prefix, after.as_deref(), limit).await })
    }

    fn sweep(&self, unix_seconds: u64, limit: usize) -> Result<usize, StoreError> {
        self.call(|store| async move { store.sweep(unix_seconds, limit).await })
    }
}

impl<S: AsyncStore> fmt::Debug for SpawnedStore<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.describe())
    }
}
