//! What is wrong with the options of `serve`, and `--check`.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use holdback::{Policy, offline};
use holdback_cli::display::{escaped, print};
use holdback_monitor::control::Client;
use holdback_stores::SqliteStore;
use nix::unistd::{AccessFlags, access};

use super::{Serve, process};
use crate::Misuse;
use crate::commands::offline::contents;

impl Serve {
    pub(super) fn check_options(&self) -> Result<(), Misuse> {
        let engine = &self.engine;
        if engine.consistency_points == Some(true) {
            let reason = "serve cannot use --consistency-points: its clients cannot declare one, \
                          so no write would reach the store";
            return Err(Misuse(reason.into()));
        }
        if let Some(bytes) = engine.memory.filter(|bytes| *bytes < 1 << 16) {
            tracing::warn!("the memory is only {bytes} bytes: for mebibytes, write {bytes}M");
        }
        if engine.take_over || engine.accept_unsafe_shutdown {
            tracing::warn!(
                "take-over and accept-unsafe-shutdown each turn a check off: use them for one start only"
            );
        }
        for (_, option, reason) in self.unused_options().into_iter().filter(|it| it.0) {
            tracing::warn!("{option} has no effect {reason}");
        }
        Ok(())
    }

    #[rustfmt::skip]
    fn unused_options(&self) -> [(bool, &str, &str); 6] {
        let engine = &self.engine;
        let is_synchronous = matches!(engine.policy, Some(Policy::WriteThrough | Policy::WriteAround));
        let is_sqlite = engine.store.url.as_deref().is_none_or(|url| SqliteStore::path_in(url).is_some());
        [
            (self.has_unused_port(), "--port", "where each address of --listen has a port"),
            (self.unix_mask.is_some() && self.unix_socket.is_none(), "--unix-mask", "without --unix-socket"),
            (self.volatile_memory.is_some() && self.volatile.is_empty(), "--volatile-memory", "without --volatile"),
            (engine.recovery.is_some() && !is_synchronous, "--recovery", "under a write-back policy"),
            (engine.max_delay.is_some() && is_synchronous, "--max-delay", "under write-through and write-around"),
            (engine.store.password_file.is_some() && is_sqlite, "--password-file", "with SQLite"),
        ]
    }

    /// It binds nothing, so it can run beside the server whose options it tries.
    pub(super) fn try_out(&self) -> Result<()> {
        self.engine.builder().check()?;
        if let Some(user) = &self.user {
            process::become_user(user)?;
        }
        let (journal, url) = (self.engine.journal(), self.engine.store_url()?);
        let name = escaped(journal.display());
        if Client::connect(&self.control.path(&self.engine))?.is_some() {
            print(format_args!("the journal {name} is in use by a server"))?;
        } else if journal.exists() {
            check_writable(&journal)?;
            let report = offline::inspect(&journal)?;
            ensure!(
                report.volume_bytes.is_none(),
                "the journal {name} belongs to a volume"
            );
            ensure!(
                report.damage.is_empty(),
                "the journal {name} is damaged\nto see where: holdback verify"
            );
            print(format_args!(
                "the journal {name} is intact, with {}",
                contents(&report)
            ))?;
        } else {
            ensure!(
                self.engine.create != Some(false),
                "the journal {name} does not exist"
            );
            self.check_creatable(&journal)?;
            print(format_args!("a start would create the journal {name}"))?;
        }
        match SqliteStore::path_in(&url) {
            Some(file) if file.exists() => check_writable(file)?,
            Some(file) => self.check_creatable(file)?,
            None => {}
        }
        match holdback_stores::check(&url, &self.engine.store.options())? {
            Some(missing) => print(format_args!("a start would create {}", escaped(missing)))?,
            None => print("the store answers, and its table can be used")?,
        }
        print("the configuration is good")
    }

    /// A start creates the folder of `--dir`, and no other.
    fn check_creatable(&self, file: &Path) -> Result<()> {
        let (whole, dir) = (std::path::absolute(file)?, self.engine.dir());
        let mut folders = whole.ancestors().skip(1);
        let folder = match file.starts_with(dir) && !dir.exists() {
            true => folders.find(|folder| folder.exists()),
            false => folders.next(),
        };
        check_writable(folder.unwrap_or(&whole))
    }
}

fn check_writable(path: &Path) -> Result<()> {
    access(path, AccessFlags::W_OK).with_context(|| format!("cannot write to {}", path.display()))
}
