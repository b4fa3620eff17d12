//! Runs a session again after each conflict, with the priority of its first run.

use std::time::Duration;

use super::engine::Engine;
use super::session::{OpenSession, Patience};
use crate::index::{Access, Awaits};
use crate::runtime::Wait;
use crate::{Error, Result};

/// From this run on, a session reads under exclusive leases, which no writer can void.
const EXCLUSIVE_FROM_RUN: u32 = 2;
const FIRST_BACKOFF: Duration = Duration::from_micros(20);
const LONGEST_BACKOFF: Duration = Duration::from_millis(5);

pub(crate) struct Runs<'a> {
    engine: &'a Engine,
    wait: Wait,
    age: u64,
    conflicts: u32,
}

impl<'a> Runs<'a> {
    pub fn new(engine: &'a Engine, wait: Wait) -> Self {
        Self {
            engine,
            wait,
            age: engine.token(),
            conflicts: 0,
        }
    }

    pub fn begin(&self) -> OpenSession {
        let (engine, patience) = (self.engine, Patience::Until(self.wait));
        let expires = engine.runtime.after(engine.options.lease);
        let mut session = OpenSession::new(engine, self.age, patience, expires);
        if self.conflicts >= EXCLUSIVE_FROM_RUN {
            session.read_access = Access::Exclusive;
        }
        session
    }

    /// Commits a run whose body has succeeded, or aborts it. Says whether the body's answer stands.
    pub async fn end(&mut self, session: OpenSession, has_succeeded: bool) -> Result<bool> {
        let ended = if has_succeeded {
            session.commit().await
        } else {
            // Whatever the error, it may stem from reads that no longer fit together, or are not durable.
            let (checked, read) = (session.check(), Awaits::durable(session.commit.unsynced));
            drop(session);
            (read.end(&self.engine.log, self.wait.caller).await).and(checked)
        };
        match ended {
            Err(Error::Conflict) => self.back_off().await.map(|()| false),
            ended => ended.map(|()| true),
        }
    }

    pub(super) async fn back_off(&mut self) -> Result<()> {
        let Engine { runtime, board, .. } = self.engine;
        if runtime.is_over(self.wait) {
            return Err(board.cut_short("a session to run without a conflict"));
        }
        let longest = FIRST_BACKOFF.saturating_mul(1 << self.conflicts.min(16));
        let nanos = runtime.random() % longest.min(LONGEST_BACKOFF).as_nanos() as u64;
        self.conflicts += 1;
        let end = runtime.after(Duration::from_nanos(nanos));
        runtime.sleep(self.wait.caller.until(end)).await;
        Ok(())
    }
}
