//! The Unix socket through which a command steers a running server.
//!
//! A connection carries one [`Request`] as a line of JSON, and one result back. The protocol is
//! private to one release. The socket's mode, 0600, is what keeps other users out.

mod client;
mod server;
mod socket;

use std::path::PathBuf;
use std::time::Duration;

use holdback_cli::flags::EngineFlags;
use serde::{Deserialize, Serialize};

pub use client::Client;
pub use server::ControlServer;

use crate::settings::ConfigFlag;

#[derive(clap::Args)]
pub struct ControlFlags {
    #[command(flatten)]
    _config: ConfigFlag,
    /// The server's socket for commands such as `holdback status` [default: JOURNAL.control]
    #[arg(long, value_name = "PATH")]
    pub control_socket: Option<PathBuf>,
}

impl ControlFlags {
    pub fn path(&self, engine: &EngineFlags) -> PathBuf {
        (self.control_socket.clone()).unwrap_or_else(|| engine.beside_journal("control"))
    }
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
    DeadLetters,
    Retry(Sequences, Duration),
    Discard(Sequences),
}
