//! Commits a session or a consistency point, waiting for room if it must.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Duration;

use super::engine::Engine;
use super::gathered::Commit;
use super::through::Sent;
use crate::index::{Awaits, Holder, Locked};
use crate::log::{Appended, Place};
use crate::record::{Attempt, Body, Dependency, Derived, Effect, Features, Header, Kind, QueueId};
use crate::runtime::Moment;
use crate::{Durability, JournalError, Result, Sequence, WhenFull};

/// The most reads in its own queue that a record names.
const MOST_READS: usize = 32;
/// How often a wait looks again at something that changes without a signal.
pub(super) const RECHECK: Duration = Duration::from_millis(20);

/// The shards of a commit's keys, by index.
pub(super) type LockedShards<'a> = BTreeMap<usize, Locked<'a>>;

impl Engine {
    pub(super) fn commit(
        &self,
        commit: &mut Commit,
        holder: &Holder,
        deadline: Moment,
    ) -> Result<Awaits> {
        let queue = self.queue_for(
            commit.effects.first().map_or(&[], |(key, _)| key),
            commit.queue,
        )?;
        let mut goes_through = self.options.policy.is_synchronous();
        loop {
            self.board.check_writable()?;
            if goes_through {
                match self.write_through(commit, holder, deadline)? {
                    Sent::Committed => return Ok(Awaits::default()),
                    Sent::Not => {}
                    Sent::InDoubt(doubt) => {
                        let journaled = self.retry_when_full(deadline, || {
                            self.journal_commit(commit, queue, Some(doubt.attempt()))
                        });
                        return (self.resolve_doubt(
                            commit,
                            doubt,
                            journaled.map(|(sequence, _)| sequence),
                        ))
                        .map(|()| Awaits::default());
                    }
                }
            }
            match self.journal_commit(commit, queue, None)? {
                Ok((_, awaits)) => return Ok(awaits),
                Err(JournalError::Full)
                    if !goes_through && self.options.when_full == WhenFull::WriteThrough =>
                {
                    goes_through = true
                }
                Err(cause) => self.await_room(cause, deadline)?,
            }
        }
    }

    pub(super) fn retry_when_full<T>(
        &self,
        deadline: Moment,
        mut append: impl FnMut() -> Result<Result<T, JournalError>>,
    ) -> Result<T> {
        loop {
            match append()? {
                Ok(appended) => return Ok(appended),
                Err(cause) => self.await_room(cause, deadline)?,
            }
        }
    }

    /// Waits until an append that failed with `cause` is worth another try.
    fn await_room(&self, cause: JournalError, deadline: Moment) -> Result<()> {
        match cause {
            JournalError::Congested => self.log.wait(self.log.last()),
            JournalError::Full => {
                let free_bytes = self.log.usage().free_bytes;
                self.board.want_room()?;
                let now = self.runtime.now();
                if self.options.when_full == WhenFull::Fail || now >= deadline {
                    return Err(self.log.full(self.board.obstacle()));
                }
                // Asking for room makes the drain signal, whether or not it has made any.
                let has_room = || (self.log.usage().free_bytes > free_bytes).then_some(());
                (self.runtime).wait_for(&self.board.changed, deadline.min(now + RECHECK), has_room);
                // Room that comes after the deadline must not be taken.
                match self.runtime.now() < deadline {
                    true => Ok(()),
                    false => Err(self.log.full(self.board.obstacle())),
                }
            }
            cause => Err(self.log.error(cause)),
        }
    }

    pub(super) fn lock_shards(&self, commit: &Commit) -> LockedShards<'_> {
        let mut indexes: Vec<_> = commit
            .effects
            .iter()
            .map(|(key, _)| self.index.shard_of(key))
            .collect();
        if indexes.is_empty() {
            indexes.push(0);
        }
        indexes.sort_unstable();
        indexes.dedup();
        indexes
            .into_iter()
            .map(|index| (index, self.index.lock(self.index.at(index))))
            .collect()
    }

    /// The writes that a record must follow in other queues, and those that it has read in its own.
    fn followed(
        &self,
        commit: &Commit,
        shards: &LockedShards<'_>,
        queue: QueueId,
    ) -> Vec<Dependency> {
        let is_one_merge =
            matches!(commit.effects[..], [(_, Effect::Merged(_))]) && commit.after.len() <= 1;
        let own = commit
            .after
            .iter()
            .filter(|read| read.queue == queue && (commit.has_commands || !is_one_merge));
        let own: BTreeSet<_> = own.copied().collect();
        let mut others = BTreeMap::new();
        if self.board.has_several_queues() {
            let newest =
                |key: &[u8]| Some(shards[&self.index.shard_of(key)].newest(key)?.dependency());
            let written = commit.effects.iter().filter_map(|(key, _)| newest(key));
            for write in written
                .chain(commit.after.iter().copied())
                .filter(|it| it.queue != queue)
            {
                let newest = others.entry(write.queue).or_insert(write);
                *newest = write.max(*newest);
            }
        }
        others
            .into_values()
            .chain(own.into_iter().take(MOST_READS))
            .collect()
    }

    /// Appends the record. The fallback of a synchronous write names its attempt, and keeps its time.
    fn journal_commit(
        &self,
        commit: &mut Commit,
        queue: QueueId,
        fallback: Option<(Attempt, Duration)>,
    ) -> Result<Result<(Sequence, Awaits), JournalError>> {
        let mut shards = self.lock_shards(commit);
        self.board.check_writable()?;
        let time = fallback.map_or_else(|| self.runtime.unix_time(), |(_, time)| time);
        // The store may have a fallback already, and nothing was pending under it.
        let undone = fallback.map_or(self.index.undone(), |_| commit.undone);
        commit.check_bases(time, undone)?;

        let (mut bases, mut extras, mut seen) = (Body::default(), Body::default(), HashSet::new());
        for (key, effect) in commit.effects.iter_mut().filter(|_| commit.base_bytes > 0) {
            if let (true, Effect::Merged(merged)) = (seen.insert(key.clone()), effect) {
                shards[&self.index.shard_of(key)].add_base(key, merged, &mut bases);
            }
        }
        if self.lacks_feature(&bases, commit.effects.iter().map(|(_, effect)| effect)) {
            drop(shards);
            self.log.set_features(|old| old.with(Features::BASES))?;
            return self.journal_commit(commit, queue, fallback);
        }
        for write in self.followed(commit, &shards, queue) {
            extras.after(write.queue, write.sequence);
        }
        (fallback.into_iter()).for_each(|(attempt, _)| extras.attempt(attempt));
        let may_defer = |key: &[u8]| shards[&self.index.shard_of(key)].may_defer(key);
        let is_deferred = commit.durability == Durability::Deferred
            && fallback.is_none()
            && commit.effects.iter().all(|(key, _)| may_defer(key));

        let kind = Kind::Session;
        let header = Header { kind, queue, time }.encode();
        let last_command = commit.has_commands.then(|| self.board.last_command.lock());
        let Appended {
            place,
            is_durable,
            turn,
            ..
        } = match self.append(
            queue,
            &[&header, &bases.bytes, &commit.body.bytes, &extras.bytes],
        ) {
            Ok(appended) => appended,
            Err(cause) => return Ok(Err(cause)),
        };
        (last_command.into_iter()).for_each(|mut last| *last = place.sequence);

        let (is_shown, is_session) = (
            is_durable || is_deferred,
            commit.has_commands || commit.effects.len() > 1,
        );
        let place = Place {
            is_session,
            ..place
        };
        (shards.values_mut().take(1)).for_each(|shard| shard.records += 1);
        for (key, mut effect) in commit.effects.drain(..) {
            if fallback.is_some() && matches!(effect, Effect::Mapping(Derived::Merge(_))) {
                // A query may see this session already, so its edit must not be laid over one.
                effect = Effect::Mapping(Derived::Invalidate);
            }
            shards.entry(self.index.shard_of(&key)).and_modify(|shard| {
                if let (true, Effect::Merged(merged)) = (seen.remove(&key), &effect) {
                    shard.note_base(&key, merged);
                }
                match is_shown {
                    true => shard.publish(key, effect, place, time),
                    false => shard.stage(Some((key, effect)), place, time),
                }
            });
        }
        let durable = (!is_shown).then_some(place.sequence);
        Ok(Ok((place.sequence, Awaits { durable, turn })))
    }

    pub fn consistency_point(&self) -> Result<()> {
        let append = || {
            self.board.check_writable()?;
            let last = self.log.last();
            if !self.options.consistency_points || self.board.last_point() == last {
                return Ok(Ok(last));
            }
            let header = Header {
                kind: Kind::Point,
                queue: QueueId::DEFAULT,
                time: self.runtime.unix_time(),
            };
            Ok((self.log).append_point(&header.encode(), self.board.awaits_point()))
        };
        let sequence = self.retry_when_full(self.deadline(), append)?;
        self.log.wait(sequence)?;
        // Only now: if the sync had failed, the part before the point that is durable would be no point.
        self.board.note_point(sequence);
        Ok(())
    }
}
