//! Puts of borrowed bytes, which go into the journal from where they are.
//!
//! With no cache that is their only copy. With one, they mostly overwrite the old value's memory. On
//! pmem several can share a fence, and their waits for DRAM.

use std::time::Duration;

use super::append::show;
use super::engine::Engine;
use crate::index::{Awaits, Locked, Placed};
use crate::limits::MAX_VALUE_BYTES;
use crate::log::Appended;
use crate::record::{Effect, Header, Kind, LoneChange, QueueId};
use crate::{JournalError, Outcome, Result, Shape, Value, Write, WriteRef};

/// A larger value is copied for the cache before its shard is locked.
const MAX_CACHED_BYTES: usize = 2048;
/// The most puts that share a fence. Their shards are locked until all are done.
pub(crate) const MOST_TOGETHER: usize = 32;

/// A put that may go at once.
struct Loan<'a> {
    write: &'a Write,
    parts: &'a [&'a [u8]],
    hash: u64,
    shape: Shape,
    queue: QueueId,
    start: LoneChange,
    /// The copy that the store has asked to see.
    copy: Option<Value>,
}

impl Engine {
    /// Whether a value of this length is better lent than copied first.
    #[inline]
    pub fn lends(&self, len: usize) -> bool {
        self.index.is_off() || (self.is_on_pmem && len <= MAX_CACHED_BYTES)
    }

    /// Gives `None`, and has changed nothing, if the write must go as an owned one: to wait, to be
    /// told of a limit, or because that is quicker.
    #[inline]
    pub fn place_borrowed(&self, write: &WriteRef<'_>) -> Result<Option<Placed<Outcome>>> {
        let Some((write, parts)) = write.as_plain_put() else {
            return Ok(None);
        };
        if !self.lends(len_of(parts)) || self.options.policy.is_synchronous() {
            return Ok(None);
        }
        let (cell, hash) = self.index.locate(&write.key);
        let mut shard = self.index.lock(cell);
        self.guarded(|| {
            self.board.check_writable()?;
            prefetch_buckets(&shard, hash);
            let time = self.runtime.unix_time();
            let Some(loan) = self.lend(&mut shard, (write, parts), hash, time)? else {
                return Ok(None);
            };
            let (start, key) = (loan.start.bytes(), &*write.key);
            let appended = match *parts {
                [value] => self.append(loan.queue, &[start, value, key]),
                _ => self.append(loan.queue, &[&[start], parts, &[key]].concat()),
            };
            match appended {
                Ok(appended) => Ok(Some(loan.show(&mut shard, appended, time))),
                Err(JournalError::Full | JournalError::Congested) => Ok(None),
                Err(cause) => Err(self.log.error(cause)),
            }
        })
    }

    /// Places as many of the first `writes` as can share a fence, and tells `placed` of each. The last
    /// may have been refused.
    pub fn place_together(&self, writes: &[WriteRef<'_>], mut placed: impl FnMut(Placed<Outcome>)) {
        if !self.is_on_pmem || self.options.policy.is_synchronous() {
            return;
        }
        let is_small =
            |(_, parts): &(_, &[&[u8]])| parts.len() == 1 && len_of(parts) <= MAX_CACHED_BYTES;
        let puts = writes
            .iter()
            .map_while(|write| write.as_plain_put().filter(is_small));
        // A record in another queue would have to name an earlier one of its key.
        let queue = writes
            .first()
            .and_then(|first| first.as_plain_put()?.0.queue);
        let puts = puts.take_while(|(write, _)| write.queue == queue);
        let puts: Vec<_> = puts.map(|put| (put, self.index.hash(&put.0.key))).collect();
        if puts.len() < 2 {
            return;
        }
        let started = self.commits.start(&self.runtime);
        let mut shards = self.index.lock_hashed(puts.iter().map(|(_, hash)| *hash));
        // Each write that is left over meets the same failure by itself.
        let _ = self.guarded(|| {
            self.board.check_writable()?;
            (puts.iter()).for_each(|&(_, hash)| prefetch_buckets(shards.of(hash), hash));
            let (time, mut loans) = (self.runtime.unix_time(), Vec::with_capacity(puts.len()));
            let mut refusal = None;
            for &(put, hash) in &puts {
                match self.lend(shards.of(hash), put, hash, time) {
                    Ok(Some(loan)) => loans.push(loan),
                    other => {
                        refusal = other.err();
                        break;
                    }
                }
            }
            let mut left = loans.len();
            let records =
                (loans.iter()).map(|it| (it.queue, [it.start.bytes(), it.parts[0], &it.write.key]));
            for (loan, appended) in loans.iter().zip(self.log.append_together(records)) {
                self.board.note_append(&appended);
                placed(loan.show(shards.of(loan.hash), appended, time));
                left -= 1;
            }
            if let Some(refusal) = refusal.filter(|_| left == 0) {
                placed(Err(refusal).into());
            }
            Ok(())
        });
        drop(shards);
        self.commits.stop(&self.runtime, started);
    }

    #[inline(always)]
    fn lend<'a>(
        &self,
        shard: &mut Locked<'_>,
        (write, parts): (&'a Write, &'a [&'a [u8]]),
        hash: u64,
        time: Duration,
    ) -> Result<Option<Loan<'a>>> {
        let (key, shape) = (&*write.key, write.shape(len_of(parts), time));
        let (kind, queue) = (Kind::Session, self.queue_for(key, write.queue)?);
        let start = LoneChange::new(Header { kind, queue, time }, key, Some(shape));
        let follows_other_queue = || shard.newest(key).is_some_and(|it| it.queue != queue);
        let may_go = shape.len <= MAX_VALUE_BYTES
            && (self.check_size(start.bytes().len() + shape.len + key.len())).is_ok()
            && !shard.parked.contains_key(key)
            && !self.options.operators.is_row(key)
            && !(self.board.has_several_queues() && follows_other_queue());
        let mut copy = None;
        if may_go && !self.remote.admits_unseen(key, shape) {
            if shape.len > MAX_CACHED_BYTES {
                return Ok(None);
            }
            (self.remote).admit(key, Some(copy.insert(Value::joined(parts, shape))))?;
        }
        if !may_go || !shard.leases.admit_write(key, || self.runtime.now()) {
            return Ok(None);
        }
        match shard.cached.is_off() {
            true => shard.pending.prefetch_slot(hash),
            false => {
                (shard.cached).prefetch_entry(hash, shape.len.min(MAX_CACHED_BYTES), &shard.pending)
            }
        }
        Ok(Some(Loan {
            write,
            parts,
            hash,
            shape,
            queue,
            start,
            copy,
        }))
    }
}

impl Loan<'_> {
    #[inline(always)]
    fn show(&self, shard: &mut Locked<'_>, appended: Appended, time: Duration) -> Placed<Outcome> {
        let (key, place) = ((&*self.write.key, self.hash), appended.place);
        if appended.is_durable
            && let Some(version) = shard.publish_in_place(key, (self.parts, self.shape), place)
        {
            shard.count_record(place.queue);
            return Placed {
                answer: Ok(Outcome::Stored(version)),
                awaits: Awaits {
                    durable: None,
                    turn: appended.turn,
                },
                sequence: Some(place.sequence),
            };
        }
        let effect = if shard.cached.is_off() {
            Effect::Lent(shard.cached.new_version())
        } else {
            let mut value =
                (self.copy.clone()).unwrap_or_else(|| Value::joined(self.parts, self.shape));
            shard.cached.stamp(&mut value);
            Effect::Put(value)
        };
        show(shard, self.write, effect, appended, time)
    }
}

#[inline]
fn len_of(parts: &[&[u8]]) -> usize {
    (parts.iter()).fold(0, |len, part| len.saturating_add(part.len()))
}

#[inline]
fn prefetch_buckets(shard: &Locked<'_>, hash: u64) {
    shard.cached.prefetch_bucket(hash);
    if shard.cached.is_off() {
        shard.pending.prefetch_bucket(hash);
    }
}
