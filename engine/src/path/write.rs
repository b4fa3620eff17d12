//! A write of one key on its caller's thread, and what any write does once it must wait.

use std::sync::Arc;

use super::engine::Engine;
use super::session::{OpenSession, Patience};
use crate::index::{Access, Locked, Placed};
use crate::runtime::{Caller, Moment, NEVER, Promise, Wait, block};
use crate::{Error, Outcome, Result, Write};

/// The answer of a write that has been submitted and is still parked.
pub(super) type Earlier = Arc<Promise<Placed<Outcome>>>;

pub(super) fn last_parked(shard: &Locked<'_>, key: &[u8]) -> Option<Earlier> {
    Some(Arc::clone(&shard.parked.get(key)?.back()?.promise))
}

impl Engine {
    /// Gives the write its place. The caller waits for the rest.
    #[inline]
    pub fn place(&self, write: &Write) -> Result<Placed<Outcome>> {
        self.check_write(write)?;
        let normalized = write.for_row(&self.options.operators)?;
        let write = normalized.as_deref().unwrap_or(write);
        let mut shard = self.index.lock_key(&write.key);
        let earlier = last_parked(&shard, &write.key);
        if earlier.is_none()
            && let Some(placed) = self.guarded(|| self.try_write(&mut shard, write))?
        {
            return Ok(placed);
        }
        drop(shard);
        self.write_behind(earlier, write)
    }

    /// Refuses a write that is malformed, or whose time has run out before it came here.
    #[inline]
    pub(super) fn check_write(&self, write: &Write) -> Result<()> {
        write.check(&self.options.operators)?;
        match write
            .arrived
            .is_some_and(|it| it.elapsed() > self.options.timeout)
        {
            true => Err(self.board.timed_out("earlier writes")),
            false => Ok(()),
        }
    }

    /// Starts to time a write, which may have waited behind others of its client already.
    #[inline]
    pub fn start_timing(&self, write: &Write) -> Option<Moment> {
        let started = self.commits.start(&self.runtime)?;
        Some(
            write
                .arrived
                .map_or(started, |it| started.saturating_sub(it.elapsed())),
        )
    }

    pub(super) fn deadline_of(&self, write: &Write) -> Moment {
        let waited = write.arrived.map(|arrived| arrived.elapsed());
        self.deadline().saturating_sub(waited.unwrap_or_default())
    }

    #[inline(never)]
    fn write_behind(&self, earlier: Option<Earlier>, write: &Write) -> Result<Placed<Outcome>> {
        let wait = Caller::Thread.until(self.deadline_of(write));
        block(self.await_earlier(earlier, wait))?;
        Ok(block(self.write_patiently(write, wait)))
    }

    pub(super) async fn await_earlier(&self, earlier: Option<Earlier>, wait: Wait) -> Result<()> {
        let Some(earlier) = earlier else {
            return Ok(());
        };
        let ended = earlier.answer_within(&self.runtime, wait).await;
        (ended.map(drop)).ok_or_else(|| self.board.cut_short("earlier writes of the key"))
    }

    pub(super) async fn write_patiently(&self, write: &Write, wait: Wait) -> Placed<Outcome> {
        let placed = self.write_as_session(write, wait).await;
        let is_unread = matches!(placed.answer, Err(Error::Store(_) | Error::TimedOut { .. }));
        match is_unread.then(|| write.unseen()).flatten() {
            Some(unseen) => {
                let deleted = Box::pin(self.write_as_session(&unseen, self.wait(wait.caller)));
                deleted.await.map(|_| Outcome::DeletedUnseen)
            }
            None => placed,
        }
    }

    /// Runs a write as a session of its own, until it commits without a conflict.
    async fn write_as_session(&self, write: &Write, wait: Wait) -> Placed<Outcome> {
        // A shared lease lets other writes of the key pass a slow load. Whoever loses that way, or
        // is about to wait for the store anyway, holds them off.
        let mut access = if self.options.policy.is_synchronous() {
            Access::Exclusive
        } else {
            Access::Shared
        };
        let age = self.token();
        loop {
            let mut session = OpenSession::new(self, age, Patience::Until(wait), NEVER);
            (session.commit.queue, session.commit.durability) = (write.queue, write.durability);
            let placed = match session.write(write, access).await {
                Ok(_) if write.arrived.is_some() && self.runtime.now() > wait.deadline => {
                    Err(Error::timed_out("the key's value")).into()
                }
                Ok(outcome) => session.finish().await.map(|()| outcome),
                Err(error) => Placed::after(session.commit.unsynced, Err(error)),
            };
            match placed.answer {
                Err(Error::Conflict) if !self.runtime.is_over(wait) => access = Access::Exclusive,
                Err(Error::Conflict) => return Err(self.board.cut_short("a lease")).into(),
                _ => return placed,
            }
        }
    }
}
