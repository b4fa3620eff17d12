//! Prints what a run measured.

use std::time::Duration;

use anyhow::Result;
use hdrhistogram::Histogram;
use holdback_cli::display::{count, number, print_row, size};
use holdback_cli::workload::lru_hit_ratio;
use holdback_cli::workload::trace::Trace;

use super::driver::Run;

const PERCENTILES: [f64; 4] = [50.0, 90.0, 99.0, 99.9];

pub fn print(run: &Run, trace: Option<&Trace>) -> Result<()> {
    let Run {
        elapsed,
        tally,
        before,
        after,
    } = run;
    let operations = tally.reads.len() + tally.writes.len();
    let rate = number((operations as f64 / elapsed.as_secs_f64()) as u64);
    let (memory, entries) = (size(after.memory_bytes), number(tally.peak_entries));

    print_row("journal", format!("{}, {}", after.medium, after.policy))?;
    print_row("cache", format!("{memory}, up to {entries} entries"))?;
    print_row(
        "operations",
        format!("{} in {elapsed:.2?}", number(operations)),
    )?;
    print_row("throughput", format!("{rate} operations/s"))?;
    print_latency("read latency", &tally.reads)?;
    print_latency("write latency", &tally.writes)?;

    let (hits, misses) = (after.hits - before.hits, after.misses - before.misses);
    if hits + misses > 0 {
        print_row("hit ratio", percent(hits as f64 / (hits + misses) as f64))?;
    }
    let replayed = trace.map(|trace| &trace.operations[..operations as usize]);
    if let Some(lru) = replayed.and_then(|ops| lru_hit_ratio(ops, tally.peak_entries as usize)) {
        print_row(
            "LRU hit ratio",
            format!("{} with {entries} entries", percent(lru)),
        )?;
    }

    let pending = count(after.pending_writes, "pending write");
    let backlog = match after.oldest_pending {
        Some(age) => format!("{pending}, the oldest for {age:.2?}"),
        None => pending,
    };
    print_row("backlog at the end", backlog)
}

fn print_latency(label: &str, nanos: &Histogram<u64>) -> Result<()> {
    if nanos.is_empty() {
        return Ok(());
    }
    let at = |percentile| Duration::from_nanos(nanos.value_at_percentile(percentile));
    let columns = PERCENTILES.map(|percentile| format!("p{percentile} {:.1?}", at(percentile)));
    print_row(
        label,
        format!("{}, max {:.1?}", columns.join(", "), at(100.0)),
    )
}

fn percent(ratio: f64) -> String {
    format!("{:.2}%", ratio * 100.0)
}
