//! `holdback resize`.

use std::path::PathBuf;

use anyhow::{Result, bail};
use holdback::limits::{MAX_JOURNAL_BYTES, MIN_JOURNAL_BYTES};
use holdback::{Medium, offline};
use holdback_cli::display::{escaped, print, size};
use holdback_cli::flags::units;
use holdback_monitor::control::{Client, Request, default_path};
use holdback_monitor::status::Status;

use super::offline::contents;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("change").required(true).multiple(true)))]
pub struct Resize {
    /// The journal. One that is in use can only grow
    journal: PathBuf,
    /// Its new size [default: the old size, or the device's]
    #[arg(long, value_name = "SIZE", group = "change")]
    #[arg(value_parser = units::size_in(MIN_JOURNAL_BYTES..=MAX_JOURNAL_BYTES))]
    journal_size: Option<u64>,
    /// Its new place: a file that does not exist yet, or a blank DAX device
    #[arg(long, value_name = "PATH", group = "change")]
    to: Option<PathBuf>,
    /// The medium that the new place must offer: auto, dax, ssd or emulated
    #[arg(long, default_value = "auto")]
    medium: Medium,
    /// The socket of the server that has it [default: JOURNAL.control]
    #[arg(long, value_name = "PATH")]
    control_socket: Option<PathBuf>,
}

impl Resize {
    pub fn run(self) -> Result<()> {
        let socket = (self.control_socket).unwrap_or_else(|| default_path(&self.journal));
        // A socket that cannot be reached may be a dead server's. If not, the journal's lock says so.
        if let Ok(Some(server)) = Client::connect(&socket) {
            let journal = escaped(self.journal.display());
            let Some(bytes) = self.journal_size.filter(|_| self.to.is_none()) else {
                bail!("{journal} is in use, and cannot move meanwhile\nstop its server first");
            };
            if self.medium != Medium::Auto {
                tracing::warn!("--medium is ignored: a journal that is in use keeps its medium");
            }
            let status: Status = server.ask(&Request::Grow(bytes))?;
            return print(format_args!(
                "{journal} has {}, and is in use",
                size(status.journal_bytes)
            ));
        }
        let to = self.to.as_ref().unwrap_or(&self.journal);
        let report = offline::resize(&self.journal, to, self.journal_size, self.medium)?;
        let (to, size) = (escaped(to.display()), size(report.size_bytes));
        print(format_args!("{to} has {size}, with {}", contents(&report)))
    }
}
