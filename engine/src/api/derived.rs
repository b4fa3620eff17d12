//! Entries that the host computes, such as query results. They live in the cache alone.

use std::fmt;

use crate::path::{Fill, FillOutcome};
use crate::runtime::{Caller, block};
use crate::{Cache, Error, OnMiss, Result, Value};

/// The answer of [`Cache::get_or_lease`].
#[derive(Debug)]
pub enum Entry<'a> {
    /// The cache has this value, or knows that there is none.
    Cached(Option<Value>),
    /// The caller is the one to compute it.
    Vacant(FillLease<'a>),
}

/// The right to fill one missing entry. Dropping it passes that on to the next caller.
#[must_use = "other readers of the key wait for the fill"]
pub struct FillLease<'a>(Fill<'a>);

impl FillLease<'_> {
    /// Caches `value`, and says whether it did. It does not if the key has been written or
    /// invalidated since the lease was given, or if the lease has expired.
    ///
    /// # Errors
    /// [`Error::ValueTooLarge`].
    pub fn fill(self, mut value: Option<Value>) -> Result<bool> {
        block(self.0.complete(&mut value, Caller::Thread))
    }
}

impl fmt::Debug for FillLease<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FillLease").finish_non_exhaustive()
    }
}

impl Cache {
    /// Reads a derived entry, and on a miss gets it from `compute`, which usually queries the store's
    /// database. One caller computes while the others wait. It runs again once its result has expired.
    ///
    /// Derived entries share the keys' namespace, so give them keys that the store does not hold, and
    /// read them only this way.
    ///
    /// # Errors
    /// That of `compute`; or the sessions that map to the entry cannot be checkpointed.
    pub fn query<E: From<Error>>(
        &self,
        key: impl AsRef<[u8]>,
        on_miss: OnMiss,
        mut compute: impl FnMut() -> Result<Option<Value>, E>,
    ) -> Result<Option<Value>, E> {
        let (engine, compute) = (self.engine(), || std::future::ready(compute()));
        block(engine.query(key.as_ref(), on_miss, engine.wait(Caller::Thread), compute))
    }

    /// [`Cache::query`] in two halves, for a host that computes in its own time. When a lease is
    /// given, the store has every write that touches the key.
    ///
    /// # Errors
    /// Those writes cannot be checkpointed, or another caller holds the lease past the timeout.
    pub fn get_or_lease(&self, key: impl AsRef<[u8]>) -> Result<Entry<'_>> {
        let (engine, wait) = (self.engine(), self.engine().wait(Caller::Thread));
        let claimed = engine.claim_fill(key.as_ref(), OnMiss::Checkpoint, wait);
        Ok(match block(claimed)? {
            FillOutcome::Hit(value) => Entry::Cached(value),
            FillOutcome::Granted(fill) => Entry::Vacant(FillLease(fill)),
        })
    }
}
