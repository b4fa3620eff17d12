//! A journal and a store that do not belong together.

/// Why a journal and a store do not belong together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MismatchKind {
    /// The journal has been used with another store.
    OtherStore,
    /// The journal has been used under another name.
    OtherName,
    /// Another journal has taken the name over.
    OtherJournal,
    /// The journal is new, and the one that had the name was not drained.
    MissingJournal,
    /// The store has seen writes that this copy of the journal knows nothing of.
    StaleCopy,
    /// The store has lost writes that the journal has already let go.
    RestoredStore,
    /// A mark in the store, or a backing's label, was written by a later release or by a person.
    UnknownMark,
}

/// A journal and a store that do not belong together. [`Builder::take_over`](crate::Builder::take_over)
/// overrides it.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Mismatch {
    pub(super) kind: MismatchKind,
    pub(super) message: String,
}

impl Mismatch {
    /// Why they do not.
    pub fn kind(&self) -> MismatchKind {
        self.kind
    }
}
