//! What every line shares: its sizes, its folders and a PostgreSQL server.

use std::cell::OnceCell;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use holdback::limits::MIN_JOURNAL_BYTES;
use holdback::{Builder, Cache, Medium};
use holdback_cli::display::number;
use holdback_test_databases::{Database, Kind, Server};
use tempfile::TempDir;

use crate::machine;
use crate::results::Case;
use crate::settings::Settings;

pub const MIB: u64 = 1 << 20;
/// The size of a journal that is given none.
pub const DEFAULT_JOURNAL_BYTES: u64 = 256 * MIB;
/// The memory of a cache that is given none.
pub const DEFAULT_MEMORY_BYTES: u64 = 64 * MIB;
/// How much less `--quick` does.
const QUICK_DIVISOR: u32 = 20;

pub struct Bench {
    pub settings: Settings,
    postgres: OnceCell<Arc<Server>>,
}

/// A temporary folder on one medium, for a journal or a peer's files.
pub struct Site {
    folder: TempDir,
    pub medium: Medium,
    pub journal_bytes: u64,
}

impl Site {
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn journal(&self) -> PathBuf {
        self.folder().join("journal")
    }

    pub fn builder(&self) -> Builder {
        let builder = Cache::builder(self.journal()).medium(self.medium);
        builder.journal_size(self.journal_bytes)
    }
}

impl Bench {
    pub fn new(settings: Settings) -> Result<Self> {
        for (folder, is_wanted) in [(&settings.ssd, false), (&settings.tmpfs, true)] {
            ensure!(
                (machine::file_system(folder)? == "tmpfs") == is_wanted,
                "{} is on the wrong kind of file system: --tmpfs must be on tmpfs, and --ssd must not",
                folder.display()
            );
        }
        let postgres = OnceCell::new();
        Ok(Self { settings, postgres })
    }

    pub fn site(&self, medium: Medium) -> Result<Site> {
        let parent = match medium {
            Medium::Ssd => &self.settings.ssd,
            _ => &self.settings.tmpfs,
        };
        Ok(Site {
            folder: TempDir::with_prefix_in("holdback-compare-", parent)?,
            medium,
            journal_bytes: self.journal_bytes(DEFAULT_JOURNAL_BYTES),
        })
    }

    /// A new database, on a server with PostgreSQL's default settings.
    pub fn database(&self) -> Database {
        Database::on(self.postgres.get_or_init(|| Server::start(Kind::Postgres)))
    }

    pub fn count(&self, full: u32) -> u32 {
        if self.settings.quick {
            full / QUICK_DIVISOR
        } else {
            full
        }
    }

    pub fn journal_bytes(&self, full: u64) -> u64 {
        (u64::from(self.count((full / MIB) as u32)) * MIB).max(MIN_JOURNAL_BYTES)
    }

    /// How long a timed turn lasts.
    pub fn millis(&self, full: u32) -> Duration {
        let default = Duration::from_millis(self.count(full.min(self.longest_millis())).into());
        self.settings.seconds.unwrap_or(default)
    }

    fn longest_millis(&self) -> u32 {
        if self.settings.quick { 4000 } else { u32::MAX }
    }

    pub fn rounds(&self, full: usize) -> usize {
        let default = if self.settings.quick { 1 } else { full };
        self.settings.rounds.map_or(default, NonZeroUsize::get)
    }

    /// The size of a value, for a line that has only one.
    pub fn value_bytes(&self) -> usize {
        self.settings.bytes.map_or(1000, usize::from)
    }

    pub fn value_sizes(&self) -> Vec<usize> {
        if self.settings.quick || self.settings.bytes.is_some() {
            vec![self.value_bytes()]
        } else {
            vec![100, 1000]
        }
    }

    /// Measures one case for each size of value.
    pub fn at_each_size(&self, measure: impl FnMut(usize) -> Result<Case>) -> Result<Vec<Case>> {
        self.value_sizes().into_iter().map(measure).collect()
    }
}

/// `1,000 B`.
pub fn size_name(value_bytes: usize) -> String {
    format!("{} B", number(value_bytes as u64))
}

pub fn medium_name(medium: Medium) -> &'static str {
    match medium {
        Medium::Ssd => "SSD",
        _ => "emulated pmem",
    }
}

/// At least what a put takes in a journal on pmem.
pub fn record_bytes(value_bytes: usize) -> u64 {
    (value_bytes as u64 + 80).next_multiple_of(64)
}
