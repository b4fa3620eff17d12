//! A session's changes, before they are committed.

use std::time::Duration;

use crate::record::{Body, Dependency, Effect};
use crate::{Durability, Error, Key, Queue, Result, Sequence, Value};

/// What a session has gathered. It holds an exclusive lease on each key that has an effect.
pub(crate) struct Commit {
    pub queue: Option<Queue>,
    pub durability: Durability,
    pub effects: Vec<(Key, Effect)>,
    /// The effects and the commands, encoded in order.
    pub body: Body,
    /// What the bases of its merges may add to that.
    pub base_bytes: usize,
    pub has_commands: bool,
    /// The pending writes that it has read.
    pub after: Vec<Dependency>,
    /// The newest of those that was not durable then. Nobody may be told of the session before it is.
    pub unsynced: Option<Sequence>,
    /// [`Index::undone`](crate::index::Index::undone), from before it read anything.
    pub undone: u64,
}

impl Commit {
    pub fn new(undone: u64) -> Self {
        Self {
            queue: None,
            durability: Durability::Durable,
            effects: Vec::new(),
            body: Body::default(),
            base_bytes: 0,
            has_commands: false,
            after: Vec::new(),
            unsynced: None,
            undone,
        }
    }

    pub fn has_changes(&self) -> bool {
        self.has_commands || !self.effects.is_empty()
    }

    /// Fails if a value that a merge was applied to has expired by `time`, or may rest on a write that
    /// has been `undone`. The store must apply the merge to what is left.
    pub fn check_bases(&self, time: Duration, undone: u64) -> Result<()> {
        let has_expired = |value: &Value| value.has_expired(|| time);
        let is_void = |(_, effect): &(Key, Effect)| match effect {
            Effect::Merged(it) => undone != self.undone || it.before.iter().any(has_expired),
            _ => false,
        };
        match self.effects.iter().any(is_void) {
            true => Err(Error::Conflict),
            false => Ok(()),
        }
    }
}
