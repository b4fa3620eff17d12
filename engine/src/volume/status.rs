//! What callers ask of a volume's two threads, and what they may learn of them.

use std::sync::atomic::AtomicU64;

use holdback_journal::sync::Mutex;

use crate::runtime::Moment;
use crate::stats::Meter;
use crate::{Error, Sequence};

#[derive(Default)]
pub(super) struct Status {
    pub is_paused: bool,
    /// Somebody waits for the records up to here to reach the backing.
    pub wanted: Sequence,
    /// A write has found the journal full since space was last freed.
    pub wants_room: bool,
    /// The close waits for the store-side journal to be told that nothing is left.
    pub wants_drained: bool,
    /// Where a read of the backing has failed, until the checkpointer has looked into it.
    pub failed_read: Option<u64>,
    pub activity: Activity,
    pub health: Health,
    pub verification: Verification,
    /// Since when there has been an obstacle, and no group has got past it.
    pub stuck_since: Option<Moment>,
    /// How many batches have ended, well or not.
    pub batches: u64,
}

/// What the checkpointer is doing.
#[derive(Clone, Copy, Default)]
pub(super) enum Activity {
    #[default]
    Idle,
    Sending {
        stalls_at: Moment,
    },
    BackingOff {
        until: Moment,
    },
}

#[derive(Default)]
pub(super) enum Health {
    #[default]
    Normal,
    Failed(Error),
    /// The backlog of an outage is still draining.
    Recovering,
}

impl Status {
    pub fn failure(&self) -> Option<&Error> {
        match &self.health {
            Health::Failed(failure) => Some(failure),
            Health::Normal | Health::Recovering => None,
        }
    }

    /// What keeps writes from the backing, if anything does.
    pub fn obstacle(&self, now: Moment) -> Option<String> {
        match (self.failure(), self.activity) {
            (Some(failure), _) => Some(failure.to_string()),
            _ if self.is_paused => Some("checkpointing is paused".into()),
            (_, Activity::Sending { stalls_at }) if now >= stalls_at => {
                Some("the backing has not answered a batch".into())
            }
            _ => None,
        }
    }
}

/// Whether the backing may be read. A fence may reconnect to something else, so nothing that is read
/// from its start until the checks have passed is used.
#[derive(Clone, Copy, Default)]
pub(super) struct Verification {
    pub standing: Standing,
    /// Whether the last check that came to a verdict has passed.
    pub was_right: bool,
    /// How many checks have not passed.
    pub lapses: u64,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Standing {
    #[default]
    Unverified,
    Checking,
    Verified,
}

impl Verification {
    pub fn pass(&mut self) {
        (self.standing, self.was_right) = (Standing::Verified, true);
    }

    pub fn lapse(&mut self) {
        self.standing = Standing::Unverified;
        self.lapses += 1;
    }
}

#[derive(Default)]
pub(super) struct Counts {
    pub hits: AtomicU64,
    pub misses: AtomicU64,
    pub loads: AtomicU64,
    pub writes: AtomicU64,
    pub groups: AtomicU64,
    pub retired: AtomicU64,
    pub last_retired: AtomicU64,
    pub failures: AtomicU64,
    pub drained: Mutex<Meter>,
}
