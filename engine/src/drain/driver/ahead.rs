//! When a batch is planned: at its turn, or while a slow store works on the last, so that it does not idle.
//!
//! An early plan assumes that the batch in flight commits and that nothing else changes. It is only made for
//! the plainest backlog, and dropped at any doubt.

use super::batches::{Ahead, Drafted};
use super::{Driver, MAIN};
use crate::drain::crew::Depth;
use crate::drain::plan::End;
use crate::drain::search::Search;
use crate::record::QueueSet;

impl Driver {
    /// Launches batches for `crews`, and says whether to plan again at once.
    pub(super) fn plan(&mut self, crews: &[QueueSet]) -> bool {
        let Some(limit) = self.limit() else {
            return false;
        };
        let planned = self.take_planned().map(|drafted| Ok(vec![drafted]));
        match planned.unwrap_or_else(|| self.draft(crews, None, limit, true)) {
            Ok(drafts) => drafts
                .into_iter()
                .for_each(|drafted| self.act_on(drafted, limit)),
            Err(error) => crews
                .iter()
                .for_each(|it| self.back_off(*it, error.clone())),
        }
        true
    }

    fn has_plain_backlog(&self) -> bool {
        let (main, log) = (self.crews.queue(MAIN), &self.parts.log);
        self.crews.queues.len() == 1
            && main.depth == Depth::Deep
            && main.failure.is_none()
            && self.crews.crew(MAIN).search == Search::None
            && self.shelf.letters.is_empty()
            && log.merged().end() <= main.checkpointed()
    }

    pub(super) fn plan_ahead(&mut self) {
        let Ahead::From(from) = &self.ahead else {
            return;
        };
        let drafted =
            (self.has_plain_backlog().then(|| self.limit()).flatten()).and_then(|limit| {
                self.draft(&[self.crews.all()], Some(from), limit, true)
                    .ok()?
                    .pop()
            });
        // One that has reached the end of the log would be longer by its turn.
        self.ahead = match drafted {
            Some(full @ (.., Some(End::Full))) => {
                Ahead::Planned(Box::new(full), self.crews.queue(MAIN).sizer.size())
            }
            _ => Ahead::None,
        };
    }

    /// That plan, if it still holds.
    fn take_planned(&mut self) -> Option<Drafted> {
        let Ahead::Planned(drafted, then) = std::mem::take(&mut self.ahead) else {
            return None;
        };
        let main = self.crews.queue(MAIN);
        let fits = (then / 4 * 3..then.saturating_mul(2)).contains(&main.sizer.size());
        (fits && drafted.0.from == main.checkpointed() && self.has_plain_backlog())
            .then_some(*drafted)
    }
}
