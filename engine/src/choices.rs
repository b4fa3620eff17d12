//! The options and states that are one of a few words. Each prints and parses as that word.

use std::fmt;
use std::str::FromStr;

use crate::UnknownChoice;

macro_rules! words {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $variant:ident = $word:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$doc])* $variant,)*
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self {
                    $(Self::$variant => $word,)*
                })
            }
        }

        impl FromStr for $name {
            type Err = UnknownChoice;

            fn from_str(text: &str) -> Result<Self, UnknownChoice> {
                match text {
                    $($word => Ok(Self::$variant),)*
                    _ => Err(UnknownChoice::new(text, &[$($word),*])),
                }
            }
        }
    };
}

words! {
    /// When a write is acknowledged, and what the store sees.
    Policy {
        /// The store acknowledges each write, and the cached entry is dropped, with its version.
        WriteAround = "write-around",
        /// The store acknowledges each write, and the cached entry is updated.
        WriteThrough = "write-through",
        /// The journal acknowledges. Partitions of the keys drain in parallel, coalesced.
        Unordered = "unordered",
        /// The journal acknowledges. The store sees every write, in order.
        Ordered = "ordered",
        /// The journal acknowledges. The store sees coalesced batches, each atomic, in order.
        Journaled = "journaled",
    }
}

impl Policy {
    #[inline]
    pub(crate) fn is_synchronous(self) -> bool {
        matches!(self, Self::WriteAround | Self::WriteThrough)
    }

    /// Whether the store alone always holds a prefix of the history.
    pub(crate) fn keeps_order(self) -> bool {
        matches!(self, Self::Ordered | Self::Journaled)
    }

    pub(crate) fn coalesces(self) -> bool {
        self != Self::Ordered
    }
}

words! {
    /// Who, besides the background workers, helps a synchronous policy catch up after an outage.
    Recovery {
        /// Nobody. Writes go on to the journal until it has drained.
        Tar = "tar",
        /// A miss on a key with pending writes has those applied first.
        Tard = "tard",
        /// A write has its keys' pending writes applied, and then goes to the store itself.
        Dis = "dis",
        /// Both misses and writes.
        Tardis = "tardis",
    }
}

impl Recovery {
    pub(crate) fn on_misses(self) -> bool {
        matches!(self, Self::Tard | Self::Tardis)
    }

    pub(crate) fn on_writes(self) -> bool {
        matches!(self, Self::Dis | Self::Tardis)
    }
}

words! {
    /// What a write does when the journal is full.
    WhenFull {
        /// It waits for room, up to the timeout.
        Wait = "wait",
        /// It fails at once.
        Fail = "fail",
        /// It goes straight to the store if none of its keys is pending, and waits otherwise.
        /// [`Policy::Ordered`] and [`Policy::Journaled`] do not allow this.
        WriteThrough = "write-through",
    }
}

words! {
    /// What follows when the store rejects an acknowledged write, and so makes it a dead letter.
    WhenRejected {
        /// Its queue stops until the letter is retried or discarded.
        Halt = "halt",
        /// Its queue goes on without it, and without the writes that depend on it.
        SetAside = "set-aside",
    }
}

words! {
    /// When a write returns.
    Durability {
        /// Once it is durable.
        Durable = "durable",
        /// At once. It is durable after the next [`sync`](crate::Cache::sync) or durable write, and
        /// soon in any case. Until then reads see it, and a crash can take it back.
        Deferred = "deferred",
    }
}

words! {
    /// How the store has been answering.
    StoreMode {
        /// It works.
        Normal = "normal",
        /// Its last call failed. Writes go to the journal, and workers probe it with back-off.
        Failed = "failed",
        /// It works again, and the backlog is draining.
        Recovery = "recovery",
    }
}

/// How a miss on a derived entry takes in the pending sessions that map to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnMiss {
    /// They are checkpointed, and then the query runs.
    Checkpoint,
    /// The query runs, and their [edits](crate::Session::merge_derived) are laid over its result. Any
    /// that has no edit, or is already on its way to the store, is checkpointed first.
    Overlay,
}
