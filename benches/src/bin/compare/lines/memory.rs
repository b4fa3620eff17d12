//! Peak memory against the documented bound, in a process that has done nothing else.

use std::cell::Cell;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use holdback::{Cache, Medium};
use holdback_benches::drive::{DRAIN_TIMEOUT, close};
use holdback_cli::display::{number, print};
use holdback_cli::workload::RecordKey;
use holdback_stores::SqliteStore;

use crate::bench::{Bench, MIB, record_bytes, size_name};
use crate::contest::{Contest, Turn, Turns};
use crate::load::watched;
use crate::machine;
use crate::results::{Case, Figures, Ratio, Rounds, Target};
use crate::writer::{Writer, check_store};

const BUDGET_BYTES: u64 = 64 * MIB;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(10);

pub fn measure(bench: &Bench) -> Result<Vec<Case>> {
    let with = |records, budget_bytes| {
        bench.at_each_size(|bytes| compare(bench, bench.count(records), bytes, budget_bytes))
    };
    let cached = [with(100_000, BUDGET_BYTES)?, with(1_000_000, BUDGET_BYTES)?];
    Ok([cached.concat(), with(1_000_000, 0)?].concat())
}

fn compare(bench: &Bench, records: u32, bytes: usize, budget_bytes: u64) -> Result<Case> {
    let memory = if budget_bytes == 0 { ", no memory" } else { "" };
    let name = format!(
        "{}, {} keys{memory}",
        size_name(bytes),
        number(records.into())
    );
    let bounds = Cell::new(Vec::new());
    let mut contest = Contest::new(bench, name, "MiB");
    let turn = || {
        let (site, disk) = (bench.site(Medium::Emulated)?, bench.site(Medium::Ssd)?);
        let mut child = Command::new(std::env::current_exe()?);
        child.arg("memory-child").arg(site.journal());
        child.arg(disk.folder().join("store.db"));
        child.args([
            records.to_string(),
            bytes.to_string(),
            budget_bytes.to_string(),
        ]);
        let output = child.stderr(Stdio::inherit()).output()?;
        ensure!(output.status.success(), "the measured process failed");
        let [peak_bytes, keys]: [u64; 2] = serde_json::from_slice(&output.stdout)?;
        let key_bytes = size_of::<RecordKey>() as u64;
        let bound = budget_bytes * 115 / 100 + 32 * MIB + (96 + key_bytes) * keys;
        bounds.set([bounds.take(), vec![bound as f32 / MIB as f32]].concat());
        Ok(Turn::of(peak_bytes as f64 / MIB as f64).with_note("Pending keys", keys as f64))
    };
    contest.ours("the whole process", || Ok(Turns(turn)))?;
    let mut case = contest.run(1)?;
    if !case.sides.is_empty() {
        case.sides.push(Figures {
            label: "the bound".into(),
            rounds: Rounds(bounds.take()),
            ..Figures::default()
        });
        let target = Target::AtMost(1.0);
        case.ratios.push(Ratio {
            of: 0,
            to: 1,
            target,
        });
    }
    Ok(case)
}

/// Writes faster than SQLite can follow, and prints the most memory and the most pending keys.
#[derive(clap::Args)]
pub struct Child {
    journal: PathBuf,
    store: PathBuf,
    records: u32,
    value_bytes: usize,
    budget_bytes: u64,
}

impl Child {
    pub fn run(self) -> Result<()> {
        let backlog = u64::from(self.records) * record_bytes(self.value_bytes);
        let builder = Cache::builder(self.journal).medium(Medium::Emulated);
        let builder = builder.journal_size((backlog * 5 / 2).max(8 * MIB));
        let cache = (builder.memory(self.budget_bytes)).open(SqliteStore::open(&self.store)?)?;
        let mut writer = Writer::new(self.records, self.value_bytes);
        // Anonymous memory leaves out the mapped journal and the program's code.
        let memory = || machine::size_bytes("/proc/self/status", "RssAnon");
        let sample = || (memory(), cache.stats().pending_keys);
        let ((), samples) = watched(SAMPLE_INTERVAL, sample, || {
            writer.fill(&cache)?;
            Ok(cache.checkpoint(DRAIN_TIMEOUT)?)
        })?;
        close(&cache)?;
        check_store(&[writer], &SqliteStore::open(&self.store)?)?;
        let bytes = samples.iter().filter_map(|(bytes, _)| *bytes).max();
        let bytes = bytes.context("the kernel reports no RssAnon")?;
        let keys = samples.iter().map(|(_, keys)| *keys).max().unwrap_or(0);
        print(format_args!("[{bytes}, {keys}]"))
    }
}
