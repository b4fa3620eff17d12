//! Derived entries in async code.

use std::fmt;

use super::cache::AsyncCache;
#[cfg(doc)]
use crate::Cache;
use crate::path::{Fill, FillOutcome};
use crate::runtime::Caller;
use crate::{Error, OnMiss, Result, Value};

/// An [`Entry`](crate::Entry) for async code.
#[derive(Debug)]
pub enum AsyncEntry<'a> {
    /// The cache has this value, or knows that there is none.
    Cached(Option<Value>),
    /// The caller is the one to compute it.
    Vacant(AsyncFillLease<'a>),
}

/// A [`FillLease`](crate::FillLease) for async code.
#[must_use = "other readers of the key wait for the fill"]
pub struct AsyncFillLease<'a>(Fill<'a>);

impl AsyncFillLease<'_> {
    /// As [`FillLease::fill`](crate::FillLease::fill).
    pub async fn fill(self, mut value: Option<Value>) -> Result<bool> {
        self.0.complete(&mut value, Caller::Task).await
    }
}

impl fmt::Debug for AsyncFillLease<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncFillLease").finish_non_exhaustive()
    }
}

impl AsyncCache {
    /// As [`Cache::query`].
    pub async fn query<E: From<Error>, F: Future<Output = Result<Option<Value>, E>>>(
        &self,
        key: impl AsRef<[u8]>,
        on_miss: OnMiss,
        compute: impl FnMut() -> F,
    ) -> Result<Option<Value>, E> {
        let wait = self.engine.wait(Caller::Task);
        (self.engine.query(key.as_ref(), on_miss, wait, compute)).await
    }

    /// As [`Cache::get_or_lease`].
    pub async fn get_or_lease(&self, key: impl AsRef<[u8]>) -> Result<AsyncEntry<'_>> {
        let (engine, wait) = (&self.engine, self.engine.wait(Caller::Task));
        let claimed = engine.claim_fill(key.as_ref(), OnMiss::Checkpoint, wait);
        Ok(match claimed.await? {
            FillOutcome::Hit(value) => AsyncEntry::Cached(value),
            FillOutcome::Granted(fill) => AsyncEntry::Vacant(AsyncFillLease(fill)),
        })
    }
}
