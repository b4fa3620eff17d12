//! Writes the fixtures of this build's format, into a folder that does not exist yet.

mod caches;
mod servers;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../src/fixtures/stand_ins.rs"]
mod stand_ins;
mod volume;

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use holdback::{Builder, Cache, Medium};
use holdback_journal::{FORMAT_VERSION, MIN_JOURNAL_BYTES};
use holdback_test_databases::Kind;
use tempfile::TempDir;

const HOUR: Duration = Duration::from_secs(3600);

fn main() -> ExitCode {
    let own =
        Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("fixtures/format-{FORMAT_VERSION}"));
    let root = std::env::args_os().nth(1).map_or(own, PathBuf::from);
    if let Err(cause) = fs::create_dir(&root) {
        eprintln!(
            "cannot create {}: {cause}\n  a released format's fixtures never change; name a new folder",
            root.display()
        );
        return ExitCode::FAILURE;
    }
    for medium in [Medium::Ssd, Medium::Emulated] {
        let fixture = |name| Fixture::new(root.join(format!("{name}-{medium}")), medium);
        caches::writes(&fixture("writes"));
        caches::compacted(&fixture("compacted"));
        caches::letters(&fixture("letters"));
        caches::fallback(&fixture("fallback"));
        caches::unmarked(&fixture("unmarked"));
        caches::bases(&fixture("bases"));
        caches::aside(&fixture("aside"));
        caches::retained(&fixture("retained"));
        caches::grown(&fixture("grown"));
        caches::rows(&fixture("rows"));
        volume::write(&fixture("volume"));
    }
    for (kind, name) in [(Kind::Postgres, "postgres"), (Kind::Mariadb, "mariadb")] {
        servers::write(&Fixture::new(root.join(name), Medium::Ssd), kind);
    }
    ExitCode::SUCCESS
}

/// A fixture's folder, and the one in which its files are made.
struct Fixture {
    folder: PathBuf,
    scratch: TempDir,
    medium: Medium,
}

impl Fixture {
    fn new(folder: PathBuf, medium: Medium) -> Self {
        fs::create_dir(&folder).unwrap();
        Self {
            folder,
            scratch: TempDir::new().unwrap(),
            medium,
        }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// A cache that sends nothing until it is asked to.
    fn cache(&self) -> Builder {
        Cache::builder(self.path("journal"))
            .journal_size(MIN_JOURNAL_BYTES)
            .medium(self.medium)
            .max_delay(HOUR)
    }

    fn keep(&self, name: &str) {
        self.keep_as(name, name);
    }

    /// Of a journal that is open, this keeps what a crash would leave.
    fn keep_as(&self, name: &str, kept: &str) {
        let bytes = fs::read(self.path(name)).unwrap();
        let file = File::create_new(self.folder.join(format!("{kept}.xz"))).unwrap();
        let mut xz = lzma_rust2::XzWriter::new(file, Default::default()).unwrap();
        xz.write_all(&bytes).unwrap();
        xz.finish().unwrap();
    }
}
