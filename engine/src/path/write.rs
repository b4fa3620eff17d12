//! A write of one key on its caller's thread.

use std::sync::Arc;

use super::engine::Engine;
use super::session::{OpenSession, Patience};
use crate::index::{Access, Placed};
use crate::runtime::{Moment, Promise};
use crate::{Error, Outcome, Result, Write};

impl Engine {
    #[inline]
    pub fn write(&self, write: &Write) -> Result<Outcome> {
        let started = self.commits.start(&self.runtime);
        self.check_write(write)?;
        let mut shard = self.index.lock_key(&write.key);
        let earlier = shard
            .parked
            .get(&write.key)
            .and_then(|parked| parked.back());
        let earlier = earlier.map(|parked| Arc::clone(&parked.promise));
        let placed = if earlier.is_none() {
            self.guarded(|| self.try_write(&mut shard, write))?
        } else {
            None
        };
        drop(shard);
        let answer = placed
            .unwrap_or_else(|| self.write_behind(earlier, write))
            .wait(&self.log);
        self.commits.stop(&self.runtime, started);
        answer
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

    pub(super) fn deadline_of(&self, write: &Write) -> Moment {
        let waited = write.arrived.map(|arrived| arrived.elapsed());
        self.deadline().saturating_sub(waited.unwrap_or_default())
    }

    fn write_behind(
        &self,
        earlier: Option<Arc<Promise<Placed<Outcome>>>>,
        write: &Write,
    ) -> Placed<Outcome> {
        let deadline = self.deadline_of(write);
        if earlier.is_some_and(|earlier| earlier.wait(&self.runtime, deadline).is_none()) {
            return Err(Error::timed_out("earlier writes of the key")).into();
        }
        self.write_patiently(write, deadline)
    }

    /// Runs a write as a session of its own, until it commits without a conflict.
    pub(super) fn write_patiently(&self, write: &Write, deadline: Moment) -> Placed<Outcome> {
        // A shared lease lets other writes of the key pass a slow load. Whoever loses that way, or
        // is about to wait for the store anyway, holds them off.
        let mut access = if self.options.policy.is_synchronous() {
            Access::Exclusive
        } else {
            Access::Shared
        };
        let age = self.token();
        loop {
            let mut session =
                OpenSession::new(self, age, Patience::Until(deadline), crate::runtime::NEVER);
            (session.commit.queue, session.commit.durability) = (write.queue, write.durability);
            let placed = session.write(write, access).and_then(|outcome| {
                match write.arrived.is_some() && self.runtime.now() > deadline {
                    true => Err(Error::timed_out("the key's value")),
                    false => Ok((outcome, session.finish()?)),
                }
            });
            match placed {
                Ok((outcome, awaits)) => {
                    return Placed {
                        answer: Ok(outcome),
                        awaits,
                    };
                }
                Err(Error::Conflict) if self.runtime.now() < deadline => access = Access::Exclusive,
                Err(Error::Conflict) => return Err(Error::timed_out("a lease")).into(),
                Err(error) => return Err(error).into(),
            }
        }
    }
}
