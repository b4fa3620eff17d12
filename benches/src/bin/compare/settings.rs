//! The flags that choose what is measured, for how long, and where.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use holdback_cli::flags::units;

#[derive(clap::Args)]
pub struct Settings {
    /// Do a small part of one round at one size, only to see that everything works
    #[arg(long)]
    pub quick: bool,
    /// Measure only with values of this size [default: 100 and 1000, or 1000, by line]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(8..=4000))]
    pub bytes: Option<u16>,
    /// Run only the cases whose name contains this
    #[arg(long, value_name = "TEXT")]
    case: Option<String>,
    /// Run only the sides whose label contains this; it may be repeated
    #[arg(long, value_name = "TEXT")]
    side: Vec<String>,
    /// How many turns each side gets [default: by line]
    #[arg(long, value_name = "N")]
    pub rounds: Option<NonZeroUsize>,
    /// How long a timed turn lasts [default: by line]
    #[arg(long, value_parser = units::positive_duration)]
    pub seconds: Option<Duration>,
    /// Also measure this `holdback` command in the server's lines, over SQLite; it may be repeated
    #[arg(long, value_name = "PATH")]
    pub holdback: Vec<PathBuf>,
    /// Also measure okaywal, and the valkey-server and kvrocks on the PATH
    #[arg(long)]
    pub more_peers: bool,
    /// The folder of key traces for hit-ratio
    #[arg(long, value_name = "DIR")]
    pub traces: Option<PathBuf>,
    /// A folder on the SSD; PostgreSQL lives in TMPDIR [default: TMPDIR]
    #[arg(long, value_name = "DIR", default_value_os_t = std::env::temp_dir(), hide_default_value = true)]
    pub ssd: PathBuf,
    /// A folder on tmpfs, for emulated pmem
    #[arg(long, value_name = "DIR", default_value = "/dev/shm")]
    pub tmpfs: PathBuf,
}

impl Settings {
    pub fn selects(&self, case: &str, side: &str) -> bool {
        let has = |name: &str, part: &String| name.to_lowercase().contains(&part.to_lowercase());
        self.case.iter().all(|part| has(case, part))
            && (self.side.is_empty() || self.side.iter().any(|part| has(side, part)))
    }

    /// Whether a line runs with all its cases and sides, and no others.
    pub fn is_whole(&self) -> bool {
        self.bytes.is_none()
            && self.case.is_none()
            && self.side.is_empty()
            && self.holdback.is_empty()
    }

    /// The flags that change a whole line's figures, as they would be typed.
    pub fn flags(&self) -> String {
        let quick = self.quick.then(|| " --quick".to_owned());
        let rounds = self.rounds.map(|rounds| format!(" --rounds {rounds}"));
        let seconds = (self.seconds).map(|turn| format!(" --seconds {}ms", turn.as_millis()));
        let peers = self.more_peers.then(|| " --more-peers".to_owned());
        [quick, rounds, seconds, peers]
            .into_iter()
            .flatten()
            .collect()
    }
}
