//! Commits a session, a clear or a consistency point, waiting for room if it must.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use holdback_journal::Journal;

use super::through::Sent;
use crate::engine::{Engine, Locked};
use crate::record::{Attempt, Body, Derived, Effect, Header, Kind, QueueId};
use crate::runtime::Moment;
use crate::shard::{Dependency, Holder};
use crate::{Durability, Error, JournalError, Key, Queue, Result, Sequence, WhenFull};

/// How often a wait looks again at something that changes without a signal.
pub(super) const RECHECK: Duration = Duration::from_millis(20);
const CLEAR_RECHECK: Duration = Duration::from_millis(1);

/// What a transaction has gathered. It holds an exclusive lease on each key that has an effect.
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

    fn retry_when_full<T>(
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
            JournalError::Congested => self
                .journal
                .wait(self.journal.last())
                .map_err(|cause| self.journal_error(cause)),
            JournalError::Full => {
                let free_bytes = self.journal.usage().free_bytes;
                self.board.want_room(self.journal.last())?;
                let now = self.runtime.now();
                if self.options.when_full == WhenFull::Fail || now >= deadline {
                    return Err(Error::JournalFull(self.board.obstacle()));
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
                .all(|(key, _)| shard_of(key).staged_through(key).is_none());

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

    /// Deletes every key.
    pub fn clear(&self) -> Result<()> {
        let deadline = self.deadline();
        let sequence = self.retry_when_full(deadline, || self.journal_clear(deadline))?;
        self.journal
            .wait(sequence)
            .map_err(|cause| self.journal_error(cause))?;
        if self.options.policy.is_synchronous() && self.board.mode() == crate::StoreMode::Normal {
            // If the store fails it, the journal has acknowledged it, as with any other write.
            let _ = self.hurry_while_healthy(
                Dependency {
                    queue: QueueId::DEFAULT,
                    sequence,
                },
                deadline,
            );
        }
        Ok(())
    }

    /// Locks every shard and voids every lease, unless one is safe from that.
    fn lock_unleased(&self) -> Result<Option<Vec<Locked<'_>>>> {
        let shards: Vec<_> = self.shards.iter().map(|cell| self.lock(cell)).collect();
        self.board.check_writable()?;
        let now = self.runtime.now();
        let is_free = shards
            .iter()
            .all(|shard| shard.leases.void_all(now).is_none());
        Ok(is_free.then_some(shards))
    }

    /// Holds new transactions off while it waits: synchronous writes overlap without a gap.
    fn await_unleased(&self, deadline: Moment) -> Result<Vec<Locked<'_>>> {
        if let Some(shards) = self.lock_unleased()? {
            return Ok(shards);
        }
        self.waiting_clears.fetch_add(1, Relaxed);
        let shards = loop {
            let now = self.runtime.now();
            if now >= deadline {
                break Err(Error::timed_out("sessions to commit"));
            }
            self.runtime.sleep_until(now + CLEAR_RECHECK);
            if let Some(shards) = self.lock_unleased().transpose() {
                break shards;
            }
        };
        self.waiting_clears.fetch_sub(1, Relaxed);
        shards
    }

    /// Lets the clears go first that wait for leases to end.
    pub(super) fn yield_to_clears(&self, deadline: Moment) {
        while self.waiting_clears.load(Relaxed) > 0 && self.runtime.now() < deadline {
            self.runtime.sleep_until(self.runtime.after(CLEAR_RECHECK));
        }
    }

    fn journal_clear(&self, deadline: Moment) -> Result<Result<Sequence, JournalError>> {
        let mut shards = self.await_unleased(deadline)?;
        let (mut body, time) = (Body::default(), self.runtime.unix_time());
        body.clear();
        let header = Header {
            kind: Kind::Session,
            queue: QueueId::DEFAULT,
            time,
        };
        Ok(self
            .append(header.queue, &[&header.encode(), &body.bytes])
            .map(|(place, is_durable)| {
                shards[0].records += 1;
                for shard in &mut shards {
                    if is_durable {
                        shard.publish_clear(place);
                    } else {
                        shard.stage(None, place, time);
                    }
                }
                place.sequence
            }))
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
        self.journal
            .wait(sequence)
            .map_err(|cause| self.journal_error(cause))?;
        // Only now: if the sync had failed, the part before the point that is durable would be no point.
        self.board.note_point(sequence);
        Ok(())
    }
}
