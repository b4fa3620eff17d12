//! Why a call failed.

mod dead_letter;
mod mismatch;

use std::path::Path;
use std::sync::Arc;

pub use dead_letter::DeadLetter;
pub use mismatch::{Mismatch, MismatchKind};

use crate::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use crate::{JournalError, Key, Sequence, StoreError};

/// The result of a call on a cache.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed.
///
/// A write that fails has changed nothing, with two exceptions: after [`Error::InDoubt`] or a
/// [`JournalError::Failed`], it may take effect whole or not at all.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The journal cannot be opened, read or written.
    #[error("journal {}: {cause}", path.display())]
    #[non_exhaustive]
    Journal {
        /// Which journal.
        path: Arc<Path>,
        /// What is wrong with it.
        cause: JournalError,
    },

    /// The journal's checksums hold, but this release does not understand what it says.
    #[error(
        "the journal holds {0} that this release cannot read\n  drain it with the release that wrote it: holdback drain"
    )]
    Unreadable(&'static str),

    /// The journal does not belong with the store, or with a volume's backing or store-side journal.
    #[error(transparent)]
    Mismatch(Mismatch),

    /// A range reaches past the end of a volume.
    #[error("{len} bytes at offset {offset} reach past the end of the volume, which has {size}")]
    #[non_exhaustive]
    OutOfRange {
        /// Where the range starts.
        offset: u64,
        /// Its length.
        len: u64,
        /// The volume's size.
        size: u64,
    },

    /// An option, or a call that the options do not allow.
    #[error("{0}")]
    Invalid(String),

    /// The store failed a call that could not be put off, such as a load.
    #[error("the store failed: {0}")]
    Store(StoreError),

    /// The store cannot hold this write, or has rejected it.
    #[error("the store refuses this write: {0}")]
    Refused(StoreError),

    /// The store did not confirm a synchronous write, and the journal could not take it either.
    #[error("the write may or may not be in the store, and the journal cannot take it: {0}")]
    InDoubt(StoreError),

    /// A key of this many bytes is empty or too long.
    #[error("a key has 1 to {MAX_KEY_BYTES} bytes, not {0}")]
    KeyLength(usize),

    /// A value of this many bytes is too large.
    #[error("a value of {0} bytes is over the limit of {MAX_VALUE_BYTES}")]
    ValueTooLarge(usize),

    /// A write or a session is too large.
    #[error(
        "a write of {bytes} bytes is over the limit of {limit}: 64 MiB, and a quarter of the journal"
    )]
    #[non_exhaustive]
    SessionTooLarge {
        /// Its size in the journal.
        bytes: usize,
        /// The limit for this journal.
        limit: usize,
    },

    /// An increment or a decrement found a value that is not an unsigned 64-bit decimal.
    #[error("the value is not a number")]
    NotANumber,

    /// A merge is malformed, or does not apply to the key's value.
    #[error("the merge does not apply: {0}")]
    Merge(String),

    /// A merge, or one in the journal, names this operator, and the cache has none of that name.
    #[error("the merge operator {0:?} is not registered\n  register it with Builder::operator")]
    UnknownOperator(String),

    /// The journal had no room in time.
    #[error("the journal is full{}", because(cause))]
    #[non_exhaustive]
    JournalFull {
        /// Why it does not drain, if that is known.
        cause: Option<String>,
    },

    /// The journal is full of writes that wait for a consistency point.
    #[error(
        "the journal is full of writes since the last consistency point\n  declare points more often, or use a larger journal"
    )]
    IntervalTooLarge,

    /// Too many submitted calls are waiting already.
    #[error("too many submitted calls are waiting")]
    Busy,

    /// A wait reached its limit.
    #[error("timed out waiting for {what}{}", because(cause))]
    #[non_exhaustive]
    TimedOut {
        /// What was waited for.
        what: &'static str,
        /// What holds it up, if that is known.
        cause: Option<String>,
    },

    /// Another writer got in the session's way, or its leases have expired. Run it again.
    #[error("the session conflicts with another writer, or its leases have expired")]
    Conflict,

    /// What was waited for cannot reach the store, which has rejected this write.
    #[error("{0}\n  to retry or discard it: holdback dead-letters")]
    DeadLetter(Box<DeadLetter>),

    /// There is no dead letter with this sequence.
    #[error("there is no dead letter {0}")]
    NoSuchLetter(Sequence),

    /// Submitted writes have failed, and their tickets were dropped unread. Each is reported once.
    #[error("{count} submitted writes have failed, and nobody was told. The first: {cause}")]
    #[non_exhaustive]
    WritesFailed {
        /// How many.
        count: u64,
        /// Why the first of them has.
        cause: Box<Error>,
    },

    /// A key's value is not of the [type](crate::typed) that it was read as.
    #[error("the value of {key:?} is no {type_name}: {cause}")]
    #[non_exhaustive]
    WrongType {
        /// Which key.
        key: Key,
        /// The type that was asked for.
        type_name: &'static str,
        /// What its decoder found wrong.
        cause: String,
    },

    /// The cache is closed.
    #[error("the cache is closed")]
    Closed,
}

fn because(cause: &Option<String>) -> String {
    cause
        .as_ref()
        .map_or_else(String::new, |cause| format!(": {cause}"))
}

impl Error {
    pub(crate) fn journal(path: &Arc<Path>, cause: JournalError) -> Self {
        match cause {
            JournalError::Closed => Self::Closed,
            cause => Self::Journal {
                path: Arc::clone(path),
                cause,
            },
        }
    }

    /// For a panic in Holdback's own code, as at a failed assertion.
    pub(crate) fn stopped(panic: &str) -> Self {
        Self::Invalid(format!(
            "checkpointing has stopped, as {panic}\n  acknowledged writes are in the journal: open it again"
        ))
    }

    /// The failure of a merge, as the store's own.
    pub(crate) fn into_rejection(self) -> StoreError {
        match self {
            Self::Refused(cause) => cause,
            other => StoreError::rejected(other),
        }
    }

    pub(crate) fn timed_out(what: &'static str) -> Self {
        Self::TimedOut { what, cause: None }
    }
}

impl Mismatch {
    /// `message` gives the cause and the way out.
    pub(crate) fn error(kind: MismatchKind, message: String) -> Error {
        Error::Mismatch(Self { kind, message })
    }

    /// What to say of a `mark` that does not parse.
    pub(crate) fn unknown_mark(mark: std::fmt::Arguments<'_>) -> String {
        format!(
            "{mark} was written by a later release or by a person, and this release cannot read it\n  go on with that release, or put the former text back\n  to overwrite it, at the risk of repeating writes or undoing newer ones: --take-over"
        )
    }
}

#[inline]
pub(crate) fn check_key(key: &[u8]) -> Result<()> {
    if (1..=MAX_KEY_BYTES).contains(&key.len()) {
        Ok(())
    } else {
        Err(Error::KeyLength(key.len()))
    }
}

#[inline]
pub(crate) fn check_value_len(len: usize) -> Result<()> {
    if len <= MAX_VALUE_BYTES {
        Ok(())
    } else {
        Err(Error::ValueTooLarge(len))
    }
}

/// Runs a user's code, and turns its panic into the panic's message.
#[inline]
pub(crate) fn catch_panic<T>(call: impl FnOnce() -> T) -> Result<T, String> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(call)).map_err(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
        format!("it panicked: {}", text.unwrap_or("with no message"))
    })
}
