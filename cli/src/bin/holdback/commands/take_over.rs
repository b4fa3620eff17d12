//! `holdback take-over`, and the files that a repair as root leaves behind.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use holdback::offline;
use holdback_cli::display;
use holdback_cli::flags::{EngineFlags, units};
use holdback_stores::SqliteStore;
use nix::fcntl::OFlag;

use super::drain;
use crate::settings::ConfigFlag;

#[derive(clap::Args)]
pub struct TakeOver {
    /// How long to keep delivering the journal's pending writes
    #[arg(long, value_name = "TIME", default_value = "1min", value_parser = units::duration)]
    drain_timeout: Duration,
    #[command(flatten)]
    _config: ConfigFlag,
    #[command(flatten)]
    engine: EngineFlags,
}

impl TakeOver {
    pub fn run(mut self) -> Result<()> {
        self.engine.take_over = true;
        let (journal, url) = (self.engine.journal(), self.engine.store_url()?);
        let files = [Some(&*journal), SqliteStore::path_in(&url)];
        let missing: Vec<_> = files
            .into_iter()
            .flatten()
            .filter(|it| !it.exists())
            .collect();
        let opened = match offline::inspect(&journal) {
            Ok(_) => self.engine.open_existing(),
            Err(_) => self.engine.open(),
        };
        let closed = opened.and_then(|cache| Ok(drain::close(&cache, self.drain_timeout)?));
        for file in missing.into_iter().filter(|file| file.exists()) {
            let file = std::path::absolute(file)?;
            hand_over(&file, file.parent().unwrap_or(&file))?;
        }
        match drain::leftovers(&closed?) {
            Some(left) => bail!("it has taken over, with {}", left.join("\n")),
            None => display::print("the journal and the store now belong together"),
        }
    }
}

/// Gives a file that root has just created to the owner of `model`, who could not open it otherwise.
pub fn hand_over(file: &Path, model: &Path) -> Result<()> {
    if !nix::unistd::geteuid().is_root() {
        return Ok(());
    }
    let change = || {
        // The folder is another user's, who must not be given a file of root's through a link.
        let mut options = File::options();
        let flags = OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK;
        let opened = options.read(true).custom_flags(flags.bits()).open(file)?;
        let (owner, found) = (fs::metadata(model)?, opened.metadata()?);
        match found.is_file() && found.nlink() == 1 {
            true => fchown(&opened, Some(owner.uid()), Some(owner.gid())),
            false => Ok(()),
        }
    };
    change().with_context(|| {
        format!(
            "cannot give {} to the owner of {}",
            file.display(),
            model.display()
        )
    })
}
