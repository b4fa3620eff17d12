//! YCSB over PostgreSQL: against write-through, and with one option varied at a time.

use std::time::Duration;

use anyhow::Result;
use holdback::Policy;

use crate::bench::{Bench, MIB, size_name};
use crate::contest::Contest;
use crate::results::{Case, Target};
use crate::ycsb::{MEAN_BACKLOG, Notes, Plan, Workload};

const UNIT: &str = "operations/s";

fn plan(bench: &Bench, workload: Workload, records: u32, millis: u32) -> Plan {
    Plan {
        workload,
        policy: Policy::Journaled,
        records: bench.count(records),
        value_bytes: bench.value_bytes(),
        journal_bytes: 256 * MIB,
        duration: bench.millis(millis),
        notes: Notes::Staleness,
    }
}

fn contest(bench: &Bench, workload: Workload) -> Contest<'_> {
    Contest::new(bench, format!("YCSB-{workload:?}"), UNIT)
}

pub fn level(bench: &Bench) -> Result<Vec<Case>> {
    bench.at_each_size(|value_bytes| {
        let journaled = Plan {
            value_bytes,
            journal_bytes: 1024 * MIB,
            notes: Notes::Halves,
            ..plan(bench, Workload::A, 100_000, 60_000)
        };
        // It has no backlog to level out.
        let through = Plan {
            policy: Policy::WriteThrough,
            duration: bench.millis(15_000),
            notes: Notes::None,
            ..journaled
        };
        let mut contest = Contest::new(bench, size_name(value_bytes), UNIT);
        let ours = contest.ours("journaled", || journaled.open(bench, |same| same))?;
        let through = contest.theirs("write-through", || through.open(bench, |same| same))?;
        contest.ratio(ours, through, Target::AtLeast(50.0));
        contest.run(1)
    })
}

/// Its values have 100 bytes unless `--bytes` says otherwise, since each side caches them all.
pub fn uniform(bench: &Bench) -> Result<Vec<Case>> {
    let journaled = Plan {
        // A quick run takes a twentieth of a twentieth.
        records: bench.count(bench.count(10_000_000)),
        value_bytes: bench.settings.bytes.map_or(100, usize::from),
        notes: Notes::None,
        ..plan(bench, Workload::Uniform, 0, 15_000)
    };
    let through = Plan {
        policy: Policy::WriteThrough,
        ..journaled
    };
    let memory_bytes = u64::from(journaled.records) * (journaled.value_bytes as u64 + 200);
    let open = |plan: Plan| plan.open(bench, |cache| cache.memory(memory_bytes));
    let mut contest = Contest::new(bench, size_name(journaled.value_bytes), UNIT);
    let ours = contest.ours("journaled", || open(journaled))?;
    let through = contest.theirs("write-through", || open(through))?;
    contest.ratio(ours, through, Target::AtLeast(50.0));
    Ok(vec![contest.run(2)?])
}

pub fn policies(bench: &Bench) -> Result<Vec<Case>> {
    let compare = |workload| {
        let open = |policy| {
            let plan = Plan {
                policy,
                journal_bytes: 64 * MIB,
                notes: Notes::None,
                ..plan(bench, workload, 20_000, 800)
            };
            plan.open(bench, |same| same)
        };
        let mut contest = contest(bench, workload);
        for policy in [Policy::Journaled, Policy::Unordered, Policy::Ordered] {
            contest.ours(&policy.to_string(), || open(policy))?;
        }
        for policy in [Policy::WriteThrough, Policy::WriteAround] {
            contest.theirs(&policy.to_string(), || open(policy))?;
        }
        contest.run(3)
    };
    let workloads = [Workload::A, Workload::B, Workload::F, Workload::S];
    workloads.into_iter().map(compare).collect()
}

pub fn journal_sizes(bench: &Bench) -> Result<Vec<Case>> {
    let mut contest = contest(bench, Workload::A);
    for mebibytes in [16, 64, 256, 1024] {
        let plan = Plan {
            journal_bytes: mebibytes * MIB,
            ..plan(bench, Workload::A, 100_000, 3000)
        };
        contest.ours(&format!("{mebibytes} MiB"), || {
            plan.open(bench, |same| same)
        })?;
    }
    Ok(vec![contest.run(3)?])
}

pub fn delays(bench: &Bench) -> Result<Vec<Case>> {
    let compare = |workload| {
        // Few enough records that the store can follow, so that the delay is what starts a checkpoint.
        let plan = Plan {
            journal_bytes: 1024 * MIB,
            ..plan(bench, workload, 10_000, 2000)
        };
        let mut contest = contest(bench, workload);
        for (label, millis) in [
            ("10 ms", 10),
            ("100 ms", 100),
            ("300 ms", 300),
            ("1 s", 1000),
        ] {
            let delay = Duration::from_millis(millis);
            contest.ours(label, || plan.open(bench, |cache| cache.max_delay(delay)))?;
        }
        contest.run(3)
    };
    [Workload::A, Workload::B]
        .into_iter()
        .map(compare)
        .collect()
}

pub fn workers(bench: &Bench) -> Result<Vec<Case>> {
    let plan = Plan {
        policy: Policy::Unordered,
        ..plan(bench, Workload::A, 50_000, 2000)
    };
    let mut contest = contest(bench, Workload::A);
    for workers in [1, 2, 4, 8] {
        let label = holdback_cli::display::count(workers as u64, "worker");
        contest.ours(&label, || {
            plan.open(bench, |cache| cache.max_workers(workers))
        })?;
    }
    let mut rates = contest.run(3)?;
    let backlogs = rates.split_off(MEAN_BACKLOG, "Its mean backlog".into(), "pending writes");
    Ok(vec![rates, backlogs])
}
