//! A write of one key that can take its place in the journal at once. This is the path of a put.

use std::time::Duration;

use super::engine::Engine;
use crate::index::{Awaits, Locked, Placed};
use crate::limits::MAX_SESSION_BYTES;
use crate::log::Appended;
use crate::record::{Body, Effect, Features, Header, Kind, LoneChange, QueueId};
use crate::{Durability, Error, JournalError, Merge, Outcome, Result, Value, Write};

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
            (Some((current, durable)), _) => {
                match write.decide(current.as_ref(), time, &self.options.operators) {
                    Ok(Ok(effect)) => effect,
                    refused => {
                        let answer =
                            refused.map(|outcome| outcome.expect_err("an effect is taken above"));
                        return Ok(Some(Placed::after(durable, answer)));
                    }
                }
            }
            (None, Some(merge)) if self.takes_blind_merge(shard, key, merge) => {
                Effect::Merge(merge.clone())
            }
            (None, _) => return Ok(None),
        };
        // A session tells compaction of it.
        if matches!(effect, Effect::Delete) && self.options.operators.is_row(key) {
            return Ok(None);
        }
        self.settle_effect(shard, key, &mut effect)?;
        self.check_size(Body::effect_bytes(key, &effect))?;
        let queue = self.queue_for(key, write.queue)?;
        if !shard.leases.admit_write(key, || self.runtime.now()) {
            return Ok(None);
        }

        // A staged write's entry is fetched together with others, when they are published.
        if self.is_on_pmem || write.durability == Durability::Deferred {
            shard.cached.prefetch_entry(hash, 0, &shard.pending);
        }
        let appended = match self.append_lone(shard, write, &mut effect, queue, time) {
            Ok(Some(appended)) => appended,
            Ok(None) | Err(JournalError::Full | JournalError::Congested) => return Ok(None),
            Err(cause) => return Err(self.log.error(cause)),
        };
        if let Some(value) = effect.value_mut() {
            shard.cached.stamp(value);
        }
        Ok(Some(show(shard, write, effect, appended, time)))
    }

    /// Whether a merge may be journaled without its key's value. The store is asked about the value
    /// that it would make of nothing. If it minds that, only the real one can tell.
    pub(super) fn takes_blind_merge(
        &self,
        shard: &mut Locked<'_>,
        key: &[u8],
        merge: &Merge,
    ) -> bool {
        self.relieve_merges(shard);
        let operators = &self.options.operators;
        shard.takes_blind_merge(key)
            && (operators.is_row(key)
                || (operators.apply(key, merge, None, Duration::ZERO))
                    .map_or(true, |first| self.remote.admit(key, Some(&first)).is_ok()))
    }

    fn relieve_merges(&self, shard: &mut Locked<'_>) {
        if shard.is_short_of_merge_room() {
            self.board.request(|requests| requests.wants_room = true);
        }
    }

    /// Asks the store about an effect, and decides whether a merge of a known value stays one.
    #[inline]
    pub(super) fn settle_effect(
        &self,
        shard: &mut Locked<'_>,
        key: &[u8],
        effect: &mut Effect,
    ) -> Result<()> {
        if let Effect::Merged(merged) = &*effect {
            let fits = self.check_size(Body::effect_bytes(key, effect));
            if fits.is_err() && self.options.operators.is_delta(key) {
                return fits;
            }
            if shard.takes_put_for(key, merged) || fits.is_err() {
                *effect = Effect::Put(merged.after.clone());
            } else if !shard.has_room_for_merges() {
                self.relieve_merges(shard);
            }
        }
        match effect {
            Effect::Merge(_) | Effect::Mapping(_) => Ok(()),
            _ => self.remote.admit(key, effect.value()),
        }
    }

    /// Whether the journal lacks the feature bit for a record with these bases and effects.
    pub(super) fn lacks_feature<'a>(
        &self,
        bases: &Body,
        mut effects: impl Iterator<Item = &'a Effect>,
    ) -> bool {
        let is_edit = |effect: &Effect| matches!(effect, Effect::Merged(it) if it.merge.is_edit());
        !self.log.features().contains(Features::BASES)
            && (!bases.bytes.is_empty() || effects.any(is_edit))
    }

    /// Gives `None` if a feature bit must be set first.
    #[inline]
    fn append_lone(
        &self,
        shard: &mut Locked<'_>,
        write: &Write,
        effect: &mut Effect,
        queue: QueueId,
        time: Duration,
    ) -> Result<Option<Appended>, JournalError> {
        let (key, kind) = (&write.key, Kind::Session);
        let header = Header { kind, queue, time };
        let is_whole = matches!(effect, Effect::Put(_) | Effect::Delete);
        // A merge is applied anew if what lies under it is discarded, so only a whole write has read.
        let has_read = is_whole && write.needs_value();
        let after = match has_read || self.board.has_several_queues() {
            true => shard.newest(key).filter(|it| has_read || it.queue != queue),
            false => None,
        };
        if after.is_none() && is_whole {
            let value = effect.value();
            let start = LoneChange::new(header, key, value.map(Value::shape));
            let parts = [start.bytes(), value.map_or(&[], |value| value), key];
            return self.append(queue, &parts).map(Some);
        }
        let mut body = Body::default();
        let spare_bytes = self.spare_bytes(Body::effect_bytes(key, effect));
        if let Effect::Merged(merged) = effect {
            shard.add_base(key, merged, &mut body, spare_bytes);
        }
        if self.lacks_feature(&body, [&*effect].into_iter()) {
            return Ok(None);
        }
        body.effect(key, effect);
        if let Some(after) = after {
            body.after(after.queue, after.sequence);
        }
        let appended = self.append(queue, &[&header.encode(), &body.bytes])?;
        if let Effect::Merged(merged) = effect {
            shard.note_base(key, merged);
        }
        Ok(Some(appended))
    }

    #[inline]
    pub(super) fn append(&self, queue: QueueId, parts: &[&[u8]]) -> Result<Appended, JournalError> {
        let appended = self.log.append(queue, parts)?;
        self.board.note_append(&appended);
        Ok(appended)
    }

    /// How much a record of this size may still grow.
    #[inline]
    pub(super) fn spare_bytes(&self, bytes: usize) -> usize {
        let limit = MAX_SESSION_BYTES.min(self.log.max_record_bytes() - RECORD_SLACK_BYTES);
        limit.saturating_sub(bytes)
    }

    #[inline]
    pub(super) fn check_size(&self, bytes: usize) -> Result<()> {
        let limit = self.spare_bytes(0);
        if bytes <= limit {
            Ok(())
        } else {
            Err(Error::SessionTooLarge { bytes, limit })
        }
    }
}

/// Publishes a write that has its place, or stages it.
#[inline(always)]
pub(super) fn show(
    shard: &mut Locked<'_>,
    write: &Write,
    effect: Effect,
    appended: Appended,
    time: Duration,
) -> Placed<Outcome> {
    let (key, answer) = (&write.key, Ok(write.outcome(&effect)));
    let (place, is_durable, turn) = (appended.place, appended.is_durable, appended.turn);
    shard.count_record(place.queue);
    let is_shown = is_durable || (write.durability == Durability::Deferred && shard.may_defer(key));
    match is_shown {
        true => shard.publish(key.clone(), effect, place, time),
        false => shard.stage(Some((key.clone(), effect)), place, time),
    }
    let durable = (!is_shown).then_some(place.sequence);
    Placed {
        answer,
        awaits: Awaits { durable, turn },
        sequence: Some(place.sequence),
    }
}
