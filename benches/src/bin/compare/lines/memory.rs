//! Peak memory against the documented bound, in a process that has done nothing else.

use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use holdback::Medium;
use holdback_benches::drive::{DRAIN_TIMEOUT, close};
use holdback_cli::display::print;
use holdback_cli::workload::RecordKey;
use holdback_stores::SqliteStore;

use crate::bench::{Bench, MIB};
use crate::report::{Comparison, Samples, Target};
use crate::writer::{Writer, check_store};

const BUDGET_BYTES: u64 = 64 * MIB;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(10);

pub fn measure(bench: &Bench) -> Result<Vec<Comparison>> {
    let mut child = Command::new(std::env::current_exe()?);
    child
        .arg("--memory-child")
        .args(bench.settings.quick.then_some("--quick"));
    child.arg("--ssd").arg(&bench.settings.ssd);
    child.arg("--tmpfs").arg(&bench.settings.tmpfs);
    let mut samples = [const { Samples(Vec::new()) }; 2];
    for _ in 0..bench.rounds(3) {
        let output = child.stderr(Stdio::inherit()).output()?;
        ensure!(output.status.success(), "the measured process failed");
        let figures = String::from_utf8(output.stdout)?;
        for (side, bytes) in samples.iter_mut().zip(figures.split_whitespace()) {
            side.0.push(bytes.parse::<f64>()? / MIB as f64);
        }
    }
    let labels = [
        "anonymous memory of the whole process",
        "the bound, at the most pending keys",
    ];
    Ok(vec![Comparison::new(
        "MiB",
        Target::AtMost(1.0),
        labels,
        samples,
    )])
}

/// Writes faster than SQLite can follow, and prints the peak and the bound.
pub fn be_child(bench: &Bench) -> Result<()> {
    let (site, disk) = (bench.site(Medium::Emulated)?, bench.site(Medium::Ssd)?);
    let open_store = || SqliteStore::open(disk.folder.path().join("store.db"));
    let builder = site.builder().memory(BUDGET_BYTES);
    let cache = builder
        .journal_size(u64::from(bench.count(1024)) * MIB)
        .open(open_store()?)?;
    let mut writers = [Writer::new(bench.count(400_000))];
    let (mut peak_bytes, mut peak_keys) = (0, 0);
    thread::scope(|scope| {
        let writing = scope.spawn(|| {
            writers[0].fill(&cache)?;
            Ok(cache.checkpoint(DRAIN_TIMEOUT)?)
        });
        loop {
            peak_bytes = peak_bytes.max(anonymous_bytes()?);
            peak_keys = peak_keys.max(cache.stats().pending_keys);
            if writing.is_finished() {
                return writing.join().ok().context("the writer panicked")?;
            }
            thread::sleep(SAMPLE_INTERVAL);
        }
    })
    .and_then(|()| close(&cache))?;
    check_store(&writers, &open_store()?)?;
    let key_bytes = size_of::<RecordKey>() as u64;
    let bound = BUDGET_BYTES * 115 / 100 + 32 * MIB + (96 + key_bytes) * peak_keys;
    print(format_args!("{peak_bytes} {bound}"))
}

/// Leaves out the mapped journal and the program's code.
fn anonymous_bytes() -> Result<u64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:"));
    let kibibytes = line.and_then(|line| line.split_whitespace().next());
    Ok(kibibytes
        .context("the kernel reports no RssAnon")?
        .parse::<u64>()?
        << 10)
}
