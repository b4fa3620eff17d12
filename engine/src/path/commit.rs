//! Commits a session or a consistency point, waiting for room if it must.

use std::collections::BTreeMap;

use std::time::Duration;

use holdback_journal::Journal;

use super::through::Sent;
use crate::engine::{Engine, Locked};
use crate::index::{Dependency, Holder};
use crate::record::{Attempt, Body, Derived, Effect, Header, Kind, QueueId};
use crate::runtime::Moment;
use crate::{Durability, Error, JournalError, Key, Queue, Result, Sequence, WhenFull};

/// How often a wait looks again at something that changes without a signal.
pub(super) const RECHECK: Duration = Duration::from_millis(20);

/// What a session has gathered. It holds an exclusive lease on each key that has an effect.
pub(crate) struct Commit {
    pub queue: Option<Queue>,
    pub durability: Durability,
    pub effects: Vec<(Key, Effect)>,
    /// The effects and the commands, encoded in order.
    pub body: Body,
    pub has_commands: bool,
    /// The pending writes that it has read.
    pub after: Vec<Dependency>,
}

impl Commit {
    pub fn has_changes(&self) -> bool {
        self.has_commands || !self.effects.is_empty()
    }
}

impl Default for Commit {
    fn default() -> Self {
        Self {
            queue: None,
            durability: Durability::Durable,
            effects: Vec::new(),
            body: Body::default(),
            has_commands: false,
            after: Vec::new(),
        }
    }
}

/// The shards of a commit's keys, by index.
pub(super) type LockedShards<'a> = BTreeMap<usize, Locked<'a>>;

impl Engine {
    /// Gives the record that must be durable before anyone is told.
    pub(super) fn commit(
        &self,
        commit: &mut Commit,
        holder: &Holder,
        deadline: Moment,
    ) -> Result<Option<Sequence>> {
        let queue = self.queue_for(
            commit.effects.first().map_or(&[], |(key, _)| key),
            commit.queue,
        )?;
        let mut goes_through = self.options.policy.is_synchronous();
        loop {
            self.board.check_writable()?;
            if goes_through {
                match self.write_through(commit, holder, deadline)? {
                    Sent::Committed => return Ok(None),
                    Sent::Not => {}
                    Sent::InDoubt(doubt) => {
                        let journaled = self.retry_when_full(deadline, || {
                            self.journal_commit(commit, queue, doubt.attempt())
                        });
                        return self.resolve_doubt(commit, doubt, journaled);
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
            JournalError::Congested => self.wait_durable(self.journal.last()),
            JournalError::Full => {
                let free_bytes = self.journal.usage().free_bytes;
                self.board.want_room(self.journal.last())?;
                let now = self.runtime.now();
                if self.options.when_full == WhenFull::Fail || now >= deadline {
                    return Err(Error::JournalFull {
                        cause: self.board.obstacle(),
                    });
                }
                // Asking for room makes the checkpointer signal, whether or not it has made any.
                let has_room = || (self.journal.usage().free_bytes > free_bytes).then_some(());
                self.runtime
                    .wait_for(&self.board.changed, deadline.min(now + RECHECK), has_room);
                Ok(())
            }
            cause => Err(self.journal_error(cause)),
        }
    }

    pub(super) fn lock_shards(&self, commit: &Commit) -> LockedShards<'_> {
        let mut indexes: Vec<_> = commit
            .effects
            .iter()
            .map(|(key, _)| self.shards.index(key))
            .collect();
        if indexes.is_empty() {
            indexes.push(0);
        }
        indexes.sort_unstable();
        indexes.dedup();
        indexes
            .into_iter()
            .map(|index| (index, self.lock(self.shards.at(index))))
            .collect()
    }

    /// Appends the record, and gives its sequence twice if it is not durable or published yet.
    fn journal_commit(
        &self,
        commit: &mut Commit,
        queue: QueueId,
        attempt: Option<Attempt>,
    ) -> Result<Result<(Sequence, Option<Sequence>), JournalError>> {
        let mut shards = self.lock_shards(commit);
        self.board.check_writable()?;
        let shard_of = |key: &Key| &shards[&self.shards.index(key)];

        let mut extras = Body::default();
        if self.board.has_several_queues() {
            let written = commit
                .effects
                .iter()
                .filter_map(|(key, _)| Some(shard_of(key).newest(key)?.dependency()));
            let mut after = BTreeMap::new();
            for Dependency { queue, sequence } in written.chain(commit.after.iter().copied()) {
                let newest = after.entry(queue).or_insert(sequence);
                *newest = sequence.max(*newest);
            }
            after.remove(&queue);
            after
                .into_iter()
                .for_each(|(queue, sequence)| extras.after(queue, sequence));
        }
        attempt
            .into_iter()
            .for_each(|attempt| extras.attempt(attempt));
        let is_deferred = commit.durability == Durability::Deferred
            && attempt.is_none()
            && commit
                .effects
                .iter()
                .all(|(key, _)| shard_of(key).may_defer(key));

        let time = self.runtime.unix_time();
        let header = Header {
            kind: Kind::Session,
            queue,
            time,
        }
        .encode();
        let last_command = commit.has_commands.then(|| self.board.last_command.lock());
        let (place, is_durable) =
            match self.append(queue, &[&header, &commit.body.bytes, &extras.bytes]) {
                Ok(appended) => appended,
                Err(cause) => return Ok(Err(cause)),
            };
        last_command
            .into_iter()
            .for_each(|mut last| *last = place.sequence);

        shards
            .values_mut()
            .take(1)
            .for_each(|shard| shard.records += 1);
        for (key, mut effect) in commit.effects.drain(..) {
            if attempt.is_some() && matches!(effect, Effect::Mapping(Derived::Merge(_))) {
                // A query may see this session already, so its edit must not be laid over one.
                effect = Effect::Mapping(Derived::Invalidate);
            }
            shards.entry(self.shards.index(&key)).and_modify(|shard| {
                if is_durable || is_deferred {
                    shard.publish(key, effect, place, time);
                } else {
                    shard.stage(Some((key, effect)), place, time);
                }
            });
        }
        Ok(Ok((
            place.sequence,
            (!is_durable && !is_deferred).then_some(place.sequence),
        )))
    }

    pub fn consistency_point(&self) -> Result<()> {
        let append = || {
            self.board.check_writable()?;
            let last = self.journal.last();
            if !self.options.consistency_points || self.board.last_point() == last {
                return Ok(Ok(last));
            }
            let header = Header {
                kind: Kind::Point,
                queue: QueueId::DEFAULT,
                time: self.runtime.unix_time(),
            };
            // The reserve is for the one point without which nothing can drain.
            let append = if self.board.awaits_point() {
                Journal::append_marker
            } else {
                Journal::append
            };
            let appended = append(&self.journal, &[&header.encode()]);
            Ok(appended.map(|appended| appended.sequence))
        };
        let sequence = self.retry_when_full(self.deadline(), append)?;
        self.wait_durable(sequence)?;
        // Only now: if the sync had failed, the part before the point that is durable would be no point.
        self.board.note_point(sequence);
        Ok(())
    }
}
