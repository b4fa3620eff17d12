//! What users see of a write that the store has rejected.

use std::fmt;
use std::time::SystemTime;

use crate::{Key, Sequence};

/// An acknowledged write or session that has not reached the store, and will not by itself.
///
/// Reads still see it. A later put or delete supersedes one that has a single key; any other later
/// write of its keys waits behind it, as a dead letter too.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeadLetter {
    /// Names it for a retry or a discard.
    pub sequence: Sequence,
    /// Its first key.
    pub key: Option<Key>,
    /// How many changes it has.
    pub changes: usize,
    /// Its queue's name, which is empty for the default queue.
    pub queue: String,
    /// When it was committed.
    pub committed: SystemTime,
    /// What the store said.
    pub reason: String,
    /// Whether its queue has stopped for it.
    pub halts_queue: bool,
    pub(crate) queue_id: u8,
}

impl fmt::Display for DeadLetter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "write {}", self.sequence)?;
        if let Some(key) = &self.key {
            write!(f, " of {key:?}")?;
        }
        let effect = if self.halts_queue {
            "has halted its queue"
        } else {
            "is a dead letter"
        };
        write!(f, " {effect}: {}", self.reason.escape_debug())
    }
}
