//! A write of one key that can take its place in the journal at once. This is the path of a put.

use std::time::Duration;

use holdback_journal::Appended;

use super::Placed;
use crate::engine::{Engine, Locked};
use crate::index::Place;
use crate::limits::MAX_SESSION_BYTES;
use crate::record::{Body, Effect, Header, Kind, LoneChange, QueueId};
use crate::{Durability, Error, JournalError, Outcome, Result, Value, Write};

/// What a record may grow by after its size is checked: its dependencies, or a dead letter's reason.
const RECORD_SLACK_BYTES: usize = 2048;

impl Engine {
    /// Gives `None`, and has changed nothing, if the write would have to wait.
    #[inline]
    pub(super) fn try_write(
        &self,
        shard: &mut Locked<'_>,
        write: &Write,
    ) -> Result<Option<Placed<Outcome>>> {
        self.board.check_writable()?;
        if self.options.policy.is_synchronous() {
            return Ok(None);
        }
        let hash = shard.cached.hash(&write.key);
        shard.cached.prefetch_bucket(hash);
        let (key, time) = (&write.key, self.runtime.unix_time());
        let known = if write.needs_value() {
            shard.latest(key)
        } else {
            Some((None, None))
        };
        let mut effect = match (known, write.as_merge()) {
            (Some((current, awaits)), _) => {
                match write.decide(current.as_ref(), time, &self.options.operators) {
                    Ok(Ok(effect)) => effect,
                    Ok(Err(outcome)) => {
                        return Ok(Some(Placed {
                            answer: Ok(outcome),
                            awaits,
                        }));
                    }
                    Err(error) => {
                        return Ok(Some(Placed {
                            answer: Err(error),
                            awaits,
                        }));
                    }
                }
            }
            (None, Some(merge)) => match self.takes_blind_merge(shard, key) {
                true => Effect::Merge(merge.clone()),
                false => return Ok(None),
            },
            (None, None) => return Ok(None),
        };
        let value = if let Effect::Put(value) = &effect {
            Some(value)
        } else {
            None
        };
        self.link.admit(key, value)?;
        self.check_size(Body::effect_bytes(key, &effect))?;
        let queue = self.queue_for(key, write.queue)?;
        if !shard.leases.admit_write(key, || self.runtime.now()) {
            return Ok(None);
        }

        shard.cached.prefetch_entry(hash, &shard.pending);
        let (place, is_durable) = match self.append_lone(shard, key, &effect, value, queue, time) {
            Ok(appended) => appended,
            Err(JournalError::Full | JournalError::Congested) => return Ok(None),
            Err(cause) => return Err(self.journal_error(cause)),
        };
        if let Effect::Put(value) = &mut effect {
            shard.cached.stamp(value);
        }
        let answer = Ok(write.outcome(&effect));
        shard.records += 1;
        if is_durable || (write.durability == Durability::Deferred && shard.may_defer(key)) {
            shard.publish(key.clone(), effect, place, time);
            return Ok(Some(answer.into()));
        }
        shard.stage(Some((key.clone(), effect)), place, time);
        Ok(Some(Placed {
            answer,
            awaits: Some(place.sequence),
        }))
    }

    pub(super) fn takes_blind_merge(&self, shard: &mut Locked<'_>, key: &[u8]) -> bool {
        if shard.is_short_of_merge_room() {
            self.board.request(|requests| requests.wants_room = true);
        }
        shard.takes_blind_merge(key)
    }

    #[inline]
    fn append_lone(
        &self,
        shard: &Locked<'_>,
        key: &[u8],
        effect: &Effect,
        value: Option<&Value>,
        queue: QueueId,
        time: Duration,
    ) -> Result<(Place, bool), JournalError> {
        let header = Header {
            kind: Kind::Session,
            queue,
            time,
        };
        let after = if self.board.has_several_queues() {
            shard.newest(key).filter(|newest| newest.queue != queue)
        } else {
            None
        };
        if after.is_none() && !matches!(effect, Effect::Merge(_)) {
            return self.append(
                queue,
                &LoneChange::new(header, key, value).parts(key, value),
            );
        }
        let mut body = Body::default();
        body.effect(key, effect);
        if let Some(after) = after {
            body.after(after.queue, after.sequence);
        }
        self.append(queue, &[&header.encode(), &body.bytes])
    }

    /// Appends a session's record, and says where it is and whether it is durable.
    #[inline]
    pub(super) fn append(
        &self,
        queue: QueueId,
        parts: &[&[u8]],
    ) -> Result<(Place, bool), JournalError> {
        let Appended {
            sequence,
            address,
            is_durable,
            took_segment,
            ..
        } = self.journal.append(parts)?;
        self.board.note_append(sequence, took_segment);
        let len = parts.iter().map(|part| part.len()).sum::<usize>() as u32;
        Ok((
            Place {
                sequence,
                address,
                len,
                queue,
            },
            is_durable,
        ))
    }

    #[inline]
    pub(super) fn check_size(&self, bytes: usize) -> Result<()> {
        let limit = MAX_SESSION_BYTES.min(self.journal.max_record_bytes() - RECORD_SLACK_BYTES);
        if bytes <= limit {
            Ok(())
        } else {
            Err(Error::SessionTooLarge { bytes, limit })
        }
    }
}
