//! Reads and writes under leases, gathered into one commit.

use std::pin::pin;
use std::sync::Arc;

use indexmap::IndexMap;

use super::engine::Engine;
use super::gathered::Commit;
use super::queued::Started;
use crate::error::{check_key, check_value_len};
use crate::index::{Access, Holder, Phase, Placed};
use crate::limits::MAX_STATEMENT_BYTES;
use crate::record::{Body, Derived, Effect};
use crate::runtime::{Caller, Moment, Wait};
use crate::store::Change;
use crate::{Error, Key, Merge, OnMiss, Outcome, Result, Sequence, StoreMode, Value, Write};

const FOLDING_PATIENCE: std::time::Duration = std::time::Duration::from_secs(5);

#[derive(Clone, Copy)]
pub(super) enum Patience {
    /// Its caller drives it. It gives up at another holder, unless that one is already committing.
    None(Caller),
    /// It is run again after a conflict, and nobody is told of it before it has ended. So it waits for
    /// other holders where that cannot deadlock, and need not wait for the syncs of what it reads.
    Until(Wait),
}

#[derive(Default)]
struct Held {
    /// `None` while the lease is only waited for.
    access: Option<Access>,
    /// The key's effects, by their place in the commit.
    effects: Vec<usize>,
    /// Whether one of them is no merge.
    is_overwritten: bool,
}

pub(crate) struct OpenSession {
    pub engine: Arc<Engine>,
    holder: Arc<Holder>,
    patience: Patience,
    /// For the reads that are not for an update.
    pub read_access: Access,
    /// Released in the order taken, so that a model or a simulation replays.
    held: IndexMap<Key, Held, foldhash::fast::RandomState>,
    pub commit: Commit,
}

/// A holder's place in a key's line. The session may go on after the wait for it has been dropped.
struct InLine<'a>(&'a Engine, &'a Key, &'a Arc<Holder>);

impl Drop for InLine<'_> {
    fn drop(&mut self) {
        let Self(engine, key, holder) = self;
        (engine.index.of(key).shard.write().leases).release(key, holder, false);
        holder.changed.raise_unlocked();
    }
}

impl OpenSession {
    pub(super) fn new(engine: &Engine, age: u64, patience: Patience, expires: Moment) -> Self {
        Self {
            engine: engine.shared(),
            holder: Holder::new(age, expires),
            patience,
            read_access: Access::Shared,
            held: IndexMap::default(),
            commit: Commit::new(engine.index.undone()),
        }
    }

    /// A session that its caller commits, and runs again if need be.
    pub fn begin(engine: &Engine, caller: Caller) -> Self {
        let expires = engine.runtime.after(engine.options.lease);
        Self::new(engine, engine.token(), Patience::None(caller), expires)
    }

    fn wait(&self) -> Wait {
        match self.patience {
            Patience::None(caller) => self.engine.wait(caller),
            Patience::Until(wait) => wait,
        }
    }

    /// Fails if the leases are gone, so that what was read under them may not fit together.
    pub fn check(&self) -> Result<()> {
        if self.holder.phase(self.engine.runtime.now()) == Phase::Over {
            Err(Error::Conflict)
        } else {
            Ok(())
        }
    }

    fn enter(&self, phase: Phase) -> Result<()> {
        if self.holder.enter(phase, self.engine.runtime.now()) {
            Ok(())
        } else {
            Err(Error::Conflict)
        }
    }

    pub async fn validate(&mut self) -> Result<()> {
        self.enter(Phase::Validated)?;
        match self.commit.unsynced {
            Some(read) => self.engine.await_durable(read, self.wait()).await,
            None => Ok(()),
        }
    }

    /// Takes a lease. A conflict ends the transaction.
    async fn acquire(&mut self, key: &Key, access: Access) -> Result<()> {
        check_key(key)?;
        if self.held.get(key).and_then(|held| held.access) < Some(access) {
            let holds_any = self.held.values().any(|held| held.access.is_some());
            self.held.entry(key.clone()).or_default();
            self.take_lease(key, access, holds_any).await?;
            self.held[key].access = Some(access);
        }
        self.check()
    }

    async fn take_lease(&self, key: &Key, access: Access, holds_any: bool) -> Result<()> {
        let (engine, holder, wait) = (&*self.engine, &self.holder, self.wait());
        if !holds_any {
            engine.yield_to_clears(wait).await;
        }
        let mut in_line = None;
        loop {
            let now = engine.runtime.now();
            let (seen, other) = {
                let mut shard = engine.index.lock_key(key);
                engine.board.check_readable()?;
                if holder.phase(now) == Phase::Over {
                    return Err(Error::Conflict);
                }
                match shard.leases.acquire(key, holder, access, now) {
                    Err(other) => (other.changed.count(), other),
                    Ok(()) => break,
                }
            };
            in_line.get_or_insert_with(|| InLine(engine, key, holder));
            let is_ending = !matches!(other.phase(now), Phase::Active | Phase::Validated);
            let may_wait = matches!(self.patience, Patience::Until(_))
                && (!holds_any || holder.age < other.age);
            if engine.runtime.is_over(wait) || !(is_ending || may_wait) {
                holder.enter(Phase::Over, now);
                return Err(Error::Conflict);
            }
            (engine.await_holder(&other, seen, wait.no_later_than(holder.expires(now)))).await;
        }
        // It has left the line, and those behind it wait for its lease.
        std::mem::forget(in_line);
        Ok(())
    }

    /// Takes a lease, and waits until every write of the key from before it can be read. If `may_read_ahead`,
    /// it gives the value of one that is not durable yet instead, so that the two share a sync.
    async fn acquire_to_read(
        &mut self,
        key: &Key,
        access: Access,
        may_read_ahead: bool,
    ) -> Result<Option<Option<Value>>> {
        self.acquire(key, access).await?;
        let engine = &*self.engine;
        let staged = {
            let shard = engine.index.lock_key(key);
            (self.commit.after).extend(shard.newest(key).map(|place| place.dependency()));
            let Some(staged) = shard.staged_through(key) else {
                return Ok(None);
            };
            if may_read_ahead
                && matches!(self.patience, Patience::Until(_))
                && !engine.options.may_write_through()
                && let Some((value, _)) = shard.latest(key)
            {
                self.commit.unsynced = self.commit.unsynced.max(Some(staged));
                return Ok(Some(value));
            }
            staged
        };
        engine.await_durable(staged, self.wait()).await?;
        Ok(None)
    }

    /// Reads a key as this transaction has left it.
    pub async fn read(&mut self, key: &Key, access: Access) -> Result<Option<Value>> {
        let staged = self.acquire_to_read(key, access, true).await?;
        let known = self.own_value(key)?.or(staged);
        let value = match known.or_else(|| self.engine.peek(key)) {
            Some(value) => value,
            None => self.engine.miss(key, self.wait()).await?,
        };
        self.with_own_merges(key, value)
    }

    pub async fn read_many(&mut self, keys: &[Key], access: Access) -> Result<Vec<Option<Value>>> {
        let (mut known, mut others) = (Vec::new(), Vec::new());
        for key in keys {
            let staged = self.acquire_to_read(key, access, true).await?;
            if known.push_mut(self.own_value(key)?.or(staged)).is_none() {
                others.push(&**key);
            }
        }
        let mut others = (self.engine.get_many(&others, self.wait()).await?).into_iter();
        let read = |(key, known): (&Key, Option<_>)| {
            self.with_own_merges(key, known.or_else(|| others.next()).flatten())
        };
        keys.iter().zip(known).map(read).collect()
    }

    pub async fn query<E: From<Error>, F: Future<Output = Result<Option<Value>, E>>>(
        &mut self,
        (key, access): (Key, Access),
        on_miss: OnMiss,
        compute: impl FnMut() -> F,
    ) -> Result<Option<Value>, E> {
        self.acquire_to_read(&key, access, false).await?;
        let own = self.own_value(&key)?;
        let value = match own {
            Some(value) => value,
            None => (self.engine.query(&key, on_miss, self.wait(), compute)).await?,
        };
        Ok(self.with_own_merges(&key, value)?)
    }

    /// The key's value under this transaction's last blind merges, if it has set that itself.
    fn own_value(&self, key: &Key) -> Result<Option<Option<Value>>> {
        match self
            .own_effects(key)
            .rfind(|effect| blind_merge(effect).is_none())
        {
            None => Ok(None),
            Some(Effect::Mapping(Derived::Set(value))) => Ok(Some(value.clone())),
            Some(Effect::Mapping(_)) => Err(Error::Invalid(format!(
                "the session has invalidated {key:?}, and so cannot read it"
            ))),
            Some(effect) => Ok(Some(effect.value().cloned())),
        }
    }

    fn with_own_merges(&self, key: &Key, mut value: Option<Value>) -> Result<Option<Value>> {
        self.check()?;
        let (engine, last_first) = (&*self.engine, self.own_effects(key).rev());
        for merge in (last_first.map_while(blind_merge).collect::<Vec<_>>())
            .into_iter()
            .rev()
        {
            let (operators, time) = (&engine.options.operators, engine.runtime.unix_time());
            value = Some(operators.apply(key, merge, value.as_ref(), time)?);
        }
        Ok(engine.unexpired(value))
    }

    fn own_effects(&self, key: &Key) -> impl DoubleEndedIterator<Item = &Effect> {
        let indexes = self
            .held
            .get(key)
            .into_iter()
            .flat_map(|held| &held.effects);
        indexes.map(|index| &self.commit.effects[*index].1)
    }

    /// `access` is the lease under which the key's value is read, if the write needs it.
    pub async fn write(&mut self, write: &Write, access: Access) -> Result<Outcome> {
        write.check(&self.engine.options.operators)?;
        let normalized = write.for_row(&self.engine.options.operators)?;
        let write = normalized.as_deref().unwrap_or(write);
        let key = &write.key;
        let current = match write.as_merge() {
            Some(merge) => self.merge_base(key, merge).await?,
            None if write.needs_value() => Some(self.read(key, access).await?),
            None => Some(None),
        };
        let decided = match (current, write.as_merge()) {
            (None, Some(merge)) => Ok(Effect::Merge(merge.clone())),
            (current, _) => write.decide(
                current.flatten().as_ref(),
                self.engine.runtime.unix_time(),
                &self.engine.options.operators,
            )?,
        };
        match decided {
            Ok(effect) => Ok(write.outcome(self.push(key, effect).await?)),
            Err(outcome) => Ok(outcome),
        }
    }

    /// The value to apply a merge to now, or `None` if the merge is to be journaled as it is.
    async fn merge_base(&mut self, key: &Key, merge: &Merge) -> Result<Option<Option<Value>>> {
        self.acquire(key, Access::Exclusive).await?;
        let engine = &*self.engine;
        let (is_unknown, may_be_blind) = {
            let mut shard = engine.index.lock_key(key);
            let is_unknown = self.own_effects(key).next_back().map_or_else(
                || shard.latest(key).is_none(),
                |own| matches!(own, Effect::Merge(_)),
            );
            (
                is_unknown,
                is_unknown && engine.takes_blind_merge(&mut shard, key, merge),
            )
        };
        if may_be_blind
            && !(engine.options.policy.is_synchronous() && engine.board.mode() != StoreMode::Failed)
        {
            return Ok(None);
        }
        // The merge is applied anew if what lies under it is discarded, so the session has read nothing.
        let reads = self.commit.after.len();
        let value = self.read(key, Access::Exclusive).await;
        self.commit.after.truncate(reads);
        if matches!(value, Err(Error::Store(_)))
            && (may_be_blind || (is_unknown && self.await_folding(key, merge).await))
        {
            return Ok(None);
        }
        value.map(Some)
    }

    /// Gives compaction one pass to make room for a merge, and says whether it has.
    async fn await_folding(&self, key: &Key, merge: &Merge) -> bool {
        let (engine, last) = (&*self.engine, self.engine.log.last());
        let wait = (self.wait()).no_later_than(engine.runtime.after(FOLDING_PATIENCE));
        let _room = engine.board.want_room();
        let folded = engine.runtime.until(&engine.board.changed, wait, || {
            let has_passed = engine.log.is_compacted_through(last);
            let has_room = engine.takes_blind_merge(&mut engine.index.lock_key(key), key, merge);
            (has_room || has_passed || engine.board.check_readable().is_err()).then_some(has_room)
        });
        folded.await.unwrap_or(false)
    }

    pub async fn map(&mut self, key: Key, mut derived: Derived) -> Result<()> {
        if !matches!(derived, Derived::Invalidate) && self.engine.options.operators.is_row(&key) {
            return Err(Error::Invalid(format!(
                "{key:?} is a row, and so no derived entry: invalidate it instead"
            )));
        }
        match &mut derived {
            Derived::Set(Some(value)) => {
                check_value_len(value.len())?;
                // It may have been read from a cache, and no version may be used twice.
                value.version = crate::Version::NONE;
            }
            Derived::Merge(merge) => self.engine.options.operators.check(merge)?,
            _ => {}
        }
        self.push(&key, Effect::Mapping(derived)).await.map(drop)
    }

    /// Adds an effect to the commit.
    async fn push(&mut self, key: &Key, mut effect: Effect) -> Result<&Effect> {
        self.check_size()?;
        self.acquire(key, Access::Exclusive).await?;
        let (engine, held, commit) = (&*self.engine, &mut self.held[key], &mut self.commit);
        if let (Effect::Merged(merged), true) = (&effect, held.is_overwritten) {
            // It rests on this session's own write, and goes or stays with that.
            effect = Effect::Put(merged.after.clone());
        }
        let mut shard = engine.index.lock_key(key);
        engine.settle_effect(&mut shard, key, &mut effect)?;
        if let Some(value) = effect.value_mut() {
            shard.cached.stamp(value);
        }
        drop(shard);
        if matches!(effect, Effect::Merged(_)) && held.effects.is_empty() {
            commit.base_bytes += Body::effect_bytes(key, &effect);
        }
        held.is_overwritten |= !matches!(effect, Effect::Merge(_) | Effect::Merged(_));
        held.effects.push(commit.effects.len());
        commit.body.effect(key, &effect);
        commit.effects.push((key.clone(), effect));
        self.check_size()?;
        Ok(&self.commit.effects[self.commit.effects.len() - 1].1)
    }

    pub fn push_command(&mut self, command: &Change) -> Result<()> {
        self.check()?;
        self.check_size()?;
        self.engine.remote.admit_command(command)?;
        match command {
            Change::Sql(sql)
                if sql.statement.len() > MAX_STATEMENT_BYTES
                    || sql.params.len() > u16::MAX.into() =>
            {
                return Err(Error::Invalid(format!(
                    "a statement has at most {MAX_STATEMENT_BYTES} bytes, and as many parameters"
                )));
            }
            Change::Sql(sql) => self.commit.body.sql(sql),
            Change::Command(bytes) => self.commit.body.command(bytes),
            _ => {
                return Err(Error::Invalid(
                    "only SQL and commands can be buffered as commands".into(),
                ));
            }
        }
        self.commit.has_commands = true;
        self.check_size()
    }

    /// Once this fails it always will, so an oversized session is refused whole.
    fn check_size(&self) -> Result<()> {
        self.engine
            .check_size(self.commit.body.bytes.len() + self.commit.base_bytes)
    }

    /// Commits, and says what must come before anyone is told.
    pub(super) async fn finish(&mut self) -> Placed<()> {
        let (checked, wait) = (self.check_size(), self.wait());
        let placed = match checked.and_then(|()| self.enter(Phase::Committing)) {
            Ok(()) if !self.commit.body.bytes.is_empty() => {
                let commit = self.engine.commit(&mut self.commit, &self.holder, wait);
                self.engine.guard(pin!(commit)).await
            }
            checked => checked.map(|()| Placed::after(self.commit.unsynced, Ok(()))),
        };
        placed.unwrap_or_else(|error| match error {
            Error::Conflict => Err(error).into(),
            error => Placed::after(self.commit.unsynced, Err(error)),
        })
    }

    /// Ends once the record has its place, so that the next session can take the leases and share the sync.
    async fn place(mut self) -> Placed<Option<Sequence>> {
        let placed = self.finish().await;
        let sequence = placed.sequence;
        placed.map(|()| sequence)
    }

    pub async fn commit(self) -> Result<()> {
        let (engine, caller) = (Arc::clone(&self.engine), self.wait().caller);
        let started = (self.commit.has_changes()).then(|| engine.commits.start(&engine.runtime));
        let answer = engine.finish(caller, self.place()).await;
        engine.commits.stop(&engine.runtime, started.flatten());
        answer.map(drop)
    }

    /// Starts the commit, and never waits.
    pub fn submit(mut self) -> Result<Started<Option<Sequence>>> {
        self.patience = Patience::None(Caller::Task);
        let (engine, bytes) = (Arc::clone(&self.engine), self.commit.body.bytes.len());
        engine.start_write(bytes, false, self.place())
    }
}

fn blind_merge(effect: &Effect) -> Option<&Merge> {
    match effect {
        Effect::Merge(merge) | Effect::Mapping(Derived::Merge(merge)) => Some(merge),
        _ => None,
    }
}

impl Drop for OpenSession {
    fn drop(&mut self) {
        self.holder.enter(Phase::Over, Moment::ZERO);
        for key in self.held.keys() {
            let cell = self.engine.index.of(key);
            cell.shard.write().leases.release(key, &self.holder, true);
        }
        self.holder.changed.raise_unlocked();
    }
}
