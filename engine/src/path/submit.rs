//! Starts writes for callers that do not wait.
//!
//! A submitted write that cannot go at once is *parked*, and a task waits for it. Later writes of that
//! key park behind it, so that they keep their order.

use std::pin::pin;
use std::sync::Arc;

use super::engine::Engine;
use super::queued::Started;
use super::runs::Runs;
use super::session::OpenSession;
use super::write::last_parked;
use crate::index::{Access, Locked, Parked, Placed};
use crate::runtime::{Caller, Promise, Task, Wait, yield_now};
use crate::{Error, Key, Outcome, Result, Write};

/// After so many parked writes of one key, other keys get a turn.
const WRITES_IN_A_TURN: usize = 32;

fn parked_bytes(write: &Write) -> usize {
    2 * size_of::<Parked>() + write.key.len() + write.bytes()
}

impl Engine {
    /// Starts a write, and never waits.
    #[inline]
    pub fn submit(&self, write: &Write) -> Result<Started<Outcome>> {
        self.check_write(write)?;
        let normalized = write.for_row(&self.options.operators)?;
        let write = normalized.as_deref().unwrap_or(write);
        let mut shard = self.index.lock_key(&write.key);
        if !shard.parked.contains_key(&write.key)
            && let Some(placed) = self.guarded(|| self.try_write(&mut shard, write))?
        {
            drop(shard);
            return match placed.answer {
                Ok(_) => Ok(placed.into()),
                Err(_) => self.start_write(0, true, async { placed }),
            };
        }
        self.park(shard, write.clone())
    }

    fn park(&self, mut shard: Locked<'_>, write: Write) -> Result<Started<Outcome>> {
        let claim = (self.queued).begin(parked_bytes(&write), write.is_always_queued)?;
        let (key, promise) = (write.key.clone(), Arc::new(Promise::new()));
        let parked = shard.parked.entry(key.clone()).or_default();
        parked.push_back(Parked {
            deadline: self.deadline_of(&write),
            write,
            number: claim.number,
            promise: Arc::clone(&promise),
        });
        let is_first = parked.len() == 1;
        drop(shard);
        if is_first {
            let engine = self.shared();
            Task::spawn(
                &self.pools.writes,
                async move { engine.unpark_all(&key).await },
            );
        }
        Ok(Started::promised(promise, Some(claim)))
    }

    async fn unpark_all(&self, key: &Key) {
        loop {
            for _ in 0..WRITES_IN_A_TURN {
                let front = (self.index.lock_key(key).parked[key].front()).cloned();
                let parked = front.expect("only this task takes the key's writes");
                let placed = self.guard(pin!(self.unpark(&parked))).await;
                if !self.end_parked(&parked, placed.unwrap_or_else(|error| Err(error).into())) {
                    return;
                }
            }
            if self.board.check_writable().is_ok() {
                yield_now().await;
            }
        }
    }

    async fn unpark(&self, parked: &Parked) -> Result<Placed<Outcome>> {
        let (write, is_late) = (&parked.write, self.runtime.now() > parked.deadline);
        if is_late && write.arrived.is_some() {
            return Err(self.board.timed_out("earlier writes"));
        }
        let tried = self.try_write(&mut self.index.lock_key(&write.key), write)?;
        match tried {
            Some(placed) => Ok(placed),
            None if is_late => Err(Error::timed_out("earlier writes")),
            None => Ok((self.write_patiently(write, Caller::Task.until(parked.deadline))).await),
        }
    }

    /// Says whether more writes of the key are parked.
    fn end_parked(&self, parked: &Parked, placed: Placed<Outcome>) -> bool {
        let key = &parked.write.key;
        let mut shard = self.index.lock_key(key);
        let later = shard.parked.get_mut(key);
        let has_more = later.is_some_and(|it| it.pop_front().is_some() && !it.is_empty());
        if !has_more {
            shard.parked.remove(key);
        }
        drop(shard);
        let failure = placed.answer.as_ref().err().cloned();
        parked.promise.keep(placed);
        (self.queued).end(parked.number, failure);
        has_more
    }

    /// Starts a session of `writes`, which is aborted at the first that writes nothing.
    pub fn submit_session(&self, writes: Vec<Write>) -> Result<Started<Vec<Outcome>>> {
        writes.iter().try_for_each(|it| self.check_write(it))?;
        let (engine, bytes) = (self.shared(), writes.iter().map(parked_bytes).sum());
        self.start_write(bytes, false, async move {
            let placed = engine.write_all(&writes, engine.wait(Caller::Task)).await;
            placed.unwrap_or_else(|error| Err(error).into())
        })
    }

    async fn write_all(&self, writes: &[Write], wait: Wait) -> Result<Placed<Vec<Outcome>>> {
        let parked = |write: &Write| last_parked(&self.index.lock_key(&write.key), &write.key);
        for earlier in writes.iter().map(parked).collect::<Vec<_>>() {
            self.await_earlier(earlier, wait).await?;
        }
        let mut runs = Runs::new(self, wait);
        loop {
            let (mut session, mut outcomes) = (runs.begin(), Vec::new());
            let written = write_each(&mut session, writes, &mut outcomes).await;
            let placed = match written {
                Ok(true) => session.finish().await,
                ended => Placed::after(
                    session.commit.unsynced,
                    session.check().and(ended.map(drop)),
                ),
            };
            drop(session);
            match placed.answer {
                Err(Error::Conflict) => runs.back_off().await?,
                _ => return Ok(placed.map(|()| outcomes)),
            }
        }
    }
}

/// Says whether each has written. The first one's queue and durability are the session's.
async fn write_each(
    session: &mut OpenSession,
    writes: &[Write],
    outcomes: &mut Vec<Outcome>,
) -> Result<bool> {
    if let Some(first) = writes.first() {
        (session.commit.queue, session.commit.durability) = (first.queue, first.durability);
    }
    for write in writes {
        let outcome = session.write(write, Access::Exclusive).await?;
        if !outcomes.push_mut(outcome).is_written() {
            return Ok(false);
        }
    }
    Ok(true)
}
