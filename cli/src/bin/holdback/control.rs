//! Where the control socket of a running server is.

use std::path::PathBuf;

use holdback_cli::flags::EngineFlags;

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
