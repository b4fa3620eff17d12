//! `holdback completions` and `holdback man`, both made from the flags' definitions.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Command;
use holdback_cli::display;

#[derive(clap::Args)]
pub struct Completions {
    /// The shell
    shell: clap_complete::Shell,
}

#[derive(clap::Args)]
pub struct Man {
    /// Where to write them, such as /usr/local/share/man/man1
    folder: PathBuf,
}

impl Completions {
    pub fn run(self, mut root: Command) -> Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut root, "holdback", &mut script);
        display::print(String::from_utf8(script)?.trim_end())
    }
}

impl Man {
    pub fn run(self, root: Command) -> Result<()> {
        std::fs::create_dir_all(&self.folder)
            .and_then(|()| clap_mangen::generate_to(root, &self.folder))
            .with_context(|| format!("cannot write to {}", self.folder.display()))
    }
}
