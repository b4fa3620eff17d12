//! What every line shares: its sizes, its folders, a PostgreSQL server, and the taking of turns.

use std::cell::OnceCell;
use std::fmt;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use holdback::{Builder, Cache, Medium};
use holdback_cli::flags::units;
use holdback_test_databases::{Database, Kind, Server};
use tempfile::TempDir;

use crate::report::Samples;

pub const MIB: u64 = 1 << 20;
const TMPFS_MAGIC: u64 = 0x0102_1994;
/// How much less `--quick` does.
const QUICK_DIVISOR: u32 = 20;

#[derive(clap::Args)]
pub struct Settings {
    /// Do a twentieth of one round, only to see that everything works
    #[arg(long)]
    pub quick: bool,
    /// How many turns each side gets [default: 3 or 5, by line]
    #[arg(long, value_name = "N")]
    rounds: Option<NonZeroUsize>,
    /// How long a timed turn lasts [default: 1 to 20, by line]
    #[arg(long, value_parser = units::positive_duration)]
    seconds: Option<Duration>,
    /// A folder on the SSD; PostgreSQL lives in TMPDIR [default: TMPDIR]
    #[arg(long, value_name = "DIR", default_value_os_t = std::env::temp_dir(), hide_default_value = true)]
    pub ssd: PathBuf,
    /// A folder on tmpfs, for emulated pmem
    #[arg(long, value_name = "DIR", default_value = "/dev/shm")]
    pub tmpfs: PathBuf,
}

pub struct Bench {
    pub settings: Settings,
    postgres: OnceCell<Arc<Server>>,
}

/// A temporary folder for a journal on one medium.
pub struct Site {
    pub folder: TempDir,
    pub medium: Medium,
}

impl Site {
    pub fn journal(&self) -> PathBuf {
        self.folder.path().join("journal")
    }

    pub fn builder(&self) -> Builder {
        Cache::builder(self.journal()).medium(self.medium)
    }
}

impl Bench {
    pub fn new(settings: Settings) -> Result<Self> {
        let postgres = OnceCell::new();
        let bench = Self { settings, postgres };
        for (folder, is_wanted) in [(&bench.settings.ssd, false), (&bench.settings.tmpfs, true)] {
            let system =
                rustix::fs::statfs(folder).with_context(|| folder.display().to_string())?;
            ensure!(
                (system.f_type as u64 == TMPFS_MAGIC) == is_wanted,
                "{} is on the wrong kind of file system: --tmpfs must be on tmpfs, and --ssd must not",
                folder.display()
            );
        }
        Ok(bench)
    }

    pub fn site(&self, medium: Medium) -> Result<Site> {
        let parent = match medium {
            Medium::Ssd => &self.settings.ssd,
            _ => &self.settings.tmpfs,
        };
        let folder = TempDir::with_prefix_in("holdback-compare-", parent)?;
        Ok(Site { folder, medium })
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

    pub fn seconds(&self, full: u32) -> Duration {
        let default = Duration::from_millis(self.count(full * 1000).into());
        self.settings.seconds.unwrap_or(default)
    }

    /// Gives each side `rounds` turns. Who goes first rotates, so that drift favours nobody.
    pub fn alternate<const N: usize>(
        &self,
        rounds: usize,
        sides: [&mut dyn FnMut() -> Result<f64>; N],
    ) -> Result<[Samples; N]> {
        let mut samples = [const { Samples(Vec::new()) }; N];
        for round in 0..self.rounds(rounds) {
            for side in (round..round + N).map(|turn| turn % N) {
                samples[side].0.push(sides[side]()?);
            }
        }
        Ok(samples)
    }

    pub fn rounds(&self, full: usize) -> usize {
        let default = if self.settings.quick { 1 } else { full };
        self.settings.rounds.map_or(default, NonZeroUsize::get)
    }
}

impl fmt::Display for Bench {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cpus = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let model = cpus
            .lines()
            .find_map(|line| line.strip_prefix("model name\t: "));
        let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        writeln!(f, "{}, {cores} cores.", model.unwrap_or("An unknown CPU"))?;
        writeln!(
            f,
            "Each figure is the median of its rounds, with the lowest and the highest."
        )?;
        write!(
            f,
            "Emulated pmem is DRAM with real flushes and fences; it says nothing of Optane."
        )?;
        if self.settings.quick || cfg!(debug_assertions) {
            write!(
                f,
                "\nThis is a quick run or a debug build: its figures mean nothing."
            )?;
        }
        Ok(())
    }
}
