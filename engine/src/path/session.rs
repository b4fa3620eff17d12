//! Reads and writes under leases, gathered into one commit.

use std::sync::Arc;

use indexmap::IndexMap;

use super::commit::RECHECK;
use super::engine::Engine;
use super::gathered::Commit;
use crate::error::{check_key, check_value_len};
use crate::index::{Access, Awaits, Holder, Phase};
use crate::limits::MAX_STATEMENT_BYTES;
use crate::record::{Body, Derived, Effect};
use crate::runtime::Moment;
use crate::store::Change;
use crate::{Error, Key, Merge, Outcome, Result, StoreMode, Value, Write};

const FOLDING_PATIENCE: std::time::Duration = std::time::Duration::from_secs(5);

/// What to do about another holder in the way.
#[derive(Clone, Copy)]
pub(crate) enum Patience {
    /// Give up, unless that one is already committing.
    None,
    /// Wait, where that cannot deadlock.
    Until(Moment),
}

struct Held {
    /// `None` while the lease is only waited for.
    access: Option<Access>,
    /// The key's effects, by their place in the commit.
    effects: Vec<usize>,
}

pub(crate) struct OpenSession<'a> {
    pub engine: &'a Engine,
    holder: Arc<Holder>,
    patience: Patience,
    /// Released in the order taken, so that a model or a simulation replays.
    held: IndexMap<Key, Held, foldhash::fast::RandomState>,
    pub commit: Commit,
}

impl<'a> OpenSession<'a> {
    pub fn new(engine: &'a Engine, age: u64, patience: Patience, expires: Moment) -> Self {
        Self {
            engine,
            holder: Holder::new(age, expires),
            patience,
            held: IndexMap::default(),
            commit: Commit::new(engine.index.undone()),
        }
    }

    pub fn deadline(&self) -> Moment {
        if let Patience::Until(deadline) = self.patience {
            deadline
        } else {
            self.engine.deadline()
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

    pub fn enter(&self, phase: Phase) -> Result<()> {
        if self.holder.enter(phase, self.engine.runtime.now()) {
            Ok(())
        } else {
            Err(Error::Conflict)
        }
    }

    /// Takes a lease. A conflict ends the transaction.
    pub fn acquire(&mut self, key: &Key, access: Access) -> Result<()> {
        check_key(key)?;
        let (engine, deadline) = (self.engine, self.deadline());
        let holds_any = self.held.values().any(|held| held.access.is_some());
        if !holds_any {
            engine.yield_to_clears(deadline);
        }
        let held = self.held.entry(key.clone()).or_insert(Held {
            access: None,
            effects: Vec::new(),
        });
        let cell = engine.index.of(key);
        while held.access < Some(access) {
            let (seen, now) = (cell.released.count(), engine.runtime.now());
            let mut shard = engine.index.lock(cell);
            engine.board.check_readable()?;
            if self.holder.phase(now) == Phase::Over {
                return Err(Error::Conflict);
            }
            let Err(other) = shard.leases.acquire(key, &self.holder, access, now) else {
                held.access = Some(access);
                break;
            };
            let is_ending = !matches!(other.phase(now), Phase::Active | Phase::Validated);
            let may_wait = matches!(self.patience, Patience::Until(_))
                && (!holds_any || self.holder.age < other.age);
            if now >= deadline || !(is_ending || may_wait) {
                self.holder.enter(Phase::Over, now);
                return Err(Error::Conflict);
            }
            shard.leases.reserve(key, &self.holder);
            drop(shard);
            // A holder that is voided or expires raises no signal.
            engine
                .runtime
                .wait(&cell.released, seen, deadline.min(now + RECHECK));
        }
        self.check()
    }

    /// Takes a lease, and waits until every write of the key from before it can be read.
    pub fn acquire_to_read(&mut self, key: &Key, access: Access) -> Result<()> {
        self.acquire(key, access)?;
        let shard = self.engine.index.lock_key(key);
        let staged = shard.staged_through(key);
        self.commit
            .after
            .extend(shard.newest(key).map(|place| place.dependency()));
        drop(shard);
        staged.map_or(Ok(()), |staged| self.engine.log.wait(staged))
    }

    pub fn read(&mut self, key: &Key, access: Access) -> Result<Option<Value>> {
        let (engine, deadline) = (self.engine, self.deadline());
        self.read_with(key, access, || {
            engine
                .peek(key)
                .map_or_else(|| engine.miss(key, deadline), Ok)
        })
    }

    pub fn read_many(&mut self, keys: &[Key], access: Access) -> Result<Vec<Option<Value>>> {
        keys.iter()
            .try_for_each(|key| self.acquire_to_read(key, access))?;
        let committed = self
            .engine
            .get_many(&keys.iter().map(|key| &**key).collect::<Vec<_>>())?;
        keys.iter()
            .zip(committed)
            .map(|(key, value)| self.read_with(key, access, || Ok(value)))
            .collect()
    }

    /// Reads a key as this transaction has left it. `committed` gets the value from before.
    pub fn read_with<E: From<Error>>(
        &mut self,
        key: &Key,
        access: Access,
        committed: impl FnOnce() -> Result<Option<Value>, E>,
    ) -> Result<Option<Value>, E> {
        self.acquire_to_read(key, access)?;
        let own: Vec<_> = self.own_effects(key).collect();
        let is_merge = |effect: &&Effect| {
            matches!(
                effect,
                Effect::Merge(_) | Effect::Mapping(Derived::Merge(_))
            )
        };
        let whole = own.iter().rposition(|effect| !is_merge(effect));
        let mut value = match whole.map(|index| own[index]) {
            None => committed()?,
            Some(effect @ (Effect::Put(_) | Effect::Merged(_) | Effect::Delete)) => {
                effect.value().cloned()
            }
            Some(Effect::Mapping(Derived::Set(value))) => value.clone(),
            Some(_) => {
                return Err(Error::Invalid(format!(
                    "the session has invalidated {key:?}, and so cannot read it"
                ))
                .into());
            }
        };
        self.check()?;
        let time = self.engine.runtime.unix_time();
        for effect in &own[whole.map_or(0, |index| index + 1)..] {
            if let Effect::Merge(merge) | Effect::Mapping(Derived::Merge(merge)) = effect {
                value = Some(
                    self.engine
                        .options
                        .operators
                        .apply(merge, value.as_ref(), time)?,
                );
            }
        }
        Ok(self.engine.unexpired(value))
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
    pub fn write(&mut self, write: &Write, access: Access) -> Result<Outcome> {
        let (engine, key) = (self.engine, &write.key);
        write.check(&engine.options.operators)?;
        let current = match write.as_merge() {
            Some(merge) => self.merge_base(key, merge)?,
            None if write.needs_value() => Some(self.read(key, access)?),
            None => Some(None),
        };
        let decided = match (current, write.as_merge()) {
            (None, Some(merge)) => Ok(Effect::Merge(merge.clone())),
            (current, _) => write.decide(
                current.flatten().as_ref(),
                engine.runtime.unix_time(),
                &engine.options.operators,
            )?,
        };
        match decided {
            Ok(effect) => self.push(key, effect).map(|effect| write.outcome(effect)),
            Err(outcome) => Ok(outcome),
        }
    }

    /// The value to apply a merge to now, or `None` if the merge is to be journaled as it is.
    fn merge_base(&mut self, key: &Key, merge: &Merge) -> Result<Option<Option<Value>>> {
        let engine = self.engine;
        self.acquire(key, Access::Exclusive)?;
        let mut shard = engine.index.lock_key(key);
        let is_unknown = self.own_effects(key).next_back().map_or_else(
            || shard.latest(key).is_none(),
            |own| matches!(own, Effect::Merge(_)),
        );
        let may_be_blind = is_unknown && engine.takes_blind_merge(&mut shard, key, merge);
        drop(shard);
        if may_be_blind
            && !(engine.options.policy.is_synchronous() && engine.board.mode() != StoreMode::Failed)
        {
            return Ok(None);
        }
        // The merge is applied anew if what lies under it is discarded, so the session has read nothing.
        let reads = self.commit.after.len();
        let value = self.read(key, Access::Exclusive);
        self.commit.after.truncate(reads);
        match value {
            Err(Error::Store(_))
                if may_be_blind || (is_unknown && self.await_folding(key, merge)) =>
            {
                Ok(None)
            }
            value => value.map(Some),
        }
    }

    /// Gives compaction one pass to make room for a merge, and says whether it has.
    fn await_folding(&self, key: &Key, merge: &Merge) -> bool {
        let (engine, last) = (self.engine, self.engine.log.last());
        let deadline = self.deadline().min(engine.runtime.after(FOLDING_PATIENCE));
        loop {
            let (has_passed, now) = (engine.log.is_compacted_through(last), engine.runtime.now());
            let has_room = engine.takes_blind_merge(&mut engine.index.lock_key(key), key, merge);
            if has_room || has_passed || now >= deadline {
                return has_room;
            }
            engine.board.request(|requests| requests.wants_room = true);
            engine.runtime.sleep_until(now + RECHECK / 10);
        }
    }

    /// Adds an effect to the commit.
    pub fn push(&mut self, key: &Key, mut effect: Effect) -> Result<&Effect> {
        let engine = self.engine;
        match &effect {
            Effect::Mapping(Derived::Set(Some(value))) => check_value_len(value.len())?,
            Effect::Mapping(Derived::Merge(merge)) => engine.options.operators.check(merge)?,
            _ => {}
        }
        self.check_size()?;
        self.acquire(key, Access::Exclusive)?;
        let is_merge = |own: &Effect| matches!(own, Effect::Merge(_) | Effect::Merged(_));
        if let Effect::Merged(merged) = &effect
            && !self.own_effects(key).all(is_merge)
        {
            // It rests on this session's own write, and goes or stays with that.
            effect = Effect::Put(merged.after.clone());
        }
        let mut shard = engine.index.lock_key(key);
        engine.settle_effect(&mut shard, key, &mut effect)?;
        if let Some(value) = effect.value_mut() {
            shard.cached.stamp(value);
        }
        drop(shard);
        if matches!(effect, Effect::Merged(_)) && self.own_effects(key).next().is_none() {
            self.commit.base_bytes += Body::effect_bytes(key, &effect);
        }
        self.commit.body.effect(key, &effect);
        if let Some(held) = self.held.get_mut(key) {
            held.effects.push(self.commit.effects.len());
        }
        self.commit.effects.push((key.clone(), effect));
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
    pub fn finish(&mut self) -> Result<Awaits> {
        self.check_size()?;
        self.enter(Phase::Committing)?;
        if self.commit.body.bytes.is_empty() {
            return Ok(Awaits::default());
        }
        let deadline = self.deadline();
        (self.engine).guarded(|| self.engine.commit(&mut self.commit, &self.holder, deadline))
    }
}

impl Drop for OpenSession<'_> {
    fn drop(&mut self) {
        self.holder.enter(Phase::Over, Moment::ZERO);
        for key in self.held.keys() {
            let cell = self.engine.index.of(key);
            cell.shard.write().leases.release(key, &self.holder);
            cell.released.raise();
        }
    }
}
