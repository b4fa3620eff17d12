//! A write that goes straight to the store, and what becomes of it if the store does not answer.
//!
//! Such a write moves one *slot* row in its transaction. If its outcome is unknown, its fallback
//! record names that attempt, and nothing is loaded or sent until the slot has been fenced. The
//! slot then tells whether the record is still needed.

use std::time::Duration;

use super::commit::Commit;
use crate::checkpoint::lone_chunks;
use crate::engine::Engine;
use crate::index::{Dependency, Holder, Phase};
use crate::record::{Attempt, Effect, Header, Kind, QueueId, Record};
use crate::remote::Slot;
use crate::runtime::Moment;
use crate::store::{Batch, StoreErrorKind};
use crate::{Error, Result, Sequence, StoreError, StoreMode};

/// How long a call waits for its key's pending writes before it turns to the journal.
pub(super) const RECOVERY_PATIENCE: Duration = Duration::from_millis(100);
const NORMAL_PATIENCE: Duration = Duration::from_secs(5);

pub(super) enum Sent<'a> {
    Committed,
    /// The store does not have the write, and never will.
    Not,
    InDoubt(Doubt<'a>),
}

pub(super) struct Doubt<'a> {
    slot: Slot<'a>,
    cause: StoreError,
}

impl Doubt<'_> {
    pub fn attempt(&self) -> Option<Attempt> {
        Some(self.slot.attempt)
    }
}

impl Engine {
    pub(super) fn write_through(
        &self,
        commit: &mut Commit,
        holder: &Holder,
        deadline: Moment,
    ) -> Result<Sent<'_>> {
        // A record that failed may yet turn up in recovery, and would then overwrite this write.
        self.journal
            .check_writable()
            .map_err(|cause| self.journal_error(cause))?;
        if !self.clear_way_to_store(commit, deadline) {
            return Ok(Sent::Not);
        }
        let Some(mut slot) = self.take_slot(deadline) else {
            return Ok(Sent::Not);
        };
        self.board.check_writable()?;
        let had_backlog = self.board.checkpointed() < self.journal.last();
        let time = self.runtime.unix_time();
        let record = Record {
            header: Header {
                kind: Kind::Session,
                queue: QueueId::DEFAULT,
                time,
            },
            body: &commit.body.bytes,
        };
        let chunks = lone_chunks(&record)?;

        holder.enter(Phase::Sending, Moment::ZERO);
        let moves = slot.moves();
        let sent = if chunks.is_empty() {
            None
        } else {
            Some(
                self.link
                    .apply(&mut Batch::new(&moves, &chunks).ordered(true)),
            )
        };
        let cause = match sent {
            Some(Err(cause)) => cause,
            sent => {
                sent.into_iter().for_each(|_| slot.committed());
                let mut shards = self.lock_shards(commit);
                for (key, effect) in commit.effects.drain(..) {
                    shards
                        .entry(self.shards.index(&key))
                        .and_modify(|shard| shard.show(key, effect, time));
                }
                self.board.note_written_through();
                return Ok(Sent::Committed);
            }
        };
        let kind = cause.kind();
        if kind == StoreErrorKind::Rejected && self.link.keeps_marks {
            // What it needs, such as a parent row, may still be in the journal.
            return if had_backlog {
                Ok(Sent::Not)
            } else {
                Err(Error::Refused(cause))
            };
        }
        if kind == StoreErrorKind::Rejected {
            self.invalidate_keys(commit);
            return Err(Error::Refused(cause));
        }
        let is_in_doubt = !self.link.keeps_marks
            || matches!(kind, StoreErrorKind::Ambiguous | StoreErrorKind::Fenced);
        if is_in_doubt {
            slot.doubt();
        }
        self.board.note_failure(&cause);
        Ok(if is_in_doubt {
            Sent::InDoubt(Doubt { slot, cause })
        } else {
            Sent::Not
        })
    }

    /// Whether everything that must reach the store before `commit` has, or does in a short while.
    fn clear_way_to_store(&self, commit: &Commit, deadline: Moment) -> bool {
        let patience = match self.board.mode() {
            StoreMode::Failed => return false,
            _ if !self.options.policy.is_synchronous() => Duration::ZERO,
            StoreMode::Recovery if self.options.recovery.on_writes() => RECOVERY_PATIENCE,
            StoreMode::Recovery => return false,
            StoreMode::Normal => NORMAL_PATIENCE,
        };
        let mut earlier = commit.after.clone();
        for (key, effect) in &commit.effects {
            let shard = self.lock_key(key);
            if matches!(effect, Effect::Merge(_)) || shard.pending.letter(key).is_some() {
                return false;
            }
            earlier.extend(shard.newest(key).map(|place| place.dependency()));
        }
        // A command may touch anything.
        let barrier = if commit.has_commands {
            self.journal.last()
        } else {
            *self.board.last_command.lock()
        };
        if barrier > self.board.checkpointed() {
            earlier.extend(self.board.queues().iter().map(|queue| Dependency {
                queue,
                sequence: barrier,
            }));
        }
        let deadline = deadline.min(self.runtime.after(patience));
        let has_no_letter =
            |(key, _): &(crate::Key, Effect)| self.lock_key(key).pending.letter(key).is_none();
        earlier
            .iter()
            .all(|write| self.hurry_while_healthy(*write, deadline).is_ok())
            && (earlier.is_empty() || commit.effects.iter().all(has_no_letter))
    }

    /// Ends a write that the store did not confirm, once the journal has taken it or not.
    pub(super) fn resolve_doubt(
        &self,
        commit: &Commit,
        Doubt { mut slot, cause }: Doubt<'_>,
        journaled: Result<(Sequence, Option<Sequence>)>,
    ) -> Result<Option<Sequence>> {
        // The store may have the write, so its keys stay closed to loads until it is published.
        let published = journaled.and_then(|(sequence, _)| {
            slot.hold_until(sequence);
            self.wait_durable(sequence)
        });
        published.map(|()| None).map_err(|_| {
            self.invalidate_keys(commit);
            Error::InDoubt(cause)
        })
    }

    fn invalidate_keys(&self, commit: &Commit) {
        let mut shards = self.lock_shards(commit);
        for (key, _) in &commit.effects {
            shards
                .entry(self.shards.index(key))
                .and_modify(|shard| shard.invalidate(key));
        }
    }
}
