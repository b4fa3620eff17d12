//! Each queue's progress, and the state of each *crew*: a set of queues that commit together.
//!
//! A queue is a crew of its own, unless it cannot go on without another. A crew's batch is planned only
//! while it is *settled*: its marks are known, and no earlier call can still move them. After any
//! failure they are read and fenced first.

use std::time::Duration;

use super::plan::Limits;
use super::search::Search;
use crate::log::{Position, Sizer};
use crate::options::Options;
use crate::record::{Dependency, QueueId, QueueSet};
use crate::runtime::Moment;
use crate::{Error, Sequence};

const FIRST_BATCH_ROWS: usize = 256;
/// A store that takes longer than this over a batch is what holds its queue back.
const SLOW: Duration = Duration::from_millis(40);

/// When a queue's next batch should start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Due {
    /// Its last batch left writes that were due.
    Behind,
    At(Moment),
    Never,
}

/// What the store's answers say about batches that go [deep](super::overwrites).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Depth {
    /// The store is about as fast as memory, and gains nothing from large batches.
    Quick,
    Shallow,
    Deep,
    /// It has rejected a deep batch, and nothing in it is known to be to blame but the order of its rows.
    Never,
}

#[derive(Debug)]
pub(super) struct Queue {
    /// The store has its writes up to here, but for dead letters, and the journal has noted that.
    pub position: Position,
    /// The store may have those up to here.
    pub sent: Sequence,
    /// It has no write up to here, if it was added in this opening.
    pub born: Sequence,
    /// How many bytes the journal had released when a batch last moved its mark.
    pub marked_at: u64,
    pub due: Due,
    /// Why it is not draining.
    pub failure: Option<Error>,
    pub backoff: Duration,
    /// Whether it has had to wait for another queue since it last caught up.
    pub has_awaited: bool,
    pub sizer: Sizer,
    pub depth: Depth,
}

impl Queue {
    pub fn new(position: Position, due: Due, options: &Options) -> Self {
        Self {
            sent: position.sequence,
            born: Sequence(0),
            marked_at: 0,
            position,
            due,
            failure: None,
            backoff: Duration::ZERO,
            has_awaited: false,
            sizer: Sizer::new(1, FIRST_BATCH_ROWS, options),
            depth: Depth::Shallow,
        }
    }

    pub fn checkpointed(&self) -> Sequence {
        self.position.sequence
    }

    /// Learns from a full batch that has committed.
    pub fn note_speed(&mut self, took: Duration, preparing: Duration) {
        self.depth = match self.depth {
            Depth::Never => Depth::Never,
            _ if took < 5 * preparing => Depth::Quick,
            _ if took > SLOW + preparing => Depth::Deep,
            _ => Depth::Shallow,
        };
    }

    /// The limits of the next batch of the crew that it leads. A deep one may span `span_bytes`, or more if that gains.
    pub fn limits(
        &self,
        options: &Options,
        search: Search,
        window_bytes: usize,
        span_bytes: u64,
    ) -> Limits {
        let tenth_of_rate = options.max_rate.map(|rate| (rate / 10).max(1) as usize);
        let is_deep =
            self.depth == Depth::Deep && search == Search::None && tenth_of_rate.is_none();
        Limits {
            rows: self.sizer.size(),
            deepest_rows: if is_deep { self.sizer.deepest() } else { 0 },
            changes: options.max_batch.min(tenth_of_rate.unwrap_or(usize::MAX)),
            records: search.most_records(),
            through: match search {
                Search::Passing(letter) => letter,
                _ => Sequence(u64::MAX),
            },
            window_bytes,
            span_bytes: is_deep.then_some(span_bytes),
            counts_rows: self.depth != Depth::Quick,
            makes_letters: true,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// Its marks must be read, from this time on.
    Unread(Moment),
    /// They have been, but a late call could still move them.
    Read,
    /// A batch may start from this time on.
    Settled(Moment),
    /// A job reads or moves its marks, and counts as hung from this time on.
    Settling(Moment),
    /// A worker has its batch, or one of its letters.
    Sending { since: Moment, stalls_at: Moment },
}

/// What keeps a settled crew from its next record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Obstacle {
    /// Past this sequence, it needs another queue's write to be in the store.
    Awaits(Sequence, Dependency),
    /// It must commit together with a queue that is busy.
    Joins(QueueId),
}

#[derive(Clone, Debug)]
pub(super) struct Crew {
    pub queues: QueueSet,
    pub state: State,
    pub search: Search,
    pub obstacle: Option<Obstacle>,
}

impl Crew {
    fn new(queues: QueueSet, state: State) -> Self {
        Self {
            queues,
            state,
            search: Search::None,
            obstacle: None,
        }
    }

    /// When its job counts as hung, if it has one.
    pub fn stalls_at(&self) -> Option<Moment> {
        match self.state {
            State::Settling(stalls_at) | State::Sending { stalls_at, .. } => Some(stalls_at),
            _ => None,
        }
    }

    pub fn is_busy(&self) -> bool {
        self.stalls_at().is_some()
    }

    pub fn is_ready(&self, now: Moment) -> bool {
        matches!(self.state, State::Settled(from) if from <= now)
    }

    /// When its state next changes by itself.
    pub fn deadline(&self) -> Option<Moment> {
        match self.state {
            State::Unread(from) | State::Settled(from) => Some(from),
            _ => self.stalls_at(),
        }
    }
}

/// Every queue, each in exactly one crew.
#[derive(Debug, Default)]
pub(super) struct Crews {
    pub queues: Vec<Queue>,
    pub crews: Vec<Crew>,
}

impl Crews {
    pub fn add(&mut self, queue: Queue) {
        let id = QueueId(self.queues.len() as u8);
        self.queues.push(queue);
        (self.crews).push(Crew::new(QueueSet::of(id), State::Unread(Moment::ZERO)));
    }

    pub fn all(&self) -> QueueSet {
        QueueSet::first(self.queues.len())
    }

    pub fn queue(&self, queue: QueueId) -> &Queue {
        &self.queues[queue.index()]
    }

    /// The queue that keeps what belongs to all of `queues`.
    pub fn leader(&mut self, queues: QueueSet) -> &mut Queue {
        &mut self.queues[queues.leader().index()]
    }

    pub fn members(&mut self, queues: QueueSet) -> impl Iterator<Item = &mut Queue> {
        let numbered = (0..).map(QueueId).zip(&mut self.queues);
        numbered.filter_map(move |(id, queue)| queues.contains(id).then_some(queue))
    }

    /// The one of `queues` that has come least far.
    pub fn hindmost(&self, queues: QueueSet) -> QueueId {
        let hindmost = queues
            .iter()
            .min_by_key(|queue| self.queue(*queue).checkpointed());
        hindmost.expect("a crew has a queue")
    }

    pub fn checkpointed(&self, queues: QueueSet) -> Sequence {
        self.queue(self.hindmost(queues)).checkpointed()
    }

    pub fn crew(&self, queue: QueueId) -> &Crew {
        let crew = self.crews.iter().find(|crew| crew.queues.contains(queue));
        crew.expect("each queue is in a crew")
    }

    pub fn crew_mut(&mut self, queues: QueueSet) -> &mut Crew {
        let crew = self.crews.iter_mut().find(|crew| crew.queues == queues);
        crew.expect("a crew stays as it is while it is at work")
    }

    pub fn is_stalled(&self, now: Moment) -> bool {
        (self.crews.iter()).any(|crew| crew.stalls_at().is_some_and(|at| at <= now))
    }

    /// A queue that waits for another makes no calls, so its own failure may be long past.
    pub fn failure(&self) -> Option<&Error> {
        let waits =
            |id| (self.crews.iter()).any(|it| it.obstacle.is_some() && it.queues.contains(id));
        let failures = (0..)
            .zip(&self.queues)
            .filter_map(|(id, queue)| Some((QueueId(id), queue.failure.as_ref()?)));
        failures
            .min_by_key(|(id, _)| waits(*id))
            .map(|(_, failure)| failure)
    }

    /// Makes one crew of all that have one of `queues`, unless one is busy, and says whether it did.
    pub fn join(&mut self, queues: QueueSet) -> bool {
        let joins = |crew: &Crew| crew.queues.overlaps(queues);
        if self.crews.iter().any(|crew| joins(crew) && crew.is_busy()) {
            return false;
        }
        let joint = self
            .crews
            .extract_if(.., |crew| joins(crew))
            .reduce(|one, other| {
                let from = one.deadline().max(other.deadline()).unwrap_or_default();
                let state = match (one.state, other.state) {
                    (State::Settled(_), State::Settled(_)) => State::Settled(from),
                    _ => State::Unread(from),
                };
                Crew::new(one.queues.union(other.queues), state)
            });
        self.crews.extend(joint);
        true
    }

    /// Makes each queue of a settled crew its own again.
    pub fn dissolve(&mut self, queues: QueueSet) {
        let state = self.crew_mut(queues).state;
        assert!(
            matches!(state, State::Settled(_)),
            "a batch in doubt ties its queues"
        );
        if queues != QueueSet::of(queues.leader()) {
            self.crews.retain(|crew| crew.queues != queues);
            (self.crews).extend(
                queues
                    .iter()
                    .map(|queue| Crew::new(QueueSet::of(queue), state)),
            );
        }
    }

    /// Whether a crew that is settled has a batch to send, if its queues are not halted. A caller has
    /// asked for the writes up to `wanted`.
    pub fn is_due(&self, crew: &Crew, wanted: Sequence, now: Moment) -> bool {
        let checkpointed = self.checkpointed(crew.queues);
        let is_unmet = |write: Dependency| self.queue(write.queue).checkpointed() < write.sequence;
        let is_blocked = match crew.obstacle {
            Some(Obstacle::Awaits(from, write)) => from <= checkpointed && is_unmet(write),
            Some(Obstacle::Joins(other)) => self.crew(other).is_busy(),
            None => false,
        };
        let is_awaited = self.crews.iter().any(|other| match other.obstacle {
            Some(Obstacle::Awaits(_, write)) => {
                crew.queues.contains(write.queue) && is_unmet(write)
            }
            _ => false,
        });
        let is_triggered = |queue| self.queue(queue).due <= Due::At(now);
        !is_blocked && (wanted > checkpointed || is_awaited || crew.queues.iter().any(is_triggered))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn crews(states: [State; 3]) -> Crews {
        let mut crews = Crews::default();
        for state in states {
            crews.add(Queue::new(
                Position::after(Sequence(0)),
                Due::Never,
                &Options::default(),
            ));
            crews.crews.last_mut().unwrap().state = state;
        }
        crews
    }

    #[test]
    fn a_joint_crew_is_only_as_settled_as_its_parts_and_waits_for_their_jobs() {
        let at = Duration::from_secs;
        let mut crews = crews([State::Settled(at(2)), State::Read, State::Settling(at(9))]);
        assert!(!crews.join(crews.all()) && crews.join(QueueSet::first(2)));
        assert_eq!(crews.crew(QueueId(1)).state, State::Unread(at(2)));
        crews.crew_mut(QueueSet::first(2)).state = State::Settled(at(0));
        crews.dissolve(QueueSet::first(2));
        assert_eq!(crews.crews.len(), 3);
    }

    #[test]
    fn a_queue_that_another_waits_for_is_due_and_that_one_is_not() {
        let mut crews = crews([State::Settled(Moment::ZERO); 3]);
        let (queue, sequence) = (QueueId(1), Sequence(5));
        crews.crews[0].obstacle = Some(Obstacle::Awaits(
            Sequence(0),
            Dependency { queue, sequence },
        ));
        crews.queues[0].due = Due::Behind;
        let due: Vec<_> = crews
            .crews
            .iter()
            .map(|crew| crews.is_due(crew, Sequence(0), Moment::ZERO))
            .collect();
        assert_eq!(due, [false, true, false]);
    }
}
