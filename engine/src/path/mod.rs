//! The paths that a caller's read or write takes through the engine.
//!
//! A hit or a miss is in `read`. A put starts in `write` or `submit`, and ends in `append` if it need
//! not wait. A write that must, for a value, a lease, room or the store, becomes a `session`.

mod append;
mod clear;
mod commit;
mod engine;
mod fill;
mod gathered;
mod help;
mod read;
mod session;
mod store;
mod submit;
mod through;
mod write;

pub(crate) use engine::{Engine, Pools};
pub(crate) use fill::{Fill, FillOutcome};
pub(crate) use session::{OpenSession, Patience};
pub(crate) use submit::Started;
