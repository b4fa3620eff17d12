//! A session's changes, before they are committed.

use std::time::Duration;

use crate::record::{Body, Dependency, Effect};
use crate::{Durability, Error, Key, Queue, Result};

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
}

impl Commit {
    pub fn has_changes(&self) -> bool {
        self.has_commands || !self.effects.is_empty()
    }

    /// Fails if a value that a merge was applied to has expired by `time`. The store would apply the
    /// merge to nothing.
    pub fn check_bases(&self, time: Duration) -> Result<()> {
        let has_expired = |(_, effect): &(Key, Effect)| match effect {
            Effect::Merged(it) => it.before.as_ref().is_some_and(|it| it.has_expired(|| time)),
            _ => false,
        };
        match self.effects.iter().any(has_expired) {
            true => Err(Error::Conflict),
            false => Ok(()),
        }
    }
}

impl Default for Commit {
    fn default() -> Self {
        Self {
            queue: None,
            durability: Durability::Durable,
            effects: Vec::new(),
            body: Body::default(),
            base_bytes: 0,
            has_commands: false,
            after: Vec::new(),
        }
    }
}
