//! Fill leases: one caller computes a missing entry, and a write of the key voids its fill.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::engine::Engine;
use crate::error::{check_key, check_value_len};
use crate::log::Place;
use crate::runtime::Moment;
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
    pub fn claim_fill(
        &self,
        key: &[u8],
        on_miss: OnMiss,
        deadline: Moment,
    ) -> Result<FillOutcome<'_>> {
        if let Some(value) = self.peek(key) {
            return Ok(FillOutcome::Hit(value));
        }
        check_key(key)?;
        let cell = self.index.of(key);
        cell.misses.fetch_add(1, Relaxed);
        let (mut fill, mut below) = loop {
            let (seen, now) = (cell.released.count(), self.runtime.now());
            let mut shard = self.index.lock(cell);
            self.board.check_readable()?;
            if let Some(value) = shard.cached.get(key) {
                return Ok(FillOutcome::Hit(self.unexpired(value)));
            }
            let Some(&(_, expires)) = shard.fills.get(key).filter(|(_, expires)| now < *expires)
            else {
                let (below, edits) = match on_miss {
                    OnMiss::Checkpoint => (shard.newest_published(key), Vec::new()),
                    OnMiss::Overlay => shard.overlay(key),
                };
                let fill = Fill {
                    engine: self,
                    key: Key::new(key),
                    token: self.token(),
                    edits,
                };
                shard.fills.insert(
                    fill.key.clone(),
                    (fill.token, self.runtime.after(self.options.lease)),
                );
                break (fill, below);
            };
            drop(shard);
            if now >= deadline {
                return Err(Error::timed_out("another caller to fill the entry"));
            }
            self.runtime
                .wait(&cell.released, seen, deadline.min(expires));
        };
        self.board.has_filled.store(true, Relaxed);
        self.await_store(deadline)?;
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
        below.map_or(Ok(()), |below| self.await_stored(key, below, deadline))?;
        Ok(FillOutcome::Granted(fill))
    }

    /// A derived entry's value, from the cache or else from `compute`.
    pub fn query<E: From<Error>>(
        &self,
        key: &[u8],
        mut on_miss: OnMiss,
        deadline: Moment,
        mut compute: impl FnMut() -> Result<Option<Value>, E>,
    ) -> Result<Option<Value>, E> {
        loop {
            let fill = match self.claim_fill(key, on_miss, deadline)? {
                FillOutcome::Hit(value) => return Ok(value),
                FillOutcome::Granted(fill) => fill,
            };
            if let Some(mut value) = fill.overlay(compute()?) {
                fill.complete(&mut value)?;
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
                    .apply(merge, value.as_ref(), *time)
                    .ok()?;
                (!self.engine.board.has_sent(place.dependency())).then_some(Some(merged))
            })
    }

    /// Caches `value` unless the fill is void or has expired, and says whether it did.
    pub fn complete(self, value: &mut Option<Value>) -> Result<bool> {
        let engine = self.engine;
        check_value_len(value.as_ref().map_or(0, |value| value.len()))?;
        let mut shard = engine.lock_unsent(&self.key, engine.deadline())?;
        let is_valid = |&(token, expires): &(u64, Moment)| {
            token == self.token && engine.runtime.now() < expires
        };
        let is_valid = shard.fills.get(&self.key).is_some_and(is_valid);
        if is_valid {
            shard.fill(&self.key, value);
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
        cell.released.raise();
    }
}
