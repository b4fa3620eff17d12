//! A write of one key on its caller's thread.

use std::sync::Arc;

use super::{OpenSession, Patience, Placed};
use crate::engine::Engine;
use crate::index::Access;
use crate::runtime::{Moment, Promise};
use crate::{Error, Outcome, Result, Write};

impl Engine {
    #[inline]
    pub fn write(&self, write: &Write) -> Result<Outcome> {
        let started = self.commits.start(&self.runtime);
        write.check(&self.options.operators)?;
        let mut shard = self.lock_key(&write.key);
        let earlier = shard
            .parked
            .get(&write.key)
            .and_then(|parked| parked.back());
        let earlier = earlier.map(|parked| Arc::clone(&parked.promise));
        let placed = if earlier.is_none() {
            self.try_write(&mut shard, write)?
        } else {
            None
        };
        drop(shard);
        let answer = placed
            .unwrap_or_else(|| self.write_behind(earlier, write))
            .wait(self);
        self.commits.stop(&self.runtime, started);
        answer
    }

    fn write_behind(
        &self,
        earlier: Option<Arc<Promise<Placed<Outcome>>>>,
        write: &Write,
    ) -> Placed<Outcome> {
        let deadline = self.deadline();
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
            let placed = session
                .write(write, access)
                .and_then(|outcome| Ok((outcome, session.finish()?)));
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
