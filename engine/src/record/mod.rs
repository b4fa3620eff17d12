//! The bytes of the engine's records, and of its state in the superblock. Everything here is pure;
//! `docs/format.md` is its specification.

pub(crate) mod blocks;
mod bytes;
mod decode;
mod encode;
mod features;
mod listed;
pub(crate) mod params;
mod patterns;
mod state;
#[cfg(feature = "simulation")]
pub(crate) mod vocabulary;

use std::time::Duration;

pub(crate) use decode::{Item, Record, ValueRef};
pub(crate) use encode::{Body, LoneChange};
pub(crate) use features::Features;
pub use listed::{PendingChange, PendingWrite};
pub(crate) use patterns::Patterns;
pub(crate) use state::{PARTITIONS, State, VolumeState};

use crate::{Merge, Sequence, Value, Version};

pub(crate) const HEADER_BYTES: usize = 12;
const ITEM_HEADER_BYTES: usize = 8;

/// A queue, by its place in the journal's list of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct QueueId(pub u8);

impl QueueId {
    pub const DEFAULT: Self = Self(0);

    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// A count for each queue.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ByQueue([u64; 64]);

impl Default for ByQueue {
    fn default() -> Self {
        Self([0; 64])
    }
}

impl ByQueue {
    #[inline]
    pub fn count(&mut self, queue: QueueId) {
        self.0[queue.index() % 64] += 1;
    }

    pub fn add(&mut self, other: &Self) {
        (self.0.iter_mut().zip(&other.0)).for_each(|(count, more)| *count += more);
    }

    pub fn of(&self, queue: QueueId) -> u64 {
        self.0[queue.index()]
    }

    pub fn sum(&self) -> u64 {
        self.0.iter().sum()
    }
}

/// A write that must reach the store before something else may happen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Dependency {
    pub queue: QueueId,
    pub sequence: Sequence,
}

/// Queues that share a batch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct QueueSet(u64);

impl QueueSet {
    pub fn of(queue: QueueId) -> Self {
        Self(1 << queue.0)
    }

    pub fn first(count: usize) -> Self {
        Self(u64::MAX >> (64 - count))
    }

    #[must_use]
    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    #[inline]
    pub fn contains(self, queue: QueueId) -> bool {
        self.0.unbounded_shr(queue.0.into()) & 1 == 1
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    /// The lowest, which keeps what belongs to the whole set.
    pub fn leader(self) -> QueueId {
        QueueId(self.0.trailing_zeros() as u8)
    }

    pub fn iter(self) -> impl Iterator<Item = QueueId> {
        (0..64 - self.0.leading_zeros() as u8)
            .map(QueueId)
            .filter(move |queue| self.contains(*queue))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Session = 1,
    /// A consistency point.
    Point = 2,
    /// On the shelf: a rejected session that its queue goes on without.
    Letter = 3,
    /// On the shelf: a rejected session that stops its queue.
    HaltingLetter = 4,
    /// On the shelf: a session that is sent once nothing holds it up.
    WaitingLetter = 5,
    /// On the shelf: the letter with this sequence is gone.
    LetterEnd = 6,
    /// On the shelf: a key's value just before the merge with this sequence.
    Base = 7,
    /// On the shelf: the row patterns. It replaces any earlier one.
    Patterns = 9,
}

impl Kind {
    /// Whether a record is of this kind, without a look at the rest of it.
    #[inline]
    pub fn is_of(self, payload: &[u8]) -> bool {
        payload.first() == Some(&(self as u8))
    }
}

mod tag {
    pub const PUT: u8 = 1;
    pub const DELETE: u8 = 2;
    pub const MERGE: u8 = 3;
    pub const MAPPING: u8 = 4;
    pub const CLEAR: u8 = 5;
    pub const STATEMENT: u8 = 6;
    pub const SQL: u8 = 7;
    pub const COMMAND: u8 = 8;
    pub const AFTER: u8 = 9;
    pub const SLOT: u8 = 10;
    pub const REASON: u8 = 11;
    pub const BYTES: u8 = 12;
    pub const ZEROES: u8 = 13;
    pub const TRIM: u8 = 14;
    pub const BASE: u8 = 15;
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Header {
    pub kind: Kind,
    pub queue: QueueId,
    /// The Unix time of the commit, kept to the millisecond.
    pub time: Duration,
}

/// Names one synchronous write, so that the store can later tell whether it committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Attempt {
    pub slot: u8,
    pub token: u64,
}

impl Attempt {
    pub const SLOTS: usize = 16;
}

/// What a session does to one key.
#[derive(Clone, Debug)]
pub(crate) enum Effect {
    Put(Value),
    /// A put whose bytes were borrowed, and are in the journal alone.
    Lent(Version),
    Delete,
    /// A merge that has not seen the key's value.
    Merge(Merge),
    Merged(Box<Merged>),
    /// The session's other changes affect this derived entry.
    Mapping(Derived),
}

/// A merge that has been applied to the key's value. It is journaled as itself all the same.
#[derive(Clone, Debug)]
pub(crate) struct Merged {
    pub merge: Merge,
    pub before: Option<Value>,
    pub after: Value,
    pub holds: Holds,
}

/// Which value the record of a merge has with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Holds {
    Nothing,
    /// The one that it was applied to.
    Base,
    /// The one under an earlier merge of its key.
    Pin,
}

impl Merged {
    pub fn keeps_version(&self) -> bool {
        (self.before.as_ref()).is_some_and(|before| before.version == self.after.version)
    }
}

/// What becomes of a derived entry's cached copy.
#[derive(Clone, Debug)]
pub(crate) enum Derived {
    Invalidate,
    Set(Option<Value>),
    Merge(Merge),
}

/// What must be remembered of an effect while it is pending.
#[derive(Clone, Debug)]
pub(crate) enum Trace {
    /// A put or a delete, which can be read from the journal.
    Whole,
    /// The value under the record's merges, which can be read likewise.
    Base,
    Merge(Merge),
    Mapping(Option<Merge>),
}

impl Effect {
    /// The value that it is known to leave, if that is one for the store.
    #[inline]
    pub fn value(&self) -> Option<&Value> {
        match self {
            Self::Put(value) => Some(value),
            Self::Merged(merged) => Some(&merged.after),
            _ => None,
        }
    }

    #[inline]
    pub fn value_mut(&mut self) -> Option<&mut Value> {
        match self {
            Self::Put(value) | Self::Mapping(Derived::Set(Some(value))) => Some(value),
            Self::Merged(merged) => Some(&mut merged.after),
            _ => None,
        }
    }

    #[inline]
    pub fn trace(&self) -> Trace {
        match self {
            Self::Put(_) | Self::Lent(_) | Self::Delete => Trace::Whole,
            Self::Merge(merge) => Trace::Merge(merge.clone()),
            Self::Merged(merged) => Trace::Merge(merged.merge.clone()),
            Self::Mapping(Derived::Merge(merge)) => Trace::Mapping(Some(merge.clone())),
            Self::Mapping(_) => Trace::Mapping(None),
        }
    }
}

/// Builds records for unit tests.
#[cfg(test)]
pub(crate) mod sample {
    use super::*;

    /// A session's payload, from words: `a` puts a, `+a` adds 1 to it, `~a` maps to it, `!` is a command,
    /// `*` a clear, `@1` its queue, and `>1:7` the write that it follows. A lone `.` is a consistency point.
    pub fn payload(words: &str) -> Vec<u8> {
        let (mut body, mut kind, mut queue) = (Body::default(), Kind::Session, QueueId::DEFAULT);
        for word in words.split(' ') {
            match word.split_at(1) {
                (".", _) => kind = Kind::Point,
                ("!", _) => body.command(b""),
                ("*", _) => body.clear(),
                ("@", id) => queue = QueueId(id.parse().unwrap()),
                (">", write) => {
                    let (id, sequence) = write.split_once(':').unwrap();
                    body.after(
                        QueueId(id.parse().unwrap()),
                        Sequence(sequence.parse().unwrap()),
                    );
                }
                ("~", key) => body.effect(key.as_bytes(), &Effect::Mapping(Derived::Invalidate)),
                ("+", key) => body.effect(key.as_bytes(), &Effect::Merge(Merge::add(1))),
                _ => body.effect(word.as_bytes(), &Effect::Put(Value::new("1"))),
            }
        }
        let time = Duration::ZERO;
        [&Header { kind, queue, time }.encode(), &body.bytes[..]].concat()
    }
}
