//! Which jobs to start now, and when to look again.

use std::time::Duration;

use super::{Driver, MAIN, Phase};
use crate::Sequence;
use crate::drain::crew::{Crew, Due, State};
use crate::drain::job::Task;
use crate::drain::sweep::Now;
use crate::record::QueueSet;
use crate::runtime::{Moment, NEVER};
use crate::status::Requests;

/// While one queue pins the journal, the pressure on the others never ends, so it waits this long.
const PRESSURE_DELAY: Duration = Duration::from_millis(50);

impl Driver {
    /// Says whether something has changed without a job, so that there may be more to do at once.
    pub(super) fn schedule(&mut self, requests: &Requests, now: Moment) -> bool {
        self.arm_triggers(requests, now);
        let is_claiming = matches!(self.phase, Phase::Claiming(_));
        let is_doubted = self.parts.remote.expected.is_doubted();
        let is_one_crew = is_claiming || is_doubted || self.parts.options.consistency_points;
        if is_one_crew && self.crews.crews.len() > 1 && !self.crews.join(self.crews.all()) {
            return false;
        }
        let mut has_advanced = false;
        for Crew { queues, state, .. } in self.crews.crews.clone() {
            let is_wanted = requests.wants_store && queues.contains(MAIN);
            match state {
                State::Settled(_) if is_doubted => {
                    self.crews.crew_mut(queues).state = State::Unread(now);
                    has_advanced |= self.settle(queues)
                }
                State::Read if requests.is_paused && self.healing.is_some() => {}
                State::Unread(from) if from <= now || is_wanted => {
                    has_advanced |= self.settle(queues)
                }
                State::Read => has_advanced |= self.settle(queues),
                State::Settled(_) if is_wanted => {
                    self.crews.crew_mut(queues).state = State::Settled(now)
                }
                _ => {}
            }
        }
        if is_doubted {
            return has_advanced;
        }
        self.watch_store(now);
        let main = self.crews.crew(MAIN).clone();
        if self.parts.remote.slots.has_doubts() {
            if main.is_ready(now) {
                self.launch(main.queues, Task::FenceSlots);
            }
            return has_advanced;
        }
        let Phase::Draining(retries_from) = self.phase else {
            return has_advanced;
        };
        if requests.wants_drained && main.is_ready(now) {
            self.mark_drained(main.queues);
            return has_advanced;
        }
        if requests.is_paused {
            return has_advanced;
        }
        if let Some(letter) = self.next_retry(now).filter(|_| now >= retries_from) {
            let is_idle = !self.crews.crews.iter().any(Crew::is_busy);
            return has_advanced | (is_idle && self.retry(letter));
        }
        self.sweep(now);
        let due = self.due_crews(requests, now);
        has_advanced | (!due.is_empty() && self.plan(&due))
    }

    /// The letter to send again, once the batches in flight have ended.
    fn next_retry(&mut self, now: Moment) -> Option<Sequence> {
        let (letter, crews) = (self.shelf.letters.next_retry()?, &self.crews);
        let own = crews.crew(self.shelf.letters.get(letter)?.place.queue);
        let is_settled =
            |crew: &Crew| matches!(crew.state, State::Settled(_) | State::Sending { .. });
        let may_go = (own.is_busy() || own.is_ready(now)) && crews.crews.iter().all(is_settled);
        (may_go && !crews.is_stalled(now) && self.parts.log.check_writable().is_ok())
            .then_some(letter)
    }

    fn sweep(&mut self, moment: Moment) {
        let now = Now {
            moment,
            unix_time: self.parts.runtime.earliest_unix_time(),
            last: self.parts.log.last(),
            checkpointed: self.crews.checkpointed(self.crews.all()),
        };
        if self.crews.queue(MAIN).failure.is_none()
            && let Some((before, rows)) =
                self.sweeps.begin(now, || self.shelf.letters.oldest_time())
        {
            self.launch(QueueSet::default(), Task::Sweep { before, rows });
        }
    }

    /// When a batch stops counting as a worker: its call has outlasted the cache's timeout, and is hung.
    fn times_out_at(&self, crew: &Crew) -> Option<Moment> {
        let State::Sending { since, stalls_at } = crew.state else {
            return None;
        };
        Some(stalls_at.max(since + self.parts.options.timeout.min(NEVER)))
    }

    /// The crews to plan for, hindmost first.
    fn due_crews(&self, requests: &Requests, now: Moment) -> Vec<QueueSet> {
        let (crews, horizon) = (&self.crews, self.board.horizon());
        let is_due = |crew: &&Crew| {
            let checkpointed = crews.checkpointed(crew.queues);
            crew.is_ready(now)
                && horizon > checkpointed
                && !crew.queues.overlaps(self.shelf.letters.halted())
                && (requests.urgent > checkpointed || now >= self.open_at)
                && crews.is_due(crew, requests.wanted, now)
        };
        let mut due: Vec<_> = crews
            .crews
            .iter()
            .filter(is_due)
            .map(|crew| crew.queues)
            .collect();
        due.sort_by_key(|queues| (crews.checkpointed(*queues), queues.leader()));
        let working = crews
            .crews
            .iter()
            .filter(|crew| self.times_out_at(crew) > Some(now));
        due.truncate((self.parts.options.max_workers).saturating_sub(working.count()));
        due
    }

    /// When a write that is appended now must be on its way.
    pub(super) fn next_due(&self, now: Moment) -> Due {
        let latencies = self.crews.queues.iter().map(|queue| queue.sizer.latency());
        let delay = self.parts.options.delay();
        Due::At(now + delay - (2 * latencies.max().unwrap_or_default()).min(delay / 2))
    }

    fn arm_triggers(&mut self, requests: &Requests, now: Moment) {
        let (last, is_pressed) = (
            self.parts.log.last(),
            requests.wants_room || self.parts.log.is_pressed(),
        );
        let is_pinned = self.crews.queues.len() > 1 && (self.is_stuck(now) || self.open_at > now);
        let pressed = Due::At(if is_pinned { now + PRESSURE_DELAY } else { now });
        let due = self.next_due(now);
        for crew in self.crews.crews.clone() {
            for queue in self.crews.members(crew.queues) {
                let pending = last.0.saturating_sub(queue.checkpointed().0);
                let is_urgent = is_pressed || pending >= self.parts.options.max_pending_writes;
                queue.due = match pending {
                    0 => Due::Never,
                    _ if is_urgent && !crew.is_busy() => queue.due.min(due).min(pressed),
                    _ if queue.due == Due::Never => due,
                    _ => queue.due,
                };
            }
        }
    }

    /// The append that should wake the driver.
    pub(super) fn wake_at(&self, last: Sequence, is_sealing: bool) -> Sequence {
        let queues = self.crews.queues.iter();
        if !is_sealing || queues.clone().any(|queue| queue.due == Due::Never) {
            return Sequence(last.0 + 1);
        }
        let most = self.parts.options.max_pending_writes;
        let counted = queues.map(|queue| queue.checkpointed().0.saturating_add(most));
        Sequence(counted.filter(|it| *it > last.0).min().unwrap_or(u64::MAX))
    }

    /// The first time after `stepped_at` at which something falls due.
    pub(super) fn next_deadline(&self, stepped_at: Moment, seal_at: Option<Moment>) -> Moment {
        let of_queues = self.crews.queues.iter().map(|queue| match queue.due {
            Due::At(moment) => Some(moment),
            Due::Behind | Due::Never => None,
        });
        let of_crews =
            (self.crews.crews.iter()).flat_map(|crew| [crew.deadline(), self.times_out_at(crew)]);
        let retries_from = if let Phase::Draining(from) = self.phase {
            Some(from)
        } else {
            None
        };
        let others = [
            seal_at,
            self.sweeps.due_at(),
            self.watch.due_at,
            Some(self.open_at),
            retries_from,
        ];
        let deadlines = of_queues.chain(of_crews).chain(others).flatten();
        (deadlines.filter(|deadline| *deadline > stepped_at)).fold(stepped_at + NEVER, Moment::min)
    }
}
