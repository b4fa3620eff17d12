//! Commits a session, waiting for room if it must.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::Duration;

use super::engine::Engine;
use super::gathered::Commit;
use super::through::Sent;
use crate::index::{Awaits, Holder, Locked, Placed};
use crate::log::{Appended, Place};
use crate::record::{Attempt, Body, Dependency, Derived, Effect, Features, Header, Kind, QueueId};
use crate::runtime::Wait;
use crate::status::WantedRoom;
use crate::{Durability, JournalError, Result, WhenFull};

/// The most reads in its own queue that a record names.
const MOST_READS: usize = 32;

/// The shards of a commit's keys, by index.
pub(super) type LockedShards<'a> = BTreeMap<usize, Locked<'a>>;

enum Journaled {
    Placed(Placed<()>),
    LacksFeature,
    Refused(JournalError),
}

impl Engine {
    pub(super) async fn commit(
        &self,
        commit: &mut Commit,
        holder: &Holder,
        wait: Wait,
    ) -> Result<Placed<()>> {
        let queue = self.queue_for(
            commit.effects.first().map_or(&[], |(key, _)| key),
            commit.queue,
        )?;
        let (mut goes_through, mut room) = (self.options.policy.is_synchronous(), None);
        loop {
            self.board.check_writable()?;
            // Boxed, since every parked write would otherwise hold room for it.
            if goes_through && Box::pin(self.commit_through(commit, queue, holder, wait)).await? {
                return Ok(Ok(()).into());
            }
            let seen = self.board.changed.count();
            match self.journal(commit, queue, None, wait).await? {
                Ok(placed) => return Ok(placed),
                Err(JournalError::Full)
                    if !goes_through && self.options.when_full == WhenFull::WriteThrough =>
                {
                    goes_through = true
                }
                Err(cause) => self.await_room(cause, seen, &mut room, wait).await?,
            }
        }
    }

    /// Says whether the store has the session, or the journal its fallback.
    async fn commit_through(
        &self,
        commit: &mut Commit,
        queue: QueueId,
        holder: &Holder,
        wait: Wait,
    ) -> Result<bool> {
        let doubt = match self.write_through(commit, holder, wait).await? {
            Sent::Committed => return Ok(true),
            Sent::Not => return Ok(false),
            Sent::InDoubt(doubt) => doubt,
        };
        let (attempt, mut room) = (Some(doubt.attempt()), None);
        let fallback = async {
            loop {
                let seen = self.board.changed.count();
                match self.journal(commit, queue, attempt, wait).await? {
                    Ok(placed) => return Ok(placed.sequence.expect("it has a record")),
                    Err(cause) => self.await_room(cause, seen, &mut room, wait).await?,
                }
            }
        };
        let journaled = fallback.await;
        drop(room);
        (self.resolve_doubt(commit, doubt, journaled, wait).await).map(|()| true)
    }

    /// Waits until an append that failed with `cause` is worth another try. `seen` is the count of
    /// the board's changes from before that append, and `room` lasts from one try to the next.
    pub(super) async fn await_room<'a>(
        &'a self,
        cause: JournalError,
        seen: u64,
        room: &mut Option<WantedRoom<'a>>,
        wait: Wait,
    ) -> Result<()> {
        match cause {
            JournalError::Congested => self.await_durable(self.log.last(), wait).await,
            JournalError::Full => {
                room.get_or_insert_with(|| self.board.want_room());
                self.board.check_interval()?;
                let may_wait = self.options.when_full != WhenFull::Fail;
                if may_wait && !self.runtime.is_over(wait) {
                    self.runtime.listen(&self.board.changed, seen, wait).await;
                }
                self.board.check_writable()?;
                // Room that comes after the deadline must not be taken.
                match may_wait && !self.runtime.is_over(wait) {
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
    async fn journal(
        &self,
        commit: &mut Commit,
        queue: QueueId,
        fallback: Option<(Attempt, Duration)>,
        wait: Wait,
    ) -> Result<Result<Placed<()>, JournalError>> {
        loop {
            match self.try_journal(commit, queue, fallback)? {
                Journaled::Placed(placed) => return Ok(Ok(placed)),
                Journaled::Refused(cause) => return Ok(Err(cause)),
                Journaled::LacksFeature => {
                    let set = |it: &Self| it.log.set_features(|old| old.with(Features::BASES));
                    self.offload((wait.caller, &self.pools.sends), set).await?;
                }
            }
        }
    }

    fn try_journal(
        &self,
        commit: &mut Commit,
        queue: QueueId,
        fallback: Option<(Attempt, Duration)>,
    ) -> Result<Journaled> {
        let mut shards = self.lock_shards(commit);
        self.board.check_writable()?;
        let time = fallback.map_or_else(|| self.runtime.unix_time(), |(_, time)| time);
        // The store may have a fallback already, and nothing was pending under it.
        let undone = fallback.map_or(self.index.undone(), |_| commit.undone);
        commit.check_bases(time, undone)?;

        let (mut bases, mut extras, mut seen) = (Body::default(), Body::default(), HashSet::new());
        let bytes = commit.body.bytes.len() + commit.base_bytes;
        for (key, effect) in commit.effects.iter_mut().filter(|_| commit.base_bytes > 0) {
            if let (true, Effect::Merged(merged)) = (seen.insert(key.clone()), effect) {
                let spare_bytes = self.spare_bytes(bytes + bases.bytes.len());
                shards[&self.index.shard_of(key)].add_base(key, merged, &mut bases, spare_bytes);
            }
        }
        if self.lacks_feature(&bases, commit.effects.iter().map(|(_, effect)| effect)) {
            return Ok(Journaled::LacksFeature);
        }
        for write in self.followed(commit, &shards, queue) {
            extras.after(write.queue, write.sequence);
        }
        (fallback.into_iter()).for_each(|(attempt, _)| extras.attempt(attempt));
        let may_defer = |key: &[u8]| shards[&self.index.shard_of(key)].may_defer(key);
        let is_deferred = commit.durability == Durability::Deferred
            && fallback.is_none()
            && commit
                .unsynced
                .is_none_or(|read| read <= self.log.durable())
            && commit.effects.iter().all(|(key, _)| may_defer(key));

        let kind = Kind::Session;
        let header = Header { kind, queue, time }.encode();
        let operators = &self.options.operators;
        let deletes_row = |(key, effect): &(crate::Key, Effect)| {
            matches!(effect, Effect::Delete) && operators.is_row(key)
        };
        let is_barrier = commit.has_commands || commit.effects.iter().any(deletes_row);
        let last_command = is_barrier.then(|| self.board.last_command.lock());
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
            Err(cause) => return Ok(Journaled::Refused(cause)),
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
        (shards.values_mut().take(1)).for_each(|shard| shard.count_record(place.queue));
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
        Ok(Journaled::Placed(Placed {
            answer: Ok(()),
            awaits: Awaits { durable, turn },
            sequence: Some(place.sequence),
        }))
    }
}
