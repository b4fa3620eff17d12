//! `holdback volume drain` and `replay`: what a block volume needs when its program is gone.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use holdback::volume::{self, Backing};
use holdback::{Medium, offline};
use holdback_cli::display::{count, escaped, print, size};
use holdback_cli::flags::units;
use holdback_stores::FileBacking;

#[derive(clap::Subcommand)]
pub enum Volume {
    /// Deliver a volume's pending writes to its image
    Drain(Drain),
    /// Make the image of a journaled volume consistent without the host's journal
    Replay(Image),
}

#[derive(clap::Args)]
pub struct Drain {
    /// The volume's journal, which must not be in use
    journal: PathBuf,
    #[command(flatten)]
    image: Image,
    /// How the journal is written: auto, dax, ssd or emulated
    #[arg(long, default_value = "auto")]
    medium: Medium,
    /// How long to keep delivering pending writes
    #[arg(long, value_name = "TIME", default_value = "1min", value_parser = units::duration)]
    drain_timeout: Duration,
    /// Also deliver the writes that no consistency point follows
    #[arg(long)]
    past_last_point: bool,
    /// Go on although an NVDIMM reports that it failed to save its last writes
    #[arg(long)]
    accept_unsafe_shutdown: bool,
}

#[derive(clap::Args)]
pub struct Image {
    /// The disk image or block device
    image: PathBuf,
    /// The journal on the store's side [default: IMAGE.holdback]
    #[arg(long, value_name = "PATH")]
    store_journal: Option<PathBuf>,
    /// Go on although the image is not the one that the journal was used with
    #[arg(long)]
    take_over: bool,
}

impl Volume {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Drain(command) => command.run(),
            Self::Replay(image) => image.replay(),
        }
    }
}

impl Drain {
    fn run(self) -> Result<()> {
        let report = offline::inspect(&self.journal)?;
        let mut builder = holdback::Volume::builder(&self.journal)
            .create(false)
            .medium(self.medium)
            .policy(report.policy)
            .consistency_points(report.consistency_points && !self.past_last_point)
            .accept_unsafe_shutdown(self.accept_unsafe_shutdown)
            .take_over(self.image.take_over);
        if let Some(path) = &self.image.store_journal {
            builder = builder.store_journal(FileBacking::open(path)?);
        }
        let volume = builder.open(FileBacking::open(&self.image.image)?)?;
        tracing::info!("draining {}", count(report.pending_writes, "pending write"));
        let closed = volume.close(self.drain_timeout)?;
        if closed.is_drained() {
            return print("every write is in the image");
        }
        let mut left = vec![format!(
            "{} still pending, and safe in the journal",
            count(closed.pending_writes, "write")
        )];
        left.extend(closed.cause.iter().map(escaped));
        left.push(match report.consistency_points && !self.past_last_point {
            true => "to go on, also past the last consistency point: --past-last-point".into(),
            false => "to go on, run this again".into(),
        });
        bail!("{}", left.join("\n"))
    }
}

impl Image {
    fn replay(self) -> Result<()> {
        let given = self.store_journal.map(FileBacking::open).transpose()?;
        let given = given.map(|file| Box::new(file) as Box<dyn Backing>);
        let replayed = volume::replay(FileBacking::open(self.image)?, given, self.take_over)?;
        let done = match replayed.group_bytes {
            0 => "no group was on its way".into(),
            bytes => format!("finished a group of {}", size(bytes)),
        };
        print(format_args!(
            "{done}; the image is consistent, at sequence {}",
            replayed.through
        ))
    }
}
