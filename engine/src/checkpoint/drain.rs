//! What the checkpointer knows about one queue.

use std::time::Duration;

use holdback_journal::Cursor;

use super::board::Progress;
use super::pace::{self, Depth};
use super::plan::Search;
use super::schedule;
use crate::index::Dependency;
use crate::record::{QueueId, QueueSet};
use crate::remote::Mark;
use crate::runtime::Moment;
use crate::{Error, Sequence};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    Unread,
    /// Its mark has been read, but a late call could still move it.
    Read,
    Settled,
}

/// One queue's way through the journal.
#[derive(Debug)]
pub(super) struct Drain {
    pub standing: Standing,
    /// What its row in the store holds.
    pub row: Option<String>,
    pub mark: Mark,
    /// Whether this opening has written its row.
    pub is_claimed: bool,
    pub progress: Progress,
    /// The place in the journal that goes with `progress.checkpointed`.
    pub cursor: Cursor,
    /// The queues with which its next batch must commit, itself included.
    pub group: QueueSet,
    pub busy_since: Option<Moment>,
    /// Whether the batch that it is busy with reads the journal as it goes.
    pub is_streaming: bool,
    /// The Unix time at which its last batch was planned.
    pub planned_at: Duration,
    pub due_at: Option<Moment>,
    /// Whether its last batch left writes that were due.
    pub is_behind: bool,
    /// About when its oldest pending write was committed, in Unix time. It is for the metrics.
    pub oldest: Option<Duration>,
    /// A sequence that it cannot get beyond before another queue's write is in the store.
    pub awaits: Option<(Sequence, Dependency)>,
    /// Whether it has had to since it last caught up.
    pub has_awaited: bool,
    /// A queue that it must commit together with, as soon as that one is not busy.
    pub joins: Option<QueueId>,
    pub failure: Option<Error>,
    pub retry_at: Moment,
    pub backoff: Duration,
    pub batch_changes: usize,
    pub depth: Depth,
    pub search: Option<Search>,
}

impl Drain {
    pub fn new(
        queue: QueueId,
        checkpointed: Sequence,
        cursor: Cursor,
        oldest: Option<Duration>,
    ) -> Self {
        Self {
            standing: Standing::Unread,
            row: None,
            mark: Mark::default(),
            is_claimed: false,
            progress: Progress {
                checkpointed,
                sent: checkpointed,
                is_failing: false,
            },
            cursor,
            group: QueueSet::of(queue),
            busy_since: None,
            is_streaming: false,
            planned_at: Duration::ZERO,
            due_at: None,
            is_behind: oldest.is_some(),
            oldest,
            awaits: None,
            has_awaited: false,
            joins: None,
            failure: None,
            retry_at: Moment::ZERO,
            backoff: Duration::ZERO,
            batch_changes: pace::FIRST_BATCH_CHANGES,
            depth: Depth::Shallow,
            search: None,
        }
    }

    pub fn is_stalled(&self, now: Moment) -> bool {
        self.busy_since
            .is_some_and(|since| now >= since + schedule::STALL)
    }
}
