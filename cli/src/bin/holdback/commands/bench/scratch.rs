//! Keeps a benchmark away from the user's journal and store, unless the flags name them.

use std::path::PathBuf;

use anyhow::{Context, Result};
use holdback_cli::flags::EngineFlags;
use tempfile::TempDir;

use crate::Misuse;

/// The files that go when the run ends.
#[derive(Default)]
pub struct Scratch {
    _folder: Option<TempDir>,
    /// A journal outside the folder is of no use once its store has gone.
    journal: Option<PathBuf>,
}

impl Scratch {
    /// Without `--dir`, points `engine` at a temporary folder.
    pub fn place(engine: &mut EngineFlags) -> Result<Self> {
        if engine.dir.is_some() {
            return Ok(Self::default());
        }
        let journal = (engine.journal.clone()).filter(|_| engine.store.url.is_none());
        if let Some(journal) = &journal
            && journal.symlink_metadata().is_ok()
        {
            let reason = format!(
                "{} exists, and its writes must not go to a temporary store\n\
                 name a new file with --journal, or its store with --store or --dir",
                journal.display()
            );
            return Err(Misuse(reason).into());
        }
        if engine.journal.is_none() {
            // A temporary journal must not claim the name that the user's own has in the store.
            engine.name.get_or_insert_with(|| "hb-bench".into());
        }
        let folder = TempDir::with_prefix("holdback-bench-");
        let folder = folder.context("cannot create a temporary folder: name one with --dir")?;
        engine.dir = Some(folder.path().into());
        Ok(Self {
            _folder: Some(folder),
            journal,
        })
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if let Some(journal) = &self.journal {
            // It is missing if the cache never opened.
            let _ = std::fs::remove_file(journal);
        }
    }
}
