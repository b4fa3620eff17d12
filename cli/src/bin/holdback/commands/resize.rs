//! `holdback resize`.

use std::path::PathBuf;

use anyhow::Result;
use holdback::limits::{MAX_JOURNAL_BYTES, MIN_JOURNAL_BYTES};
use holdback::{Medium, offline};
use holdback_cli::display::{escaped, print, size};
use holdback_cli::flags::units;

use super::offline::contents;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("change").required(true).multiple(true)))]
pub struct Resize {
    /// The journal, which must not be in use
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
}

impl Resize {
    pub fn run(self) -> Result<()> {
        let to = self.to.as_ref().unwrap_or(&self.journal);
        let report = offline::resize(&self.journal, to, self.journal_size, self.medium)?;
        let (to, size) = (escaped(to.display()), size(report.size_bytes));
        print(format_args!("{to} has {size}, with {}", contents(&report)))
    }
}
