//! The Unix socket through which the `holdback` command steers a running cache or volume.
//!
//! A connection carries one [`Request`] as a line of JSON, and one result back. A listing sends a result
//! for each page, and ends with an empty one. The protocol is private to one release. The socket's mode,
//! 0600, is what keeps other users out.

mod client;
pub mod letters;
pub mod pending;
mod server;
mod socket;
pub mod text;

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use client::Client;
pub(crate) use server::ControlServer;

/// Where the socket of a journal in a file is, unless another place is chosen.
pub fn default_path(journal: &Path) -> PathBuf {
    journal.with_added_extension("control")
}

/// Dead letters by their sequences, or `None` for all.
pub type Sequences = Option<Vec<u64>>;

#[derive(Serialize, Deserialize)]
pub enum Request {
    Status,
    Checkpoint(Duration),
    Pause,
    Resume,
    SetMemory(u64),
    Grow(u64),
    Pending(pending::Filter),
    DeadLetters,
    Show(Sequences),
    Retry(Sequences, Duration),
    Discard(Sequences),
}
