//! Fill leases: one caller computes a missing entry, and a write of the key voids its fill.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::engine::Engine;
use crate::error::{check_key, check_value_len};
use crate::index::{Locked, Origin};
use crate::log::Place;
use crate::runtime::{Caller, Moment, Wait};
use crate::{Error, Key, Merge, OnMiss, Result, Value};

pub(crate) enum FillOutcome<'a> {
    Hit(Option<Value>),
    Granted(Fill<'a>),
}

pub(crate) struct Fill<'a> {
    engine: &'a Engine,
    key: Key,
    token: u64,
    /// Pending sessions' edits, to be laid over what the store says.
    edits: Vec<(Place, Merge, Duration)>,
}

impl Engine {
    /// Waits while another caller has the fill. A granted one returns once the store has every
    /// pending write that touches the key, but for those that `on_miss` lays over the result.
    pub async fn claim_fill(
        &self,
        key: &[u8],
        on_miss: OnMiss,
        wait: Wait,
    ) -> Result<FillOutcome<'_>> {
        if let Some(value) = self.peek_result(key) {
            return Ok(FillOutcome::Hit(value));
        }
        check_key(key)?;
        let cell = self.index.of(key);
        cell.misses.fetch_add(1, Relaxed);
        let (mut fill, mut below) = loop {
            let (seen, now) = (cell.filled.count(), self.runtime.now());
            let expires = {
                let mut shard = self.index.lock(cell);
                self.board.check_readable()?;
                if let Some(value) = self.result(&shard.cached, key) {
                    return Ok(FillOutcome::Hit(value));
                }
                match shard.fills.get(key) {
                    Some(&(_, expires)) if now < expires => expires,
                    _ => break self.grant_fill(&mut shard, key, on_miss),
                }
            };
            if self.runtime.is_over(wait) {
                return Err(self.board.cut_short("another caller to fill the entry"));
            }
            (self
                .runtime
                .listen(&cell.filled, seen, wait.no_later_than(expires)))
            .await;
        };
        self.board.has_filled.store(true, Relaxed);
        self.await_store(wait).await?;
        if let Some(sent) = fill
            .edits
            .iter()
            .rposition(|(place, ..)| self.board.has_sent(place.dependency()))
        {
            below = fill
                .edits
                .drain(..=sent)
                .next_back()
                .map(|(place, ..)| place);
        }
        if let Some(below) = below {
            self.await_stored(key, below, wait).await?;
        }
        Ok(FillOutcome::Granted(fill))
    }

    /// With the fill comes the newest write that must be in the store before it.
    fn grant_fill(
        &self,
        shard: &mut Locked<'_>,
        key: &[u8],
        on_miss: OnMiss,
    ) -> (Fill<'_>, Option<Place>) {
        let (below, edits) = match on_miss {
            OnMiss::Checkpoint => (shard.newest_published(key), Vec::new()),
            OnMiss::Overlay => shard.overlay(key),
        };
        let (key, token) = (Key::new(key), self.token());
        let expires = self.runtime.after(self.options.lease);
        shard.fills.insert(key.clone(), (token, expires));
        let fill = Fill {
            engine: self,
            key,
            token,
            edits,
        };
        (fill, below)
    }

    /// A derived entry's value, from the cache or else from `compute`.
    pub async fn query<E: From<Error>, F: Future<Output = Result<Option<Value>, E>>>(
        &self,
        key: &[u8],
        mut on_miss: OnMiss,
        wait: Wait,
        mut compute: impl FnMut() -> F,
    ) -> Result<Option<Value>, E> {
        loop {
            let fill = match self.claim_fill(key, on_miss, wait).await? {
                FillOutcome::Hit(value) => return Ok(value),
                FillOutcome::Granted(fill) => fill,
            };
            let computed = compute().await?;
            if let Some(mut value) = fill.overlay(computed) {
                fill.complete(&mut value, wait.caller).await?;
                return Ok(self.unexpired(value));
            }
            on_miss = OnMiss::Checkpoint;
        }
    }
}

impl Fill<'_> {
    /// Gives `None` if an edit does not apply, or if the store may have had one already.
    fn overlay(&self, value: Option<Value>) -> Option<Option<Value>> {
        self.edits
            .iter()
            .try_fold(value, |value, (place, merge, time)| {
                let merged = self
                    .engine
                    .options
                    .operators
                    .apply(&self.key, merge, value.as_ref(), *time)
                    .ok()?;
                (!self.engine.board.has_sent(place.dependency())).then_some(Some(merged))
            })
    }

    /// Caches `value` unless the fill is void or has expired, and says whether it did.
    pub async fn complete(self, value: &mut Option<Value>, caller: Caller) -> Result<bool> {
        let engine = self.engine;
        check_value_len(value.as_ref().map_or(0, |value| value.len()))?;
        let mut shard = engine.lock_unsent(&self.key, engine.wait(caller)).await?;
        let is_valid = |&(token, expires): &(u64, Moment)| {
            token == self.token && engine.runtime.now() < expires
        };
        let is_valid = shard.fills.get(&self.key).is_some_and(is_valid);
        if is_valid {
            shard.fill(&self.key, value, Origin::Derived);
        } else if let Some(value) = value {
            shard.cached.restamp(value);
        }
        drop(shard);
        Ok(is_valid)
    }
}

impl Drop for Fill<'_> {
    fn drop(&mut self) {
        let cell = self.engine.index.of(&self.key);
        let mut shard = cell.shard.write();
        if shard
            .fills
            .get(&self.key)
            .is_some_and(|(token, _)| *token == self.token)
        {
            shard.fills.remove(&self.key);
        }
        drop(shard);
        cell.filled.raise_unlocked();
    }
}
