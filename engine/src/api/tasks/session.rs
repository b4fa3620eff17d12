//! Sessions in async code.

use std::fmt;

use super::cache::AsyncCache;
use crate::index::Access;
use crate::path::{OpenSession, Runs};
use crate::record::Derived;
use crate::runtime::Caller;
use crate::store::Change;
use crate::typed::{Decode, decode};
#[cfg(doc)]
use crate::{Cache, Session};
use crate::{Durability, Error, Key, Merge, OnMiss, Outcome, Queue, Result, Sql, Value, Write};

/// A [`Session`] for async code. It can go on after one of its calls has been dropped, which then has
/// written nothing.
#[must_use = "a session writes nothing until it commits"]
pub struct AsyncSession(OpenSession);

impl AsyncCache {
    /// As [`Cache::session`]. The body holds its leases while it waits, so other writers of its keys wait too.
    ///
    /// Each run has a clone of `body`, which may therefore borrow anything, but not mutably.
    // With `AsyncFnMut`, the compiler cannot prove the future `Send` if the body borrows.
    pub async fn session<T>(
        &self,
        body: impl AsyncFnOnce(&mut AsyncSession) -> Result<T> + Clone,
    ) -> Result<T> {
        self.try_session(body).await
    }

    /// As [`Cache::try_session`].
    pub async fn try_session<T, E: From<Error>>(
        &self,
        body: impl AsyncFnOnce(&mut AsyncSession) -> Result<T, E> + Clone,
    ) -> Result<T, E> {
        let mut runs = Runs::new(&self.engine, self.engine.wait(Caller::Task));
        loop {
            let mut session = AsyncSession(runs.begin());
            let answer = body.clone()(&mut session).await;
            if runs.end(session.0, answer.is_ok()).await? {
                return answer;
            }
        }
    }

    /// As [`Cache::begin`].
    pub fn begin(&self) -> AsyncSession {
        AsyncSession(OpenSession::begin(&self.engine, Caller::Task))
    }
}

impl AsyncSession {
    /// As [`Session::set_queue`].
    pub fn set_queue(&mut self, queue: Queue) {
        self.0.commit.queue = Some(queue);
    }

    /// As [`Session::set_durability`].
    pub fn set_durability(&mut self, durability: Durability) {
        self.0.commit.durability = durability;
    }

    /// As [`Session::get`].
    pub async fn get(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        self.0.read(&Key::new(key), self.0.read_access).await
    }

    /// As [`Session::get_as`].
    pub async fn get_as<T: Decode>(&mut self, key: impl AsRef<[u8]>) -> Result<Option<T>> {
        let key = key.as_ref();
        (self.get(key).await?.map(|value| decode(key, value))).transpose()
    }

    /// As [`Session::get_for_update`].
    pub async fn get_for_update(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        self.0.read(&Key::new(key), Access::Exclusive).await
    }

    /// As [`Session::get_many`].
    pub async fn get_many(&mut self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Value>>> {
        let keys: Vec<_> = keys.iter().map(Key::new).collect();
        self.0.read_many(&keys, self.0.read_access).await
    }

    /// As [`Session::get_many_for_update`].
    pub async fn get_many_for_update(
        &mut self,
        keys: &[impl AsRef<[u8]>],
    ) -> Result<Vec<Option<Value>>> {
        let keys: Vec<_> = keys.iter().map(Key::new).collect();
        self.0.read_many(&keys, Access::Exclusive).await
    }

    /// As [`Session::write`].
    pub async fn write(&mut self, write: Write) -> Result<Outcome> {
        self.0.write(&write, Access::Exclusive).await
    }

    /// As [`Session::put`].
    pub async fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(Write::put(key, value)).await.map(drop)
    }

    /// As [`Session::put_many`]. Dropped halfway, it has added the first ones.
    pub async fn put_many<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &mut self,
        pairs: impl IntoIterator<Item = (K, V)>,
    ) -> Result<()> {
        let put = |(key, value)| Write::put(key, value);
        for write in pairs.into_iter().map(put).collect::<Vec<_>>() {
            self.write(write).await?;
        }
        Ok(())
    }

    /// As [`Session::delete`].
    pub async fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(Write::delete(key)).await.map(drop)
    }

    /// As [`Session::merge`].
    pub async fn merge(&mut self, key: impl AsRef<[u8]>, merge: Merge) -> Result<()> {
        self.write(Write::merge(key, merge)).await.map(drop)
    }

    /// As [`Session::execute`].
    pub async fn execute(&mut self, sql: Sql) -> Result<()> {
        self.0.push_command(&Change::Sql(sql))
    }

    /// As [`Session::command`].
    pub async fn command(&mut self, command: impl AsRef<[u8]>) -> Result<()> {
        (self.0).push_command(&Change::Command(command.as_ref().into()))
    }

    /// As [`Session::query`].
    pub async fn query<E: From<Error>, F: Future<Output = Result<Option<Value>, E>>>(
        &mut self,
        key: impl AsRef<[u8]>,
        on_miss: OnMiss,
        compute: impl FnMut() -> F,
    ) -> Result<Option<Value>, E> {
        let lease = (Key::new(key), self.0.read_access);
        self.0.query(lease, on_miss, compute).await
    }

    /// As [`Session::query_for_update`].
    pub async fn query_for_update<E: From<Error>, F: Future<Output = Result<Option<Value>, E>>>(
        &mut self,
        key: impl AsRef<[u8]>,
        on_miss: OnMiss,
        compute: impl FnMut() -> F,
    ) -> Result<Option<Value>, E> {
        let lease = (Key::new(key), Access::Exclusive);
        self.0.query(lease, on_miss, compute).await
    }

    /// As [`Session::invalidate`].
    pub async fn invalidate(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.0.map(Key::new(key), Derived::Invalidate).await
    }

    /// As [`Session::set_derived`].
    pub async fn set_derived(&mut self, key: impl AsRef<[u8]>, value: Option<Value>) -> Result<()> {
        self.0.map(Key::new(key), Derived::Set(value)).await
    }

    /// As [`Session::merge_derived`].
    pub async fn merge_derived(&mut self, key: impl AsRef<[u8]>, merge: Merge) -> Result<()> {
        self.0.map(Key::new(key), Derived::Merge(merge)).await
    }

    /// As [`Session::validate`].
    pub async fn validate(&mut self) -> Result<()> {
        self.0.validate().await
    }

    /// As [`Session::commit`]. Once it has been polled, the commit goes on even if it is dropped.
    pub async fn commit(self) -> Result<()> {
        self.0.commit().await
    }

    /// As [`Session::abort`].
    pub fn abort(self) {}
}

impl fmt::Debug for AsyncSession {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncSession").finish_non_exhaustive()
    }
}
