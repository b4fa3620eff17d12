//! The paths that a caller's read or write takes through the engine.
//!
//! A hit is in `read`, and a put that need not wait is in `append`. Any write that must wait, for a
//! value, a lease, room or the store, becomes a `transaction`, as a session does.

mod append;
mod commit;
mod fill;
mod read;
mod submit;
mod through;
mod transaction;

pub(crate) use fill::{Claim, Fill};
pub(crate) use submit::{Parked, Started};
pub(crate) use transaction::{Patience, Transaction};

use crate::engine::Engine;
use crate::{Result, Sequence};

/// An answer that may be given once a record is durable.
#[derive(Clone)]
pub(crate) struct Placed<T> {
    pub answer: Result<T>,
    pub awaits: Option<Sequence>,
}

impl<T> From<Result<T>> for Placed<T> {
    #[inline]
    fn from(answer: Result<T>) -> Self {
        Self {
            answer,
            awaits: None,
        }
    }
}

impl<T> Placed<T> {
    #[inline]
    pub fn wait(self, engine: &Engine) -> Result<T> {
        if let Some(sequence) = self.awaits {
            engine
                .journal
                .wait(sequence)
                .map_err(|cause| engine.journal_error(cause))?;
        }
        self.answer
    }
}
