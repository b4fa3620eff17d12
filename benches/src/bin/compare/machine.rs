//! What the machine is, and how busy this process keeps it.

use std::num::NonZeroUsize;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::time::{ClockId, clock_gettime};

const QUIET_INTERVAL: Duration = Duration::from_millis(10);
const LONGEST_WAIT: Duration = Duration::from_secs(3);

/// The processor time that this process has used.
pub fn process_time() -> Duration {
    read_clock(ClockId::ProcessCPUTime)
}

pub fn thread_time() -> Duration {
    read_clock(ClockId::ThreadCPUTime)
}

fn read_clock(clock: ClockId) -> Duration {
    clock_gettime(clock).try_into().unwrap_or_default()
}

/// Lets the last side's background work end, such as a peer's compaction, so that the next side does
/// not pay for it.
pub fn wait_until_quiet() {
    let started = Instant::now();
    while started.elapsed() < LONGEST_WAIT {
        let before = process_time();
        std::thread::sleep(QUIET_INTERVAL);
        if process_time() - before < QUIET_INTERVAL / 10 {
            return;
        }
    }
}

pub fn file_system(folder: &Path) -> Result<&'static str> {
    let system = rustix::fs::statfs(folder).with_context(|| folder.display().to_string())?;
    Ok(match system.f_type as u64 {
        0x0102_1994 => "tmpfs",
        0xef53 => "ext4",
        0x5846_5342 => "XFS",
        0x9123_683e => "Btrfs",
        _ => "another file system",
    })
}

/// The value behind `name` in a file such as `/proc/meminfo`.
fn field(file: &str, name: &str) -> Option<String> {
    let text = std::fs::read_to_string(file).ok()?;
    let value = text.lines().find_map(|line| line.strip_prefix(name))?;
    Some(value.trim_matches([' ', '\t', ':', '=', '"']).into())
}

/// A size that `/proc` gives in KiB.
pub fn size_bytes(file: &str, name: &str) -> Option<u64> {
    let kibibytes: u64 = field(file, name)?.strip_suffix(" kB")?.parse().ok()?;
    Some(kibibytes << 10)
}

pub fn describe(ssd: &Path) -> Result<String> {
    let model = field("/proc/cpuinfo", "model name").unwrap_or("an unknown processor".into());
    let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    let is_virtual = field("/proc/cpuinfo", "flags").is_some_and(|all| all.contains("hypervisor"));
    let kind = if is_virtual { "virtual cores" } else { "cores" };
    let memory = size_bytes("/proc/meminfo", "MemTotal").unwrap_or(0);
    let system = field("/etc/os-release", "PRETTY_NAME").unwrap_or("Linux".into());
    Ok(format!(
        "{cores} {kind} of {model}, {} GiB of memory, {}, {system}",
        memory.div_ceil(1 << 30),
        file_system(ssd)?
    ))
}
