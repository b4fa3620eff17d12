//! How a store call failed.

use std::fmt::Display;
use std::sync::Arc;

/// What a failure says about the store and the call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StoreErrorKind {
    /// Nothing was committed, and the same call may work later.
    Transient,
    /// The call may have committed, or may still. The progress mark will tell.
    Ambiguous,
    /// The data is to blame: nothing was committed, and the same changes will fail again.
    Rejected,
    /// A progress mark did not hold the expected value, and nothing was committed.
    Fenced,
    /// An operator must act: a wrong password, a missing table. This stops a cache from opening;
    /// a running one keeps its writes and tries again.
    Misconfigured,
}

/// A failed store call.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct StoreError {
    kind: StoreErrorKind,
    message: Arc<str>,
    /// The store reported success, and may have moved its marks, with changes left unread.
    pub(crate) is_unread: bool,
}

impl StoreError {
    /// A failure of the given kind. The cause reaches logs, so it must hold no password.
    pub fn new(kind: StoreErrorKind, cause: impl Display) -> Self {
        Self {
            kind,
            message: cause.to_string().into(),
            is_unread: false,
        }
    }

    /// A [`StoreErrorKind::Transient`] failure.
    pub fn transient(cause: impl Display) -> Self {
        Self::new(StoreErrorKind::Transient, cause)
    }

    /// A [`StoreErrorKind::Ambiguous`] failure.
    pub fn ambiguous(cause: impl Display) -> Self {
        Self::new(StoreErrorKind::Ambiguous, cause)
    }

    /// A [`StoreErrorKind::Rejected`] failure.
    pub fn rejected(cause: impl Display) -> Self {
        Self::new(StoreErrorKind::Rejected, cause)
    }

    /// A [`StoreErrorKind::Misconfigured`] failure.
    pub fn misconfigured(cause: impl Display) -> Self {
        Self::new(StoreErrorKind::Misconfigured, cause)
    }

    /// The progress mark called `name` did not hold the expected value.
    pub fn fenced(name: &str) -> Self {
        Self::new(
            StoreErrorKind::Fenced,
            format_args!("the progress mark {name} has moved"),
        )
    }

    pub(crate) fn unread() -> Self {
        let cause = "it reported success without reading all of its batch\n  Store::apply must take chunks until there are none, and return any error in that";
        Self {
            is_unread: true,
            ..Self::misconfigured(cause)
        }
    }

    /// What the failure says about the store and the call.
    pub fn kind(&self) -> StoreErrorKind {
        self.kind
    }
}
